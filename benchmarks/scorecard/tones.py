"""The spectral method on simulated tones and noise, on bearings, and on tremor in real noise."""

import numpy as np
from scipy import signal
from scipy.ndimage import uniform_filter1d

from benchmarks.scorecard import labelled, peers, real_wave, simulated
from detector_core import Detector

RATE, CHANNELS = 1000, 8
_WARMUP, _WAIT, _WITHIN = 60_000, 2000, 20_000
_BIN = RATE / 256


def red_noise(random, count, channels=CHANNELS):
    """Of unit power, with a correlation of 0.5 from one sample to the next."""
    return signal.lfilter([0.75**0.5], [1, -0.5], random.standard_normal((count, channels)), axis=0)


def tone(random, count, hertz, decibels, channels=CHANNELS):
    """With a random phase on each channel. `hertz` may have a value for each sample."""
    phase = 2 * np.pi * np.cumsum(np.broadcast_to(hertz, count)) / RATE
    phases = phase[:, None] + random.uniform(0, 2 * np.pi, channels)
    return np.sqrt(2 * 10 ** (decibels / 10)) * np.sin(phases)


def _first_alarm(snapshot, samples):
    detector = Detector.restore(snapshot)
    for start in range(0, len(samples), 2000):
        for event in detector.update(samples[start : start + 2000]).events:
            if event.type == "alarm":
                return event
    return None


def _weakest(finds, trials, highest):
    """Goes down a decibel at a time, while nine trials in ten succeed."""
    level = highest
    while sum(finds(trial, level) for trial in range(trials)) >= 0.9 * trials:
        level -= 1
    return level + 1 if level < highest else None


def weakest_tone(method, highest, old=None, baselines=5, pitches=8):
    """In dB on each channel, found within 20 s. With `spectral` it must be named within 3.9 Hz."""
    random, runs = np.random.default_rng(0), []
    for _ in range(baselines):
        count = _WARMUP + _WAIT + _WITHIN * pitches
        noise = red_noise(random, count)
        if old is not None:
            noise += tone(random, count, random.uniform(100, 400), old)
        detector = Detector(method=method, sample_rate=RATE, warmup=_WARMUP, false_alarm_every="1d")
        for start in range(_WARMUP + _WAIT, count, _WITHIN):
            detector.update(noise[detector.position : start])
            hertz = random.uniform(100, 400)
            runs.append((detector.snapshot(), noise[start : start + _WITHIN], hertz))

    def finds(trial, level):
        snapshot, noise, hertz = runs[trial]
        alarm = _first_alarm(snapshot, noise + tone(random, _WITHIN, hertz, level))
        return alarm is not None and abs((alarm.frequency or hertz) - hertz) <= _BIN

    return _weakest(finds, len(runs), highest)


def run_length(noise, channels, warmup, arl, alarms=150):
    """The measured ARL over the request, with a baseline of its own for every ten alarms."""
    random, count, seen, runs = np.random.default_rng(0), round(10 * arl), 0, alarms // 10
    learning = {"warmup": warmup} if warmup else {"noise_power": 1.0}
    for _ in range(runs):
        detector = Detector(method="spectral", arl=arl, after_alarm="restart", **learning)
        events = detector.update(noise(random, warmup + count, channels)).events
        seen += sum(event.type == "alarm" for event in events)
    return runs * count / max(seen, 1) / arl


NOISES = {
    "white": lambda random, count, channels: random.standard_normal((count, channels)),
    "red": red_noise,
    "mixed resonances": simulated.coloured_noise,
}


def failure_leads(find):
    """For the bearings: false alarms, and how early each one's last episode began, in % of life."""
    family = list(labelled.recordings("bearings"))
    found = [find(recording) for recording in family]
    leads = [
        100 * (1 - episodes[-1][0] / len(recording["samples"]))
        if episodes and episodes[-1][1] == len(recording["samples"])
        else 0.0
        for recording, episodes in zip(family, found, strict=True)
    ]
    each = iter(found)
    return labelled.tally(family, lambda _: next(each)).false_alarms, leads


def rms_threshold(factor):
    """In alarm while a tenth of a second has so many times the warm-up's RMS, on any channel."""

    def find(recording):
        length, warmup = (
            round(recording["settings"]["sample_rate"] / 10),
            recording["settings"]["warmup"],
        )
        rms = recording["samples"].astype(float).reshape(-1, length, 2).std(axis=1)
        above = (rms > factor * rms[: warmup // length].mean(axis=0)).any(axis=1)
        above[: warmup // length] = False
        edges = length * np.flatnonzero(np.diff(above, prepend=False, append=False)).reshape(-1, 2)
        return edges + np.array([length - 1, 0])  # an RMS is known with the last row of its window

    return lambda recording: find(recording).tolist()


def rms_at(false_alarms):
    """The lowest factor, in tenths, that gives no more false alarms than that; and its leads."""
    for factor in np.arange(1.1, 10, 0.1):
        if (result := failure_leads(rms_threshold(factor)))[0] <= false_alarms:
            return round(factor, 1), *result
    return None


class Tremor:
    """Three minutes of one random waveform in Gräfenberg's band, with delays of up to 2 s."""

    _LENGTH, _DELAY, _TRIALS = 3600, 40, 20

    def __init__(self):
        array = real_wave.Experiment()
        self.noise, self.settings, self.rate = array.noise, array.settings, array.rate
        self.band, warmup = array.record.band, self.settings["warmup"]
        self.spread = self._in_band(self.noise)[200:warmup].std(axis=0)
        self.places = np.linspace(
            warmup + 1200, len(self.noise) - self._LENGTH, self._TRIALS
        ).astype(int)

    def _in_band(self, rows):
        return peers.band_passed(rows, self.band, self.rate)

    def _with_tremor(self, trial, level):
        random, at = np.random.default_rng(trial), self.places[trial]
        source = self._in_band(random.standard_normal((self._LENGTH + self._DELAY, 1)))[:, 0]
        delays = random.integers(0, self._DELAY, len(self.spread))
        wave = np.column_stack([source[delay:][: self._LENGTH] for delay in delays]) / source.std()
        wave *= signal.windows.tukey(self._LENGTH, 0.2)[:, None]
        return self.noise[at : at + self._LENGTH] + 10 ** (level / 20) * self.spread * wave

    def ours(self, every, **settings):
        """The weakest found, and the false alarms on the noise alone."""
        detector, saved = Detector(false_alarm_every=every, **self.settings | settings), []
        events = []
        for at in [*self.places, len(self.noise)]:
            events += detector.update(self.noise[detector.position : at]).events
            saved.append(detector.snapshot())

        def finds(trial, level):
            return _first_alarm(saved[trial], self._with_tremor(trial, level)) is not None

        return _weakest(finds, self._TRIALS, 9), sum(event.type == "alarm" for event in events)

    def total_energy(self, seconds=60):
        """The band's power over a minute, against the highest that the noise alone gives."""

        def highest(rows):
            power = ((self._in_band(rows)[200:] / self.spread) ** 2).mean(axis=1)
            length = seconds * self.rate
            return uniform_filter1d(power, length)[length // 2 : -length // 2].max()

        limit = highest(self.noise[self.settings["warmup"] :])
        return _weakest(lambda *case: highest(self._with_tremor(*case)) > limit, self._TRIALS, 9)
