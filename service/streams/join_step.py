"""One step of a stream that takes separate readings: some arrive, or some have waited enough."""

import time
from collections import Counter

import numpy as np

from detector_core.inputs.timestamps import NO_TIME
from service.formats.batch import join_batches
from service.formats.errors import FormatError, listed
from service.formats.join.joiner import Joiner, Recalled, Tally, each_reading, lateness_in
from service.formats.join.lane import Reading
from service.formats.join.outset import Outset
from service.formats.readings import Readings
from service.problems import ProblemError
from service.store.changes import NewEvent
from service.store.event_fields import iso_time
from service.store.warnings import stream_warning
from service.streams.loaded import Fed, LoadedStream, Outcome
from service.streams.reading_names import name_readings
from service.streams.repeats import recall

# Sparse readings make far more values than they are. The rest close in the steps that follow.
_VALUES_A_STEP = 2**20
_BYTES_A_READING = 160
_NAMES_NOTED = 12
_LOSSES = {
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


def take_readings(stream: LoadedStream, readings: Readings, request: str | None = None) -> Outcome:
    """Join these, which may be none, and feed the rows that close to the detector."""
    step = _Step(stream, readings.from_feed)
    named = step.admit(readings)
    try:
        return step.run(named, request)
    except ProblemError:
        stream.diverged = True
        raise


class _Step:
    def __init__(self, stream: LoadedStream, from_feed: bool) -> None:
        self._from_feed = from_feed
        self._stream, self._config = stream, stream.resources.config
        self._now, self._since = time.time_ns(), stream.resources.started
        self._settings = stream.detector.settings
        self._joining = stream.joining
        self._events: list[NewEvent] = []
        self._notes: list[str] = []
        self._reshaped = stream.revision is None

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
        named = zip(naming.channels, readings.paths, strict=True) if readings.units else ()
        units = {name: readings.units[p] for name, p in named if name and p in readings.units}
        self._reshaped |= stream.profile.note_stated(units, readings.vocabulary)
        self._warn("unknown_channels", naming.strangers)
        self._warn("too_many_channels", sorted(surplus))
        for code, message in readings.warnings.items():
            if joining.due_a_warning(code, [""], self._now):
                self._events.append(stream_warning(code, message, stream.next_offset, self._now))
        if stream.turns.do_senders_take_turns(readings.senders):
            self._warn("sensors_merged", list(filter(None, naming.channels)))
        if naming.sources:
            joining.sources |= naming.sources
            joining.note_reshaped()
        self._notes += [
            f"took {source!r} as the channel {channel!r}"
            for channel, source in naming.sources.items()
            if source != channel
        ][:_NAMES_NOTED]
        return each_reading(readings, naming.channels, self._now)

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

    def run(self, readings: list[Reading], request: str | None) -> Outcome:
        stream, joining = self._stream, self._joining
        recalled: Recalled = {}
        if isinstance(joiner := joining.stage, Joiner):
            if newcomers := sorted({each.channel for each in readings} - joiner.lanes.keys()):
                self._welcome(newcomers)
                readings = [each for each in readings if each.channel in joiner.lanes]
            recalled = recall(stream, joiner, readings)
        tally = joining.add(readings, self._now, recalled)
        if isinstance(joining.stage, Outset):
            self._settle(joining.stage, tally)
        fed, first = Fed([], [], False), stream.next_offset
        if isinstance(joiner := joining.stage, Joiner):
            fed = self._close_rows(joiner, len(readings))
            if joining.due != self._now and self._turn_back(joiner, tally):
                more = self._close_rows(joiner, len(joiner))
                fed = Fed(fed.events + more.events, fed.rows + more.rows, True)
        for verdict, code in _LOSSES.items():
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
            "rows": stream.next_offset - first,
        }
        whole = Fed(self._events + fed.events, fed.rows, fed.checkpoint or self._reshaped)
        return stream.reply_to(whole, reply, self._notes, request)

    def _welcome(self, newcomers: list[str]) -> None:
        try:
            self._reshape(channels=(*self._known_names(), *newcomers))
        except ProblemError as problem:
            if not self._from_feed or problem.retry_after:
                raise
            self._warn("too_many_channels", newcomers, f": {problem}")
        else:
            self._warn("channel_added", newcomers)

    def _turn_back(self, joiner: Joiner, tally: Tally) -> bool:
        """Follow the sensors, if most of their clocks have gone back."""
        stream, last = self._stream, self._stream.activity.last_time
        if (again := joiner.turn_back(self._now, self._since)) is None:
            return False
        # Of this step's readings, those that were overdue have now been taken after all.
        for verdict, name in list(tally):
            if verdict in ("late", "repeated") and (room := again["accepted", name]):
                tally["accepted", name] += (taken := min(tally[verdict, name], room))
                tally[verdict, name] -= taken
        tally += Tally({key: count for key, count in again.items() if key[0] == "wild"})
        first = min((lane.oldest for lane in joiner.lanes.values() if lane), default=NO_TIME)
        stream.profile.note_setback(stream.next_offset, first - round(1e9 / joiner.rate))
        self._joining.note_reshaped()
        message = (
            f"most sensors' times have gone back from {iso_time(last)}, and the stream follows "
            "them; if their clocks are on local time, send UTC or give time_zone"
        )
        self._notes.append(message)
        self._events.append(
            stream_warning("clock_set_back", message, stream.next_offset, self._now)
        )
        return True

    def _reshape(self, **found: object) -> None:
        self._events += self._stream.adopt_findings(found)
        self._reshaped = True

    def _rate_once_settled(self, outset: Outset) -> float | None:
        """The sample rate, once that and the channels are known. Otherwise sets the deadline."""
        settings, joining, now = self._settings, self._joining, self._now
        rate, lateness = settings.sample_rate, lateness_in(settings.max_lateness)
        all_heard = bool(self._known_names()) or len(outset.names) == settings.channel_count
        all_heard |= len(outset) > self._config.max_waiting

        def heard_at() -> int:
            return 0 if all_heard else outset.all_heard_at(rate, lateness, self._since)

        joining.due = None
        if not len(outset):
            return None
        if rate is None and heard_at() <= now:
            rate, joining.due = outset.rate(now, lateness)
        if heard_at() > now:
            rate, joining.due = None, heard_at()
        if rate is None:
            lacking = ["channels"] * (not all_heard) + ["sample_rate"] * (not settings.sample_rate)
            self._notes.append(f"the readings wait until they show the {' and '.join(lacking)}")
        return rate

    def _settle(self, outset: Outset, tally: Tally) -> None:
        """Begin to join, if that can be done yet."""
        stream, settings, joining, now = self._stream, self._settings, self._joining, self._now
        if (rate := self._rate_once_settled(outset)) is None:
            return
        found: dict[str, object] = {} if settings.sample_rate else {"sample_rate": rate}
        known = self._known_names()
        if not self._is_listed and (new := [name for name in outset.names if name not in known]):
            found["channels"] = (*known, *new)
        try:
            if found:
                self._reshape(**found)
        except ProblemError as problem:  # the settings may name a sensor that is yet to be heard
            self._warn("readings_held", list(outset.names), f": {problem}")
            return
        if not settings.sample_rate:
            message = f"took sample_rate to be {rate:g} Hz, as the readings' times suggest"
            self._notes.append(message)
            self._events.append(stream_warning("rate_inferred", message, stream.next_offset, now))
        activity, lateness = stream.activity, lateness_in(settings.max_lateness)
        floor = activity.last_time + 1 if activity.clock and activity.last_time else NO_TIME
        joiner = joining.stage = Joiner(stream.detector.channel_names or (), rate, lateness, floor)
        again = joiner.add([each for each in outset.readings if each.channel in joiner.lanes], now)
        for (verdict, name), count in again.items():
            if verdict in _LOSSES:  # as those from before the rows that the stream had already
                tally[verdict, name] += count
                tally["accepted", name] = max(tally["accepted", name] - count, 0)
                joining.late += count * (verdict == "late")
        joiner.in_step_from = max(joiner.in_step_from, outset.in_step_from(joiner.lateness))
        joining.note_reshaped()

    def _close_rows(self, joiner: Joiner, arrived: int) -> Fed:
        most = max(_VALUES_A_STEP, 4 * arrived) // len(joiner.lanes) + 1
        self._warn("clock_ahead", joiner.expire(self._now, self._since))
        batch = joiner.close(most)
        if len(batch) < most and len(joiner) > (limit := self._config.max_waiting):
            batch = join_batches([batch, joiner.close(most - len(batch), waiting=limit)])
            slowest = min(joiner.lanes, key=lambda name: joiner.lanes[name].newest)
            self._warn("rows_closed_early", [slowest])
        if outrun := joiner.drop_outrun():
            self._warn("wild_timestamps", outrun)
            self._joining.note_reshaped()
        self._joining.note_rows(len(batch))
        due = joiner.deadline(self._now, self._since)
        self._joining.due = self._now if len(batch) == most else due
        return self._stream.feed_rows(batch) if len(batch) else Fed([], [], False)

    def _warn(self, code: str, names: list[str], cause: str = "") -> None:
        """In the reply each time, and as an event once in a while."""
        if names:
            self._notes.append(_WARNINGS[code].format(listed(names)) + cause)
        if due := self._joining.due_a_warning(code, names, self._now):
            text, index = _WARNINGS[code].format(listed(due)) + cause, self._stream.next_offset
            self._events.append(stream_warning(code, text, index, self._now, due))
