"""With the spectral method: describes an event by the frequencies at which it is loud."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from detector_core.baseline.learned import LearnedBaseline
from detector_core.baseline.protocol import Baseline
from detector_core.baseline.spectrum.frames import BANDWIDTH, tone_gain
from detector_core.baseline.spectrum.prewhitening import Prewhitening
from detector_core.monitoring.description import Description
from detector_core.numerics.arrays import Floats, unit_vector
from detector_core.settings import Settings
from detector_core.watchers.spectral import extent as extents
from detector_core.watchers.spectral.extent import SURE, Extent, find_extent, grown_line
from detector_core.watchers.spectral.watcher import Lead, Spectral

_NARROW = 1 / 3  # of the watched band; a wider event is better described by its samples
_BINS_SAMPLED = 32
_IN_GOOD_TIME = 1.5  # times the drift
_FEWEST_SAMPLES, _LONGEST_WAIT = 64, 0.1  # kept samples and seconds


@dataclass
class Frequencies:
    """The watcher takes one row in `spacing`; see `WarmupPhase`."""

    watcher: Spectral
    baseline: Baseline
    settings: Settings
    spacing: float

    @property
    def _band(self) -> tuple[float, float]:
        low, high = self.settings.band or (0.0, 0.5)
        rate = (self.settings.band and self.settings.sample_rate) or 1.0
        return low / rate, high / rate

    def of_lead(self, lead: Lead, *, alone: bool = True) -> Description:
        """What a cell has found, which is `alone` unless another event is under way."""
        rows, (lowest, highest) = extents.rows_since_onset(self.watcher, lead), self._band
        extent = find_extent(self.watcher, rows, max(lead.low, lowest), min(lead.high, highest))
        # The cell may lie at the edge of a band, or hear only what leaks from a line.
        whole = find_extent(self.watcher, rows, lowest, highest)
        is_same = whole.low < lead.high and lead.low < whole.high
        if whole.evidence > extent.evidence and is_same and (alone or self._is_narrow(whole)):
            extent = whole
        elif extent.evidence <= SURE:
            low, high = min(lead.low, extent.low), max(lead.high, extent.high)
            extent = extent._replace(low=low, high=high)
        if alone:
            extent = grown_line(self.watcher, rows, extent) or extent
        length, none = max(rows // self.watcher.stride, 1), np.zeros(0)
        return self._of_extent(extent, Description(self.settings.method, length, 0, none, none))

    def status(self) -> dict[str, Any]:
        """What has been learned, in Hz. Without `sample_rate`, a sample counts as a second."""
        watcher, hertz = self.watcher, (self.settings.sample_rate or 1.0) / self.spacing
        return {
            "resolution": hertz / watcher.resolutions[-1].length,
            "lines": sorted(line * hertz for line in watcher.lines),
            "masked": [[low * hertz, high * hertz] for low, high in watcher.masked],
            "allowance": watcher.resolutions[-1].usual_allowance(),
        }

    def detectable(self) -> Floats:
        """For each channel, the RMS of the weakest tone on it alone that a typical bin finds."""
        bins, baseline = self.watcher.resolutions[-1], self.baseline
        some = np.array(bins.watched[:: len(bins.watched) // _BINS_SAMPLED + 1], np.int64)
        if not len(some):
            return np.full(len(baseline.mixing()), np.nan)
        power = _IN_GOOD_TIME * bins.cells["drift"][0] * bins.usual_allowance() - 1
        # A bin gathers half a frame's worth of a tone's power, less what the window spreads.
        gathered = bins.length / 2 / BANDWIDTH * float(tone_gain(np.zeros(1))[0])
        if not isinstance(baseline, LearnedBaseline):
            return baseline.detectable(power / gathered)
        whitening = np.linalg.norm(bins.matrices[some - bins.first].astype(complex), axis=1)
        with np.errstate(all="ignore"):
            passed = whitening * baseline.stage(Prewhitening).gains(some / bins.length)
            rms: Floats = np.sqrt(power / gathered) / np.median(passed, axis=0)
        return np.where(baseline.health().modelled, rms, np.nan)

    def wait(self, length: int) -> int:
        """The kept samples that an alarm waits, since the first few cannot show a frequency."""
        rate = self.settings.sample_rate or 0
        longest = int(_LONGEST_WAIT * rate / self.spacing / self.watcher.stride)
        return max(min(_FEWEST_SAMPLES, longest) - length, 0)

    def of_rows(self, found: Description, rows: int) -> Description:
        """An event that fills the latest rows, if those say more of it than is known."""
        low, high = band = self._band
        apart = found.cause == "new_frequency"  # from an event that may be louder
        if apart and found.frequencies:
            lowest, highest = (edge * self.spacing for edge in found.frequencies[1:])
            low, high = max(2 * lowest - highest, low), min(2 * highest - lowest, high)
        # A knock lies at the very start, where the window would hide it.
        extent = find_extent(self.watcher, rows if found.narrow else rows * 3 // 2, low, high)
        if found.frequencies and extent.evidence <= max(found.evidence, SURE):
            return found
        if not found.narrow and (line := grown_line(self.watcher, rows, extent)):
            return self._of_extent(line, found)
        if extent.evidence <= SURE:
            return found._replace(frequencies=self._in_stream(sum(band) / 2, *band))
        if apart or self._is_narrow(extent):
            return self._of_extent(extent, found)
        return found._replace(
            frequencies=self._in_stream(*extent[:3]), evidence=extent.evidence, narrow=False
        )

    def is_more_of(self, episode: Description, found: Description) -> bool:
        """Whether a broadband alarm comes of the episode's own frequencies growing louder."""
        now = self.of_rows(found, found.length * self.watcher.stride)
        return now.narrow and _overlap(episode, now)

    def newcomer(self, episode: Description, rows: int) -> Description | None:
        """A tone apart from the episode's frequencies, which has come within so many rows."""
        if (lead := self.watcher.newcomer(rows)) is None:
            return None
        found = self.of_lead(lead, alone=False)
        assert found.frequencies is not None
        _, low, high = found.frequencies
        is_tone = (high - low) * self.spacing <= 2 * (lead.high - lead.low)
        is_late = found.length * self.watcher.stride + lead.bins.length < rows
        is_apart = not (episode.narrow and _overlap(episode, found))
        return found._replace(cause="new_frequency") if is_tone and is_late and is_apart else None

    def _is_narrow(self, extent: Extent) -> bool:
        return extent.high - extent.low < _NARROW * (self._band[1] - self._band[0])

    def _in_stream(self, *frequencies: float) -> list[float]:
        return [frequency / self.spacing for frequency in frequencies]

    def _of_extent(self, extent: Extent, found: Description) -> Description:
        patterns, noise, baseline = extent.patterns, extent.noise, self.baseline
        if isinstance(baseline, LearnedBaseline):
            pattern = baseline.stage(Prewhitening).in_units(patterns[0], extent.frequency)
        else:
            patterns, noise = patterns @ baseline.mixing().T, np.ones(len(baseline.mixing()))
            pattern = patterns[0]
        sizes: Floats = np.linalg.norm(patterns, axis=0) / np.sqrt(np.maximum(noise, 1e-30))
        # A real direction has no phases, so it keeps only whether each is nearer to 0 or to 180°.
        signs = np.where((pattern * pattern[np.argmax(sizes)].conj()).real < 0, -1.0, 1.0)
        return found._replace(
            snr=extent.excess / (self._band[1] - self._band[0]),
            direction=unit_vector(np.abs(pattern) * signs),
            shares=unit_vector(sizes) ** 2,
            frequencies=self._in_stream(*extent[:3]),
            evidence=extent.evidence,
            narrow=True,
        )


def _overlap(one: Description, other: Description) -> bool:
    """Whether their ranges lie nearer to each other than the wider is wide."""
    if one.frequencies is None or other.frequencies is None:
        return False
    lows, highs = zip(one.frequencies[1:], other.frequencies[1:], strict=True)
    return max(lows) - min(highs) <= max(highs[0] - lows[0], highs[1] - lows[1])
