"""A stream's waiting readings, and the journal from which they come back after a crash."""

import zlib
from collections.abc import Sequence
from typing import Any, Self

import orjson

from detector_core import Settings
from detector_core.inputs.timestamps import NO_TIME
from service.join.hold import Hold
from service.join.joiner import Joiner, Recalled, Tally, lateness_in, saved_readings
from service.join.lane import Reading
from service.join.outset import Outset
from service.store.changes import JournalEntry
from service.store.database import CorruptError

# In readings: what an entry costs beyond its own, and a lane's state beyond those that wait.
_ENTRY_COST, _LANE_COST = 8, 64
_WARNING_PAUSE = 600 * 10**9
_MOST_WARNED = 10_000
FOR_EVER = 2**63
_NAMES: dict[type[Outset | Joiner | Hold], str] = {Outset: "outset", Joiner: "joiner", Hold: "hold"}


class Joining:
    """An `Outset` until the channels and the sample rate are known, and then a `Joiner`.

    Or a `Hold`, while the readings come from a source that reports on change.
    """

    def __init__(self) -> None:
        self.stage: Outset | Joiner | Hold = Outset()
        # The full name of the one sensor that each channel takes.
        self.sources: dict[str, str] = {}
        self.late = 0
        self.due: int | None = None
        self._entries = self._logged = 0
        self._unstored: dict[str, Any] | None = None
        self._needs_state = True
        self._quiet_until: dict[tuple[str, str], int] = {}

    @property
    def size(self) -> int:
        """How many readings it holds."""
        stage = self.stage
        return len(stage) + (len(stage.setback) if isinstance(stage, Joiner) else 0)

    def add(
        self, readings: list[Reading], now: int, recalled: Recalled, until: int = NO_TIME
    ) -> Tally:
        stage = self.stage
        if isinstance(stage, Joiner):
            tally = stage.add(readings, now, recalled)
        elif isinstance(stage, Hold):
            tally = stage.add(readings, now, until)
        else:
            tally = stage.add(readings)
        self.late += sum(count for (verdict, _), count in tally.items() if verdict == "late")
        self._unstored = {"now": now, "readings": readings, "rows": 0, "until": until}
        if recalled:
            self._unstored["recalled"] = list(recalled.items())
        return tally

    def note_rows(self, count: int) -> None:
        """So many rows have closed since `add`."""
        assert self._unstored is not None
        self._unstored["rows"] = count

    def note_reshaped(self) -> None:
        """Something has changed that replaying readings would not bring back."""
        self._needs_state = True

    def follow(
        self, settings: Settings, names: Sequence[str], places: Sequence[int | None] | None
    ) -> None:
        """Take on new settings, with the channels from these `former_places`."""
        self._needs_state, self.due = True, 1  # the next step works out the true one
        if not isinstance(joiner := self.stage, Outset):
            before = list(joiner.lanes)
            former = [None if p is None else before[p] for p in places or range(len(before))]
            # A count may have taken the place of names, on a stream that has no rows yet.
            former = former if len(former) == len(names) else [None] * len(names)
            rate, lateness = settings.sample_rate or joiner.rate, lateness_in(settings.max_lateness)
            joiner.retune(dict(zip(names, former, strict=True)), rate, lateness)
        self.sources = {name: source for name, source in self.sources.items() if name in names}

    def due_a_warning(self, code: str, names: Sequence[str], now: int) -> list[str]:
        """Those of the channels that have not had this warning lately."""
        if len(self._quiet_until) > _MOST_WARNED:
            self._quiet_until.clear()
        due = [name for name in names if now >= self._quiet_until.get((code, name), 0)]
        self._quiet_until |= {(code, name): now + _WARNING_PAUSE for name in due}
        return due

    def summary(self) -> dict[str, Any]:
        lateness = None if isinstance(self.stage, Outset) else self.stage.lateness / 1e9
        return {"waiting": len(self.stage), "late": self.late, "max_lateness": lateness}

    def journal_entry(self) -> JournalEntry | None:
        """What has happened since the last. The whole state, once that is the less to read back."""
        step, self._unstored, stage = self._unstored, None, self.stage
        if step is None and not self._needs_state:
            return None
        self._logged += _ENTRY_COST + len(step["readings"] if step else ())
        lanes = 0 if isinstance(stage, Outset) else len(stage.lanes)
        if step is None or self._needs_state or self._logged > self.size + _LANE_COST * (lanes + 4):
            self._entries, self._logged, self._needs_state = 0, 0, False
            step = {_NAMES[type(stage)]: stage.state()}
            step |= {"sources": self.sources, "late": self.late}
        self._entries += 1
        return JournalEntry(
            self._entries - 1, zlib.compress(orjson.dumps(step, tuple), 1), self.due
        )

    @classmethod
    def from_journal(cls, journal: Sequence[bytes]) -> Self:
        """As it stood. Each step closes as many rows as it did, whatever the clock says now."""
        joining = cls()
        try:
            state, *steps = (orjson.loads(zlib.decompress(body)) for body in journal)
            joining.sources, joining.late = state["sources"], state["late"]
            (kind,) = (kind for kind, name in _NAMES.items() if name in state)
            stage = joining.stage = kind.from_state(state[_NAMES[kind]])
            for step in steps:
                recalled = {tuple(key): novelty for key, novelty in step.get("recalled", ())}
                readings = saved_readings(step["readings"])
                joining.add(readings, step["now"], recalled, step.get("until", NO_TIME))
                if isinstance(stage, Joiner):
                    stage.close(step["rows"], before=FOR_EVER)
                elif isinstance(stage, Hold):
                    stage.close(step["rows"])
        except (zlib.error, ValueError, LookupError, TypeError) as error:
            raise CorruptError(f"the waiting readings cannot be read: {error}") from error
        joining._unstored = None
        return joining
