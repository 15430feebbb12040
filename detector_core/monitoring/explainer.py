"""Puts an event in the plant's terms: what each channel reads, against what it should."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from detector_core.baseline.protocol import Baseline
from detector_core.events import Alarm, Clear
from detector_core.monitoring.comparison import MEAN_STEP, Comparison, Reading
from detector_core.monitoring.expectation import Expectation
from detector_core.monitoring.ledger import carriers
from detector_core.monitoring.relevance import Relevance
from detector_core.numerics.arrays import Floats
from detector_core.settings import Settings
from detector_core.watchers.residuals.watcher import ResidualWatcher

Episodic = TypeVar("Episodic", Alarm, Clear)


class Explainer:
    """It is given every row that is watched, up to the one at which an event is raised."""

    def __init__(
        self,
        settings: Settings,
        names: tuple[str, ...],
        baseline: Baseline,
        residuals: ResidualWatcher | None,
    ) -> None:
        self._baseline, self._residuals = baseline, residuals
        self.comparison = Comparison.empty(len(names), baseline.has_offsets)
        self.follow(settings, names)

    def follow(self, settings: Settings, names: tuple[str, ...]) -> None:
        """Take on settings that leave the detection as it is."""
        channels = settings.of_channels(len(names))
        self._settings, self._names, self.relevance = settings, names, Relevance(channels)
        self._units = [own.get("unit") or None for own in channels]

    @property
    def expectation(self) -> Expectation:
        """That of the baseline as it stands."""
        return Expectation.of(self._baseline, self._residuals, bool(self._settings.band))

    def _usual(self) -> tuple[Expectation, Floats | None]:
        """With the mean size of a step, unless rows come too fast for a few to show a level."""
        expectation, settings, steps = self.expectation, self._settings, None
        if not (settings.band or settings.by_frequency or settings.known_subspace):
            steps = np.minimum(expectation.spread, 1e290) * (
                self._residuals.steps if self._residuals else MEAN_STEP
            )
        return expectation, steps

    def add(self, parts: Sequence[Floats], in_episode: bool) -> None:
        """Rows, and any `Whitened.offsets`."""
        if in_episode and len(parts[0]) >= self.comparison.until_block:
            self.comparison.note_worst(parts, *self._usual())
        self.comparison.add(parts)

    def since(self, rows: int) -> Reading:
        """Of a change that began so many rows ago."""
        return self.comparison.since(max(rows, 1), *self._usual())

    def at_worst(self) -> Reading | None:
        """Of the open episode; None for one from an older snapshot, until a block has passed."""
        return None if self.comparison.worst is None else Reading(*self.comparison.worst)

    def explained(self, event: Episodic, reading: Reading | None, cause: str) -> Episodic:
        """With the reading's figures on each of its channels."""
        if reading is None or not event.channels:
            return event
        places = {name: place for place, name in enumerate(self._names)}
        shares = np.zeros(len(places))
        shares[[places[one.name] for one in event.channels]] = [c.share for c in event.channels]
        changes = reading.changes(np.isin(range(len(shares)), carriers(shares)), cause)
        given, channels = self._baseline.explained_by(), list[Any]()
        for channel in event.channels:
            c = places[channel.name]
            known = math.isfinite(reading.expected[c])
            figures: dict[str, Any] = {
                "measured": _rounded(reading.measured[c], reading.spread[c]) if known else None,
                "expected": _rounded(reading.expected[c], reading.spread[c]),
                "noise_ratio": _rounded(reading.noise_ratio[c], 1.0),
                "given": tuple(self._names[other] for other in given.get(c, ())),
            }
            channels.append(replace(channel, **figures, unit=self._units[c], change=changes[c]))
        return replace(event, channels=tuple(channels))


def _rounded(value: float, spread: float) -> float | None:
    """To a hundredth of the spread or better; further digits would only take room."""
    if not math.isfinite(value):
        return None
    digits = 2 - math.floor(math.log10(spread)) if 0 < spread < math.inf else 300
    return round(float(value), digits) + 0.0 if abs(value) < 1e300 else float(value)
