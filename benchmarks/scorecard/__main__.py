"""Prints the scorecard as Markdown tables. It takes about fifteen minutes."""

import sys

from benchmarks.kernel_timing import print_table
from benchmarks.recordings_folder import RECORDINGS
from benchmarks.scorecard import (
    labelled,
    peers,
    plants,
    real_wave,
    recordings,
    seismic,
    simulated,
    weak_signal,
)

METHODS = ("subspace", "adaptive", "spectral")
WITH_PEER = (*METHODS, "STA/LTA")


def count_alarms(record, detector):
    return len(seismic.alarm_seconds(record, detector))


def teleseism(record, detector):
    score = seismic.score_graefenberg(seismic.alarm_seconds(record, detector))
    return f"{score.before} / {score.first:.1f} s / {score.after}"


def local(record, detector):
    return "{} / {}".format(*seismic.score_unterhaching(seismic.alarm_seconds(record, detector)))


def plant(score):
    nineteen = "with" if 19 in score.delays else "without"
    found = f"{len(score.delays)} {nineteen} 19"
    return f"{score.false_alarms} / {score.early} / {found} / {score.median_delay:g}"


def targets():
    copenhagen = recordings.copenhagen()
    for name, target, score, record in (
        ("Copenhagen: alarms", "≤ 1", count_alarms, copenhagen),
        ("the same without `band`", "≤ 3", count_alarms, copenhagen.varied(band=None)),
        (
            "Gräfenberg: alarms before 703 s / first / after 1,200 s",
            "0 / < 717.3 s / ≤ 1",
            teleseism,
            recordings.graefenberg(),
        ),
        ("the same without `band`", "", teleseism, recordings.graefenberg().varied(band=None)),
        ("Unterhaching: earthquakes / other alarms", "3 / ≤ 2", local, recordings.unterhaching()),
        ("the same without `band`", "", local, recordings.unterhaching().varied(band=None)),
    ):
        ours = [score(record, method) for method in METHODS]
        yield name, target, *ours, f"STA/LTA: {score(record, 'STA/LTA')}"

    training, runs = recordings.tennessee_eastman()
    pca = plants.score_tep(lambda run: peers.pca_alarm_rows(training, runs[0], run))
    yield (
        "Tennessee Eastman: alarms without a fault / before one / faults found / median delay",
        "≤ 1 / 0 / ≥ 8 with 19 / ≤ 50",
        *(plant(plants.tep(method)) for method in METHODS),
        f"PCA: {plant(pca)}",
    )
    scores = [f"{plants.skab(method):.1f}" for method in METHODS]
    yield (
        f"SKAB, {len(recordings.skab())} files: NAB",
        "> 33",
        *scores,
        "",
    )
    yield (
        "the same with default settings",
        "",
        f"{plants.skab('subspace', snr=None, arl=None):.1f}",
        *[""] * len(METHODS),
    )

    lengths = [simulated.coloured_run_length(method) for method in METHODS]
    ratios = [f"{ratio:.2f} ({alarms} alarms)" for ratio, alarms in lengths]
    yield "Coloured Gaussian noise: ARL measured / asked", "≥ 0.5", *ratios, ""
    delays = [simulated.white_delays(method) for method in METHODS]
    ratios = [f"{learned:.0f} / {known:.0f} = {learned / known:.2f}" for learned, known in delays]
    yield "White noise: delay learned / known", "≤ 1.5", *ratios, ""


def variations():
    for name, score, records in (
        ("Copenhagen", count_alarms, seismic.copenhagen_variations((0.5, 3))),
        ("the same without `band`", count_alarms, seismic.copenhagen_variations(None)),
        ("Gräfenberg", teleseism, seismic.graefenberg_variations()),
        ("Unterhaching", local, seismic.unterhaching_variations()),
    ):
        yield name, *("; ".join(str(score(record, m)) for record in records) for m in METHODS)
    yield (
        "Tennessee Eastman, warm-up 450; 400",
        *("; ".join(plant(plants.tep(m, warmup)) for warmup in (450, 400)) for m in METHODS),
    )


def _tally_cells(tally):
    found = f"{tally.found} of {tally.events}" if tally.events else ""
    return tally.false_alarms, f"{tally.percent_in_alarm:.1f}%", found


