"""How weak a signal each detector finds nine times in ten, in Gräfenberg's quiet noise.

The signal is one band-limited Gaussian waveform, on every channel with a random sign and at the
same size relative to that channel's noise in the band: the best case for a coincidence trigger.
"""

import numpy as np

from benchmarks.scorecard import peers, recordings
from detector_core import Detector

QUIET_FROM = 26_000  # 1,300 s, well after the earthquake's coda
TRIALS = 40
_REQUESTS = ("1d", "12h", "6h", "3h", "2h", "1h", "30m", "15m", "10m", "5m", "2m", "1m")
_GRACE = 5.0  # seconds after the signal's end in which an alarm still counts
_LEAD = 200.0  # seconds of noise that STA/LTA gets to settle on
_LOWEST, _HIGHEST, _HALVINGS = -24.0, 16.0, 7  # dB


class Experiment:
    """The noise, and the places and waveforms of the signals, the same for every detector."""

    def __init__(self, seconds, trials=TRIALS):
        self.record = record = recordings.graefenberg()
        self.rate, self.noise = record.sample_rate, record.samples[QUIET_FROM:]
        self.filtered = peers.band_passed(self.noise, record.band, self.rate)
        length = round(seconds * self.rate)
        self.span = length + round(_GRACE * self.rate)
        self.starts = np.linspace(record.warmup, len(self.noise) - self.span, trials).astype(int)
        random, size = np.random.default_rng(0), self.filtered[record.warmup :].std(axis=0)
        self.signals = []
        for _ in self.starts:
            drive = np.zeros((100 + self.span, 1))  # `band_passed` centres on the first 100 rows
            drive[100 : 100 + length, 0] = random.standard_normal(length)
            wave = peers.band_passed(drive, record.band, self.rate)
            wave /= peers.band_passed(wave, record.band, self.rate)[100 : 100 + length].std()
            self.signals.append(wave[100:] * size * random.choice([-1, 1], len(size)))

    def _detector(self, method, every):
        return self.record.varied(false_alarm_every=every).detector(method)

    def laxest_request(self, method):
        """The shortest `false_alarm_every` from which on the noise alone raises no alarm."""
        laxest = _REQUESTS[0]
        for every in _REQUESTS:
            if _alarms(self._detector(method, every), self.noise):
                break
            laxest = every
        return laxest

    def ours(self, method, every):
        """The level in dB, and the number of false alarms on the noise alone."""
        detector, levels, false_alarms = self._detector(method, every), [], 0
        for start, signal in zip(self.starts, self.signals, strict=True):
            false_alarms += _alarms(detector, self.noise[detector.position : start])
            saved, noise = detector.snapshot(), self.noise[start : start + self.span]

            def found(amplitude, saved=saved, noise=noise, signal=signal):
                return _alarms(Detector.restore(saved), noise + amplitude * signal)

            levels.append(_weakest(found))
        false_alarms += _alarms(detector, self.noise[detector.position :])
        return float(np.quantile(levels, 0.9)), false_alarms

    def laxest_ratio(self):
        """The lowest STA/LTA trigger ratio at which the noise alone raises no alarm."""
        low, high = 1.0, 8.0
        for _ in range(10):
            on = (low + high) / 2
            triggers = peers.sta_lta_seconds(self.filtered, self.rate, on=on)
            # Near a ratio of 1 the channels never switch off, and triggers merge into one.
            quiet = not (triggers * self.rate >= self.record.warmup).any() and on > 1.2
            low, high = (low, on) if quiet else (on, high)
        return high

    def sta_lta(self, on):
        """The level in dB."""
        lead, levels = round(_LEAD * self.rate), []
        for start, signal in zip(self.starts, self.signals, strict=True):
            noise = self.filtered[start - lead : start + self.span]
            padded = np.vstack([np.zeros((lead, signal.shape[1])), signal])
            added = peers.band_passed(padded, self.record.band, self.rate)
            without = len(peers.sta_lta_seconds(noise, self.rate, on=on))

            def found(amplitude, noise=noise, added=added, without=without):
                triggers = peers.sta_lta_seconds(noise + amplitude * added, self.rate, on=on)
                return len(triggers) > without

            levels.append(_weakest(found))
        return float(np.quantile(levels, 0.9))


def _alarms(detector, samples):
    return sum(event.type == "alarm" for event in detector.update(samples).events)


def _weakest(found):
    low, high = _LOWEST, _HIGHEST
    for _ in range(_HALVINGS):
        level = (low + high) / 2
        low, high = (low, level) if found(10 ** (level / 20)) else (level, high)
    return high
