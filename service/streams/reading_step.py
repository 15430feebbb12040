"""What every step with separate readings does: naming and admitting them, and replying."""

import time
from collections import Counter
from collections.abc import Sequence

import numpy as np

from detector_core.inputs.timestamps import NO_TIME
from service.formats.batch import Batch
from service.formats.errors import FormatError, listed
from service.formats.readings import Readings
from service.join.hold import Hold
from service.join.joiner import Joiner, Tally
from service.join.lane import Reading
from service.join.outset import Outset
from service.problems import ProblemError
from service.store.changes import NewEvent
from service.store.event_fields import iso_time
from service.store.warnings import stream_warning
from service.streams.joining import FOR_EVER
from service.streams.loaded import Fed, LoadedStream, Outcome
from service.streams.reading_names import name_readings

# Sparse readings make far more values than they are. The rest close in the steps that follow.
VALUES_A_STEP = 2**20
_BYTES_A_READING = 160
_NAMES_NOTED = 12
LOSSES = {
    "late": "late_readings",
    "wild": "wild_timestamps",
    "conflicting": "conflicting_readings",
}
_WARNINGS = {
    "late_readings": "readings of {} came after their rows had closed, and are not in them; check "
    "the sensor's clock, or raise max_lateness",
    "wild_timestamps": "readings of {} were left out, since their times are far from the "
    "stream's; check the sensor's clock",
    "conflicting_readings": "{} sent two values for one time, and the first stands; give the "
    "times more digits, or each sensor a name of its own",
    "clock_ahead": "the clock of {} is far ahead of the others', so its readings miss their rows",
    "sensors_merged": "{} may hold several sensors' readings, since a field that was left out "
    "keeps changing; name that in channel_column",
    "channel_added": "{} has begun to report, and is being learned",
    "unknown_channels": "readings of {} are left out, since the stream's channels do not list that",
    "too_many_channels": "readings of {} are left out, since the stream can take no more channels",
    "readings_held": "readings of {} wait, since the settings do not fit them",
    "rows_closed_early": "rows close early without {}, since the server's max_waiting is reached",
}