def families():
    detectors = {method: labelled.our_episodes(method) for method in METHODS}
    detectors |= {"PCA": peers.pca_episodes, "robust z": peers.robust_z_episodes}
    for family in labelled.FAMILIES:
        for name, find in detectors.items():
            yield family, name, *_tally_cells(labelled.tally(labelled.recordings(family), find))


def family_variations():
    variations = {"warm-up × 0.6": (0.6, 0.0), "warm-up × 0.8, later start": (0.8, 0.2)}
    for family in labelled.FAMILIES:
        for name, variation in variations.items():
            varied = labelled.recordings(family, *variation)
            yield (
                family,
                name,
                *_tally_cells(labelled.tally(varied, labelled.our_episodes("subspace"))),
            )


def real_waves():
    experiment = real_wave.Experiment()
    patterns = experiment.remembered()
    for name, wave, settings in (
        ("subspace", None, {}),
        ("adaptive", None, {"method": "adaptive"}),
        ("spectral", None, {"method": "spectral"}),
        ("subspace, `min_sensors` 3", None, {"min_sensors": 3}),
        ("adaptive, `min_sensors` 3", None, {"method": "adaptive", "min_sensors": 3}),
        ("subspace, the wave remembered", None, {"patterns": patterns}),
        ("the same, on another waveform", experiment.other_waveform(), {"patterns": patterns}),
        ("`min_sensors` 3, on that waveform", experiment.other_waveform(), {"min_sensors": 3}),
    ):
        requests = experiment.laxest_request(**settings), "1d"
        yield name, *(experiment.ours(every, wave, **settings) for every in requests)
    yield "STA/LTA", *(experiment.sta_lta(on) for on in (experiment.laxest_ratio(), 3.5))


def networks():
    detectors = {
        f"{method}, `min_sensors` {least}": labelled.our_episodes(method, min_sensors=least)
        for method in METHODS
        for least in ((1,) if method == "spectral" else (1, 2, 3))
    }
    detectors |= {
        f"{method}, no `band`": labelled.our_episodes(method, band=None)
        for method in ("subspace", "spectral")
    }
    for name, find in (detectors | {"STA/LTA": real_wave.station_triggers}).items():
        quakes, city = (
            labelled.tally(labelled.recordings(one), find) for one in ("microquakes", "city")
        )
        yield name, quakes.found, quakes.false_alarms, city.false_alarms


def weak_signals():
    for seconds in (10, 30):
        experiment = weak_signal.Experiment(seconds)
        laxest = {method: experiment.laxest_request(method) for method in METHODS}
        for name, ratio, requests in (
            ("each at its laxest setting without a false alarm", experiment.laxest_ratio(), laxest),
            ("each at its usual setting", 3.5, dict.fromkeys(METHODS, "1d")),
        ):
            peer, cells = experiment.sta_lta(ratio), []
            for method, every in requests.items():
                level, false_alarms = experiment.ours(method, every)
                noisy = f", {false_alarms} false alarms" if false_alarms else ""
                cells.append(f"{level:.1f} ({every}{noisy}): {peer - level:.1f} weaker")
            yield f"{seconds} s, {name}", *cells, f"{peer:.1f} (ratio {ratio:.2f})"


def main():
    if not RECORDINGS.is_dir():
        sys.exit(f"no recordings in {RECORDINGS}; set SUBSPACE_CUSUM_RECORDINGS to their folder")
    title = "Weakest real wave found 9 times in 10, in dB over the noise"
    print_table(title, ("detector", "at its laxest setting", "at its usual setting"), real_waves())
    columns = ("micro-earthquakes found of 20", "other alarms beside them", "alarms in the city")
    print_table("Seismic networks", ("detector", *columns), networks())
    counts = zip(("its own recording", "another's"), real_wave.microquake_repeats(), strict=True)
    columns = ("watched for in", "trials", "earthquake named", "other episodes named")
    print_table("Remembered micro-earthquakes", columns, ((name, *row) for name, row in counts))
    print_table("Targets", ("data", "target", *METHODS, "peer"), targets())
    print_table("Other warm-ups, starts and channels", ("data", *METHODS), variations())
    columns = ("false alarms", "normal time in alarm", "events found")
    print_table("Plants and machines", ("data", "detector", *columns), families())
    print_table("The same with other warm-ups", ("data", "change", *columns), family_variations())
    title = "Weakest simultaneous signal found 9 times in 10, in dB over each channel's noise"
    print_table(title, ("signal and tuning", *WITH_PEER), weak_signals())


if __name__ == "__main__":
    main()
