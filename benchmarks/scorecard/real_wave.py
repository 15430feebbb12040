"""How weak a real earthquake's wave each detector finds nine times in ten, in its array's noise.

The wave is the first 30 s of Gräfenberg's earthquake. At 0 dB its loudest 5 s have the power of
the noise in the band, averaged over the channels.
"""

import numpy as np
from scipy import signal

from benchmarks.scorecard import labelled, peers, recordings
from detector_core import Detector

_WAVE, _QUIET = slice(14_080, 14_680), slice(28_000, 71_000)
_SPAN, _PLACES = 800, 24
_REQUESTS = ("5m", "15m", "1h", "6h", "1d")
_LEAD = 4000  # samples of noise that STA/LTA gets to settle on


class Experiment:
    """The noise, the wave and its places, the same for every detector."""

    def __init__(self):
        self.record = record = recordings.graefenberg()
        self.rate, self.noise = round(record.sample_rate), record.samples[_QUIET]
        self.settings = {"sample_rate": self.rate, "band": record.band, "warmup": record.warmup}
        self.places = range(record.warmup + 1200, len(self.noise) - 1200, 900)[:_PLACES]
        self.wave = self._at_0_db(record.samples[_WAVE])

    def _at_0_db(self, wave):
        band = signal.butter(4, self.record.band, "band", fs=self.rate, output="sos")
        high = signal.butter(2, 0.3, "high", fs=self.rate, output="sos")
        wave = signal.sosfilt(high, wave - wave[:20].mean(axis=0), axis=0)
        wave *= signal.windows.tukey(len(wave), 0.1)[:, None]
        noise, heard = (
            signal.sosfilt(band, rows - rows[:200].mean(axis=0), axis=0)
            for rows in (self.noise[: self.record.warmup], wave)
        )
        power = ((heard / (1.4826 * np.median(np.abs(noise[200:]), axis=0))) ** 2).mean(axis=1)
        return wave / np.sqrt(
            np.convolve(power, np.ones(5 * self.rate), "valid").max() / 5 / self.rate
        )

    def other_waveform(self):
        """The wave of a source that rumbles for 3 s, along the same paths."""
        source = np.random.default_rng(0).standard_normal(3 * self.rate)
        return self._at_0_db(signal.lfilter(source, 1, self.wave, axis=0))

    def remembered(self):
        """The setting `patterns`, from a copy of the wave at +20 dB."""
        detector, warmup = Detector(**self.settings), self.record.warmup
        detector.update(self.noise[:warmup])
        detector.remember("wave", self.noise[warmup : warmup + len(self.wave)] + 10 * self.wave)
        return detector.settings.patterns

    def _weakest(self, finds, highest=6):
        """Goes down a decibel at a time. `finds` takes a place and the wave's size."""
        weakest = None
        for level in range(highest, -20, -1):
            if sum(finds(at, 10 ** (level / 20)) for at in self.places) < 0.9 * len(self.places):
                break
            weakest = level
        return weakest

    def false_alarms(self, every, **settings):
        return _alarms(Detector(false_alarm_every=every, **self.settings | settings), self.noise)

    def laxest_request(self, **settings):
        """The shortest `false_alarm_every` at which the noise alone raises no alarm."""
        return next(every for every in _REQUESTS if not self.false_alarms(every, **settings))

    def ours(self, every, wave=None, highest=6, **settings):
        detector, saved = Detector(false_alarm_every=every, **self.settings | settings), {}
        wave = self.wave if wave is None else wave
        for at in self.places:
            detector.update(self.noise[detector.position : at])
            saved[at] = detector.snapshot()

        def finds(at, size):
            rows = self.noise[at : at + _SPAN].copy()
            rows[: len(wave)] += size * wave
            return _alarms(Detector.restore(saved[at]), rows) > 0

        return self._weakest(finds, highest)

    def _triggers(self, rows, on):
        filtered = peers.band_passed(rows, self.record.band, self.rate)
        return peers.sta_lta_alarms(filtered, self.rate, on=on) * self.rate

    def laxest_ratio(self):
        """The lowest STA/LTA trigger ratio, in tenths, from which on the noise raises no alarm."""
        for on in np.arange(3.5, 1.0, -0.1):
            if (self._triggers(self.noise, on) >= self.record.warmup).any():
                return round(on + 0.1, 1)
        return 1.1

    def sta_lta(self, on):
        def finds(at, size):
            rows = self.noise[at - _LEAD : at + _SPAN].copy()
            rows[_LEAD : _LEAD + len(self.wave)] += size * self.wave
            return (self._triggers(rows, on) >= _LEAD).any()

        return self._weakest(finds)


def _alarms(detector, samples):
    return sum(event.type == "alarm" for event in detector.update(samples).events)


def station_triggers(recording):
    """Episodes by STA/LTA (0.5 s, 10 s), with a third of the channels on at once."""
    settings = recording["settings"]
    rate, width = settings["sample_rate"], recording["samples"].shape[1]
    filtered = peers.band_passed(recording["samples"].astype(float), settings["band"], rate)
    rows = (peers.sta_lta_alarms(filtered, rate, 0.5, 10.0, 3.5, width // 3) * rate).astype(int)
    rows = rows[rows >= settings["warmup"]]
    return [(row, row + 1) for row in rows[np.diff(rows, prepend=-np.inf) > 5 * rate]]


def microquake_repeats():
    """Each micro-earthquake is remembered, and watched for in every recording with three of its
    stations. Returns the pairs, and how often the earthquake or anything else got the name."""
    quakes, counts = list(labelled.recordings("microquakes")), np.zeros((2, 3), int)
    for example in quakes:
        start, samples = example["events"][0, 0], example["samples"].astype(float)
        detector = Detector(**example["settings"])
        detector.update(samples[: start - 100])
        detector.remember("quake", samples[start - 100 : start + 1000])
        patterns = detector.settings.patterns
        for quake in quakes:
            shared = set(patterns["quake"]["channels"]) & set(quake["settings"]["channels"])
            if len({name.rsplit(".", 2)[0] for name in shared}) >= 3:
                detector = Detector(**quake["settings"], patterns=patterns)
                events = detector.update(quake["samples"]).events + detector.final_events()
                named = [one.alarm_index for one in events if one.type == "clear" and one.pattern]
                own = sum(quake["events"][0, 0] <= at < quake["ignore"][0, 1] for at in named)
                counts[int(quake is not example)] += 1, own > 0, len(named) - own
    return counts
