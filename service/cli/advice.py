"""What `detect` says of a run's sensitivity, and of settings that would suit its data better."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import detector_core
from detector_core.numerics.arrays import Floats
from service.cli.output.episodes import Episode
from service.wording import duration, figure

_CHANNELS_SHOWN = 8
_FRAME, _FRAMES, _FEWEST_FRAMES = 256, 64, 16
_CHANNELS_HEARD, _NEIGHBOURS = 16, 13
_SURE = 6.0  # standard errors
_CROWDED = 1.3  # the ratio of a range's edges, which one line's wander does not explain
_VIBRATION, _SLOW = 100.0, 1.0  # samples a second


class Tones:
    """Listens for narrow peaks in the spectrum, a stretch at a time."""

    def __init__(self) -> None:
        self._rows: Floats | None = None
        self._first: Floats | None = None
        self._later = np.zeros(_FRAME // 2 + 1)

    def add(self, values: Floats) -> None:
        rows = values[:, :: -(-values.shape[1] // _CHANNELS_HEARD)]
        rows = rows if self._rows is None else np.vstack([self._rows, rows])
        # The first stretch is short, so that it is over before a tone comes in.
        while len(rows) >= (size := _FRAME * (_FEWEST_FRAMES if self._first is None else _FRAMES)):
            self._listen(rows[:size])
            rows = rows[size:]
        self._rows = rows

    def _listen(self, rows: Floats) -> None:
        from scipy import fft, ndimage

        count = len(rows) // _FRAME
        with np.errstate(all="ignore"):
            steps = np.nan_to_num(np.diff(rows, axis=0, prepend=rows[:1]), posinf=0.0, neginf=0.0)
            frames = steps[: count * _FRAME].T.reshape(-1, count, _FRAME) * np.hanning(_FRAME)
            power = (np.abs(fft.rfft(frames)) ** 2).mean(axis=1)
            around = ndimage.median_filter(power, (1, _NEIGHBOURS), mode="mirror")
            excess = np.nan_to_num(power / around - 1, posinf=0.0).mean(axis=0)
        excess[: _NEIGHBOURS // 2] = 0.0  # a slope, as stops and steps give, is no peak
        if self._first is None:
            self._first = excess
        else:
            self._later = np.maximum(self._later, excess * (excess > _SURE / math.sqrt(count)))

    def strongest(self) -> tuple[float, bool] | None:
        """In cycles a sample, and whether it came in after the start. A new one goes first."""
        if self._rows is not None and len(self._rows) >= _FRAME * _FEWEST_FRAMES:
            self._listen(self._rows)
            self._rows = None
        if self._first is None or not self._later.any():
            return None
        new = self._later * (self._later > 4 * np.maximum(self._first, 0.1))
        return float(np.argmax(new if new.any() else self._later)) / _FRAME, bool(new.any())


def notes(
    detector: "detector_core.Detector",
    episodes: list[Episode],
    sensors: dict[str, str],
    tones: Tones,
) -> Iterator[str]:
    """`sensors` has the name of each channel's."""
    settings, status = detector.settings, detector.status()
    if detector.state != "learning":
        yield _false_alarm_rate(settings, detector.duty)
    for field, change in (("detectable", "lasting noise"), ("detectable_tone", "tone")):
        if sensitivity := _sensitivity(status["channels"], field, change):
            yield sensitivity
    if status["spectrum"]:
        yield from _spectrum(status["spectrum"], settings.sample_rate)
    elif not settings.by_frequency and settings.min_sensors == 1:
        yield from _suggest_spectral(tones, settings.sample_rate, settings.band)
    alone = sum(episode.sits_on_one_sensor(sensors) for episode in episodes)
    may_agree = settings.min_sensors == 1 < len(set(sensors.values())) and not settings.speed
    if may_agree and alone > max(len(episodes) / 2, 1):
        flags = "--method subspace " * settings.by_frequency + "--min-sensors 2"
        yield (
            f"{alone} of the {len(episodes)} episodes sit on one sensor; if those are local "
            f"noise, {flags} ignores them, and finds weaker waves"
        )


def _false_alarm_rate(settings: "detector_core.Settings", duty: float) -> str:
    if settings.threshold is not None:
        return "--threshold is given, so no false-alarm rate is in force"
    spell, flag = f"{settings.arl * duty:,.0f} samples", "--arl"
    if rate := settings.sample_rate:
        spell, flag = f"{duration(settings.arl / rate)} ({spell})", "--false-alarm-every"
    return f"the threshold is set for one false alarm in {spell}; {flag} changes that"


def _sensitivity(channels: list[dict[str, Any]], field: str, change: str) -> str:
    """What the run could have seen. Of many channels, those that are deafest for their noise."""
    watched = [channel for channel in channels if channel[field] and channel["noise"]]
    if len(watched) > _CHANNELS_SHOWN:
        watched.sort(key=lambda channel: -channel[field] / channel["noise"])
    sizes = [f"{each['name']!r} {figure(each[field], 2)}" for each in watched[:_CHANNELS_SHOWN]]
    more = f", and {len(watched) - len(sizes)} more" if watched[len(sizes) :] else ""
    lead = f"the weakest {change} that would raise an alarm, as RMS in each channel's units"
    return f"{lead}: {', '.join(sizes)}{more}" if sizes else ""


def _spectrum(spectrum: dict[str, Any], rate: float | None) -> Iterator[str]:
    if spectrum["allowance"] > 1.5:
        loss = 10 * math.log10(spectrum["allowance"])
        yield f"the noise is unsteady or its warm-up short, so tones must be {loss:.0f} dB stronger"
    if rate is None:
        yield "--sample-rate would name each episode's frequency, and suit the warm-up to the rate"
        return
    lines = ", ".join(map(figure, spectrum["lines"]))
    normal = f"; lines at {lines} Hz are normal" if lines else ""
    yield f"the finest bins are {figure(spectrum['resolution'])} Hz apart{normal}"
    if masked := spectrum["masked"]:
        ranges = ", ".join(f"{figure(low, 3)} to {figure(high, 3)}" for low, high in masked)
        crowded = any(high > _CROWDED * low for low, high in masked)
        mend = "; a longer --warmup or a --band gives finer bins" * crowded
        yield f"lines hide fainter tones at {ranges} Hz{mend}"
    if rate < _SLOW:
        yield "on data this slow, --method subspace finds as much, and ends its episodes sooner"


def _suggest_spectral(
    tones: Tones, rate: float | None, band: tuple[float, float] | None
) -> Iterator[str]:
    if (tone := tones.strongest()) is None:
        return
    frequency, is_new = tone[0] * (rate or 1), tone[1]
    if (is_new or (rate or 0) >= _VIBRATION) and (not band or band[0] <= frequency <= band[1]):
        place = f"{frequency:.3g} cycles a sample" if rate is None else f"{figure(frequency, 3)} Hz"
        yield (
            f"a tone near {place} {'comes in after the start' if is_new else 'is always there'}; "
            "--method spectral finds far weaker tones, and names their frequency"
        )