class ReadingStep:
    def __init__(self, stream: LoadedStream, from_feed: bool) -> None:
        self._from_feed = from_feed
        self._stream, self._config = stream, stream.resources.config
        self._now, self._since = time.time_ns(), stream.resources.started
        self._settings = stream.detector.settings
        self._joining = stream.joining
        self._events: list[NewEvent] = []
        self._notes: list[str] = []
        self._reshaped = stream.revision is None
        self._first_index = stream.next_offset
        self._offered: list[str] = []

    def admit(self, readings: Readings) -> list[Reading]:
        """Under their channels' names. Raises before anything has changed."""
        stream, joining = self._stream, self._joining
        known, removed = self._known_names(), stream.profile.removed
        worded, is_listed = self._settings.unwatched, self._is_listed
        naming = name_readings(readings, known, joining.sources, removed, worded, listed=is_listed)
        try:
            readings = readings.with_words_on([name in worded for name in naming.channels])
        except FormatError as error:
            raise ProblemError.invalid_samples(error) from error
        if naming.strangers and not readings.from_feed:
            taken = [source for name, source in joining.sources.items() if source != name]
            raise ProblemError(
                "invalid_samples",
                f"expected the channels {listed(list(known))}, got {listed(naming.strangers)}; "
                "rename those, leave them out with exclude, or add them to the stream's channels"
                + (f". So far they have come from {listed(taken)}" if taken else ""),
                {"reason": "unknown_channel"},
            )
        surplus = self._surplus(set(filter(None, naming.channels)).difference(known))
        naming.channels[:] = [None if name in surplus else name for name in naming.channels]
        self._check_room(readings)
        self._offered = list(filter(None, naming.channels))
        named = zip(naming.channels, readings.paths, strict=True) if readings.units else ()
        units = {name: readings.units[p] for name, p in named if name and p in readings.units}
        self._reshaped |= stream.profile.note_stated(units, readings.vocabulary)
        self._warn("unknown_channels", naming.strangers)
        self._warn("too_many_channels", sorted(surplus))
        for code, message in readings.warnings.items():
            if joining.due_a_warning(code, [""], self._now):
                self._events.append(stream_warning(code, message, stream.next_offset, self._now))
        if stream.turns.do_senders_take_turns(readings.senders):
            self._warn("sensors_merged", self._offered)
        if naming.sources:
            joining.sources |= naming.sources
            joining.note_reshaped()
        self._notes += [
            f"took {source!r} as the channel {channel!r}"
            for channel, source in naming.sources.items()
            if source != channel
        ][:_NAMES_NOTED]
        return readings.each(naming.channels, self._now)

    def _known_names(self) -> tuple[str, ...]:
        """A count of channels leaves their names open, until rows have come."""
        detector = self._stream.detector
        settled = self._stream.next_offset or isinstance(detector.settings.channels, tuple)
        return (detector.channel_names or ()) if settled else ()

    @property
    def _is_listed(self) -> bool:
        """By the user, or by rows whose columns no sensor's name can be matched to."""
        numbered = self._stream.next_offset and not isinstance(self._settings.channels, tuple)
        return self._stream.profile.lists_channels or bool(numbered)

    def _surplus(self, newcomers: set[str]) -> set[str]:
        """Those of a feed's new channels for which there is no room."""
        stage, most = self._joining.stage, self._config.max_channels
        held = {*self._known_names(), *(stage.names if isinstance(stage, Outset) else ())}
        surplus = sorted(newcomers - held)[max(most - len(held), 0) :]
        if surplus and not self._from_feed:
            raise ProblemError(
                "over_limit",
                f"expected at most {most} channels, got {len(held | newcomers)} "
                "(the server's max_channels)",
            )
        return set(surplus)

    def _check_room(self, readings: Readings) -> None:
        stage = self._joining.stage
        if len(readings) and len(stage) > self._config.max_waiting:
            raise ProblemError(
                "overloaded", "the waiting readings fill the server's max_waiting; try again"
            )
        self._reserve(self._joining.size + len(readings))
        # A row takes a reading of its fastest sensor, unless all report on change.
        waiting = max(map(len, stage.lanes.values())) if isinstance(stage, Joiner) else len(stage)
        arriving = int(np.bincount(readings.channels).max()) if len(readings) else 0
        self._stream.await_turn_to_fit(waiting + arriving, len(readings.paths))

    def _reserve(self, readings: int) -> None:
        budget = self._stream.resources.budget
        budget.reserve_for_readings(self._stream.name, readings * _BYTES_A_READING)

    def _reply(self, tally: Tally, parts: list[Fed], request: str | None) -> Outcome:
        stream, joining = self._stream, self._joining
        for verdict, code in LOSSES.items():
            self._warn(code, sorted(name for kind, name in tally if kind == verdict))
        counts = Counter[str]()
        for (verdict, _), count in tally.items():
            counts[verdict] += count
        if counts["accepted"]:
            stream.postpone_silence(self._now)
        self._reserve(joining.size)
        reply = {
            "accepted": counts["accepted"],
            "repeated": counts["repeated"] + counts["conflicting"],
            "late": counts["late"],
            "waiting": len(joining.stage),
            "rows": stream.next_offset - self._first_index,
        }
        whole = Fed(
            self._events + [event for fed in parts for event in fed.events],
            [row for fed in parts for row in fed.rows],
            self._reshaped or any(fed.checkpoint for fed in parts),
        )
        return stream.reply_to(whole, reply, self._notes, request)

    def _feed(self, batch: Batch) -> Fed:
        return self._stream.feed_rows(batch) if len(batch) else Fed([], [], False)

    def _closed_whole(self, stage: Joiner | Hold) -> Fed:
        """Every row that waits, for a stream whose readings are now of the other kind."""
        self._joining.note_reshaped()
        return self._feed(Batch.of(stage.close(FOR_EVER, before=FOR_EVER)))

    @property
    def _floor(self) -> int:
        """The time before which the stream has its rows already."""
        activity = self._stream.activity
        return activity.last_time + 1 if activity.clock and activity.last_time else NO_TIME

    def _tell(self, code: str, message: str) -> None:
        self._notes.append(message)
        self._events.append(stream_warning(code, message, self._stream.next_offset, self._now))

    def _note_setback(self, first: int) -> None:
        """`first` is just before the time of the next row."""
        stream, last = self._stream, self._stream.activity.last_time
        stream.profile.note_setback(stream.next_offset, first)
        self._joining.note_reshaped()
        self._reshaped = True
        self._tell(
            "clock_set_back",
            f"most sensors' times have gone back from {iso_time(last)}, and the stream follows "
            "them; if their clocks are on local time, send UTC or give time_zone",
        )

    def _welcome(self, newcomers: list[str]) -> None:
        try:
            self._reshape(channels=(*self._known_names(), *newcomers))
        except ProblemError as problem:
            if not self._from_feed or problem.retry_after:
                raise
            self._warn("too_many_channels", newcomers, f": {problem}")
        else:
            self._warn("channel_added", newcomers)

    def _take_on(self, rate: float, names: Sequence[str]) -> None:
        """The first readings' sample rate and channels, where settings leave them open."""
        found: dict[str, object] = {} if self._settings.sample_rate else {"sample_rate": rate}
        known = self._known_names()
        if not self._is_listed and (new := [name for name in names if name not in known]):
            found["channels"] = (*known, *new)
        if found:
            self._reshape(**found)

    def _reshape(self, **found: object) -> None:
        self._events += self._stream.adopt_findings(found)
        self._reshaped = True

    def _warn(self, code: str, names: list[str], cause: str = "") -> None:
        """In the reply each time, and as an event once in a while."""
        if names:
            self._notes.append(_WARNINGS[code].format(listed(names)) + cause)
        if due := self._joining.due_a_warning(code, names, self._now):
            text, index = _WARNINGS[code].format(listed(due)) + cause, self._stream.next_offset
            self._events.append(stream_warning(code, text, index, self._now, due))
