"""Prints the tables of the model of normal. It takes about four minutes."""

import sys

import numpy as np
from scipy.signal import lfilter

from benchmarks.kernel_timing import print_table
from benchmarks.recordings_folder import RECORDINGS
from benchmarks.scorecard import labelled, peers, pumps
from detector_core import Detector

_CHANNELS, _WARMUP = 6, 4000


def _wandering(random, count, separate):
    """Its log power is an AR(1) process of coefficient 0.99 and standard deviation 0.3."""
    drive = random.standard_normal((count, _CHANNELS if separate else 1))
    log_power = lfilter([0.3 * np.sqrt(1 - 0.99**2)], [1, -0.99], drive, axis=0)
    return random.standard_normal((count, _CHANNELS)) * np.exp(log_power / 2)


NOISES = {
    "white": lambda random, count: random.standard_normal((count, _CHANNELS)),
    "Student's t, 4 degrees": lambda random, count: random.standard_t(4, (count, _CHANNELS)),
    "power wanders in each channel": lambda random, count: _wandering(random, count, True),
    "power wanders in all together": lambda random, count: _wandering(random, count, False),
}


def raised_over_asked(noise, arl, streams=20, arls=5, seed=0, **settings):
    random, alarms = np.random.default_rng(seed), 0
    for _ in range(streams):
        detector = Detector(arl=arl, warmup=_WARMUP, **settings)
        events = detector.update(NOISES[noise](random, _WARMUP + round(arls * arl))).events
        alarms += sum(event.type == "alarm" for event in events)
    return alarms / (streams * arls)


def rates():
    for noise, least in (*((name, 1) for name in NOISES), ("white", 2)):
        ratios = (raised_over_asked(noise, arl, min_sensors=least) for arl in (1e4, 1e5))
        yield noise, least, *(f"{ratio:.2f}" for ratio in ratios)


def _cells(tally):
    found = f"{tally.found} of {tally.events}" if tally.events else ""
    return found, tally.false_alarms, f"{tally.percent_in_alarm:.1f}%"


def families(names, find, warmup_factor=1.0):
    tallies = [labelled.tally(labelled.recordings(name, warmup_factor), find) for name in names]
    yield from ((name, *_cells(tally)) for name, tally in zip(names, tallies, strict=True))
    found, events, false_alarms = np.sum([(t.found, t.events, t.false_alarms) for t in tallies], 0)
    yield f"all, merit {labelled.merit(tallies):.2f}", f"{found} of {events}", false_alarms, ""


def average_precision(scores, labels):
    """Rows with equal scores count together."""
    order = np.argsort(-scores, kind="stable")
    ends = np.flatnonzero(np.diff(scores[order], append=-np.inf))
    hits = np.cumsum(labels[order])[ends]
    return float(np.diff(hits, prepend=0) @ (hits / (ends + 1)) / hits[-1])


def deviation(recording):
    samples, times = recording["samples"].astype(float), recording.get("times")
    return Detector(**recording["settings"]).update(samples, times).deviation


def mean_average_precision(family, score=deviation):
    """Over its recordings, of the rows after the warm-up."""
    each = []
    for recording in labelled.recordings(family):
        labels, warmup = np.zeros(len(recording["samples"]), bool), recording["settings"]["warmup"]
        for start, stop in recording["events"]:
            labels[start:stop] = True
        each.append(average_precision(score(recording)[warmup:], labels[warmup:]))
    return float(np.mean(each))


def main():
    ours, columns = labelled.our_episodes("subspace"), ("found", "false alarms", "time in alarm")
    print_table("Alarms raised over asked", ("noise", "`min_sensors`", "10⁴", "10⁵"), rates())
    told = {"context": ours, "stops too": labelled.our_episodes("subspace", **pumps.TOLD_OF_STOPS)}
    rows = ((name, *_cells(labelled.tally(pumps.fleet(), find))) for name, find in told.items())
    print_table("Simulated pumps", ("told of", *columns), rows)
    if not RECORDINGS.is_dir():
        sys.exit(f"no recordings in {RECORDINGS}; set SUBSPACE_CUSUM_RECORDINGS to their folder")
    for names in (labelled.PLANTS, labelled.FAMILIES):
        print_table("Ours", ("family", *columns), families(names, ours))
        print_table("PCA", ("family", *columns), families(names, peers.pca_episodes))
    for factor in (0.5, 2.0):
        title = f"Ours, with {factor:g} times the warm-up"
        print_table(title, ("family", *columns), families(labelled.PLANTS, ours, factor))
    precisions = ((name, f"{mean_average_precision(name):.2f}") for name in ("smap", "smd"))
    print_table("Average precision of `deviation`", ("family", "precision"), precisions)


if __name__ == "__main__":
    main()
