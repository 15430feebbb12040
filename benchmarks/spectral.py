"""Prints the spectral method's own tables. It takes about five minutes."""

from time import process_time

import numpy as np

from benchmarks.kernel_timing import print_table
from benchmarks.recordings_folder import RECORDINGS
from benchmarks.scorecard import labelled, simulated, tones
from detector_core import Detector


def weakest_tones():
    for method, highest in (("subspace", -2), ("adaptive", -6), ("spectral", -24)):
        yield method, *(tones.weakest_tone(method, highest, old) for old in (None, 10))


def run_lengths():
    for noise, warmup in (
        ("white", 0),
        ("white", 4000),
        ("red", 15_000),
        ("mixed resonances", 4000),
        ("mixed resonances", 15_000),
    ):
        for arl in (1e4, 1e5) if warmup == 15_000 else (1e4,):
            ratios = (tones.run_length(tones.NOISES[noise], k, warmup, arl, 100) for k in (1, 4, 8))
            yield (
                noise,
                f"{warmup:,}" if warmup else "known",
                f"{arl:,.0f}",
                *(f"{each:.1f}" for each in ratios),
            )


def white_delays():
    for method in ("subspace", "spectral"):
        yield method, *(f"{delay:.0f}" for delay in simulated.white_delays(method))


def speeds():
    """A strong line is there, so that its notch is timed too."""
    random, rate = np.random.default_rng(0), 25_600
    for channels, warmup in ((2, 60_000), (8, 60_000), (8, 9 * rate), (32, 60_000)):
        count = warmup + 4 * rate
        rows = tones.red_noise(random, count, channels)
        rows += tones.tone(random, count, 125, 20, channels)
        detector = Detector(method="spectral", sample_rate=rate, warmup=warmup, arl=1e9)
        detector.update(rows[:warmup])
        cells, snapshot = [], detector.snapshot()
        for batch in (rate, rate // 100):
            times = []
            for _ in range(3):
                detector, start = Detector.restore(snapshot), process_time()
                for first in range(warmup, count, batch):
                    detector.update(rows[first : first + batch])
                times.append(process_time() - start)
            cells.append(f"{4 / np.median(times):.0f}")
        yield channels, f"{warmup / rate:.1f} s", *cells, f"{len(detector.snapshot()) / 1e6:.0f}"


def bearings():
    results = {
        method: tones.failure_leads(labelled.our_episodes(method))
        for method in ("subspace", "spectral")
    }
    factor, *result = tones.rms_at(results["spectral"][0])
    for name, (false_alarms, leads) in (results | {f"{factor} times the RMS": result}).items():
        yield name, false_alarms, *(f"{lead:.0f}" for lead in leads)


def tremor():
    experiment = tones.Tremor()
    for name, settings in (
        ("subspace", {}),
        ("subspace, `min_sensors` 3", {"min_sensors": 3}),
        ("spectral", {"method": "spectral"}),
    ):
        yield name, *experiment.ours("1d", **settings)
    yield "total energy", experiment.total_energy(), 0


def main():
    columns = ("warm-up", "batches of 1 s", "batches of 0.01 s", "snapshot, MB")
    print_table("Speed at 25.6 kHz, in times real time", ("channels", *columns), speeds())
    title = "Weakest tone found 9 times in 10, in dB over each channel's noise"
    print_table(title, ("method", "alone", "beside an old tone at +10 dB"), weakest_tones())
    columns = ("noise", "warm-up", "ARL asked", "1 channel", "4 channels", "8 channels")
    print_table("ARL on Gaussian noise, measured over asked", columns, run_lengths())
    title = "Delay for a white rank-one change, in samples"
    print_table(title, ("method", "learned noise", "known noise"), white_delays())
    if RECORDINGS.is_dir():
        title = "Bearings: how early the last episode began, in % of each one's life"
        print_table(title, ("detector", "false alarms", *"123456"), bearings())
        title = "Weakest tremor found 9 times in 10, in dB over the noise"
        print_table(title, ("detector", "weakest", "false alarms"), tremor())


if __name__ == "__main__":
    main()
