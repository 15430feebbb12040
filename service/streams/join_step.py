"""One step of a stream that takes separate readings: some arrive, or some have waited enough."""

import time
from collections import Counter

from detector_core.inputs.timestamps import NO_TIME
from service.formats.batch import join_batches
from service.formats.errors import listed
from service.formats.join.joiner import Joiner, Reading, Tally, each_reading, lateness_in
from service.formats.join.outset import Outset
from service.formats.readings import Readings
from service.problems import ProblemError
from service.store.changes import NewEvent
from service.streams.loaded import Fed, LoadedStream, Outcome
from service.streams.reading_names import name_readings
from service.streams.stamping import stream_warning

# Sparse readings make far more values than they are. The rest close in the steps that follow.
_VALUES_A_STEP = 2**20
_BYTES_A_READING = 160
_LOSSES = {
    "late": (
        "late_readings",
        "readings of {} came after their rows had closed, and are not in them; check the "
        "sensor's clock, or raise max_lateness",
    ),
    "wild": (
        "wild_timestamps",
        "readings of {} were left out, since their times are far from the stream's; check the "
        "sensor's clock",
    ),
    "conflicting": (
        "conflicting_readings",
        "{} sent two values for one time, and the first stands; give the times more digits, or "
        "each sensor a name of its own",
    ),
}


def take_readings(stream: LoadedStream, readings: Readings, request: str | None = None) -> Outcome:
    """Join these, which may be none, and feed the rows that close to the detector."""
    step = _Step(stream)
    named = step.admit(readings)
    try:
        return step.run(named, request)
    except ProblemError:
        stream.diverged = True
        raise


class _Step:
    def __init__(self, stream: LoadedStream) -> None:
        self._stream, self._config = stream, stream.resources.config
        self._now, self._since = time.time_ns(), stream.resources.started
        self._settings = stream.detector.settings
        self._joining = stream.joining
        self._events: list[NewEvent] = []
        self._notes: list[str] = []
        self._reshaped = stream.revision is None

    def admit(self, readings: Readings) -> list[Reading]:
        """Under their channels' names. Raises before anything has changed."""
        stream, joining, stage = self._stream, self._joining, self._joining.stage
        known = self._known_names()
        if stream.next_offset and not isinstance(self._settings.channels, tuple):
            known = stream.detector.channel_names or ()  # rows have come, and only numbered them
        is_listed = bool(known) and (stream.lists_channels or known != self._known_names())
        naming = name_readings(readings, known, joining.sources, stream.removed, listed=is_listed)
        if naming.strangers and not readings.from_feed:
            raise ProblemError(
                "invalid_samples",
                f"expected the channels {listed(list(known))}, got {listed(naming.strangers)}; "
                "rename those, leave them out with exclude, or PATCH the stream's channels",
                {"reason": "unknown_channel"},
            )
        width = len(
            {*known, *(stage.names if isinstance(stage, Outset) else ()), *naming.channels} - {None}
        )
        if width > (most := self._config.max_channels) and width > len(known):
            raise ProblemError(
                "over_limit",
                f"expected at most {most} channels, got {width} (the server's max_channels)",
            )
        waiting = len(stage) + len(readings)
        if len(readings) and len(stage) > self._config.max_waiting:
            raise ProblemError(
                "overloaded",
                "the stream's waiting readings fill the server's max_waiting; try again",
            )
        stream.resources.budget.reserve_for_readings(stream.name, waiting * _BYTES_A_READING)
        message = "readings of {} are left out, since the stream's channels do not list that"
        self._warn("unknown_channels", message, naming.strangers)
        if stream.turns.do_senders_take_turns(readings.senders):
            message = (
                "{} may hold several sensors' readings, since a field that was left out keeps "
                "changing; name that in channel_column"
            )
            self._warn("sensors_merged", message, list(filter(None, naming.channels)))
        if naming.sources:
            joining.sources |= naming.sources
            joining.note_reshaped()
        self._notes += [
            f"took {source!r} as the channel {channel!r}"
            for channel, source in naming.sources.items()
            if source != channel
        ][:12]
        return each_reading(readings, naming.channels, self._now)

    def _known_names(self) -> tuple[str, ...]:
        names = self._stream.detector.settings.channels
        return names if isinstance(names, tuple) else ()

    def run(self, readings: list[Reading], request: str | None) -> Outcome:
        stream, joining = self._stream, self._joining
        if isinstance(joining.stage, Joiner):
            self._welcome(sorted({each.channel for each in readings} - joining.stage.lanes.keys()))
        tally = joining.add(readings, self._now)
        if isinstance(joining.stage, Outset):
            self._settle(joining.stage, tally)
        fed, first = Fed([], [], False), stream.next_offset
        if isinstance(joiner := joining.stage, Joiner):
            fed = self._close_rows(joiner, len(readings))
        for verdict, (code, message) in _LOSSES.items():
            self._warn(code, message, sorted(name for kind, name in tally if kind == verdict))
        counts = Counter[str]()
        for (verdict, _), count in tally.items():
            counts[verdict] += count
        if counts["accepted"]:
            stream.postpone_silence(self._now)
        stream.resources.budget.reserve_for_readings(
            stream.name, len(joining.stage) * _BYTES_A_READING
        )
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
        if newcomers:
            self._reshape(channels=(*self._known_names(), *newcomers))
            self._warn("channel_added", "{} has begun to report, and is being learned", newcomers)

    def _reshape(self, **found: object) -> None:
        self._events += self._stream.adopt_findings(found)
        self._reshaped = True

    def _settle(self, outset: Outset, tally: Tally) -> None:
        """Begin to join, once the channels and the sample rate are known."""
        stream, settings, joining, now = self._stream, self._settings, self._joining, self._now
        names = stream.detector.channel_names if stream.next_offset else self._known_names()
        rate, lateness = settings.sample_rate, lateness_in(settings.max_lateness)
        all_heard = bool(names) or len(outset.names) == settings.channel_count
        all_heard |= len(outset) > self._config.max_waiting

        def heard_at() -> int:
            return 0 if all_heard else outset.all_heard_at(rate, lateness, self._since)

        joining.due = None
        if rate is None and heard_at() <= now:
            rate, joining.due = outset.rate(now, lateness)
        if not len(outset):
            return
        if heard_at() > now or rate is None:
            joining.due = heard_at() if heard_at() > now else joining.due
            lacking = (
                "sample_rate"
                if all_heard
                else "channels"
                if settings.sample_rate
                else "channels and sample_rate"
            )
            self._notes.append(f"the readings wait until they show the stream's {lacking}")
            return
        found: dict[str, object] = {} if settings.sample_rate else {"sample_rate": rate}
        if not names or (not stream.lists_channels and self._known_names()):
            extra = [name for name in outset.names if name not in (names or ())]
            found |= {"channels": (*(names or ()), *extra)} if extra else {}
        try:
            if found:
                self._reshape(**found)
        except ProblemError as problem:  # the settings may name a sensor that is yet to be heard
            message = f"readings of {{}} wait, since the settings do not fit them: {problem}"
            self._warn("readings_held", message, list(outset.names))
            return
        if not settings.sample_rate:
            message = f"took sample_rate to be {rate:g} Hz, as the readings' times suggest"
            self._notes.append(message)
            self._events.append(stream_warning("rate_inferred", message, stream.next_offset, now))
        activity = stream.activity
        floor = activity.last_time + 1 if activity.clock and activity.last_time else NO_TIME
        joiner = joining.stage = Joiner(stream.detector.channel_names or (), rate, lateness, floor)
        again = joiner.add([each for each in outset.readings if each.channel in joiner.lanes], now)
        for (verdict, name), count in again.items():
            if verdict == "late":  # before the rows that the stream had already
                tally[verdict, name] += count
                tally["accepted", name] = max(tally["accepted", name] - count, 0)
                joining.late += count
            elif verdict == "wild":
                tally[verdict, name] += count
        joiner.in_step_from = max(joiner.in_step_from, outset.in_step_from(joiner.lateness))
        joining.note_reshaped()

    def _close_rows(self, joiner: Joiner, arrived: int) -> Fed:
        most = max(_VALUES_A_STEP, 4 * arrived) // len(joiner.lanes) + 1
        message = "the clock of {} is far ahead of the others', so its readings miss their rows"
        self._warn("clock_ahead", message, joiner.expire(self._now, self._since))
        batch = joiner.close(most)
        if len(batch) < most and len(joiner) > (limit := self._config.max_waiting):
            batch = join_batches([batch, joiner.close(most - len(batch), waiting=limit)])
            message = "rows close early without {}, since the server's max_waiting is reached"
            slowest = min(joiner.lanes, key=lambda name: joiner.lanes[name].newest)
            self._warn("rows_closed_early", message, [slowest])
        self._joining.note_rows(len(batch))
        self._joining.due = (
            self._now if len(batch) == most else joiner.deadline(self._now, self._since)
        )
        return self._stream.feed_rows(batch) if len(batch) else Fed([], [], False)

    def _warn(self, code: str, message: str, names: list[str]) -> None:
        """In the reply each time, and as an event once in a while. {} stands for the names."""
        if not names:
            return
        self._notes.append(message.replace("{}", listed(names), 1))
        if due := self._joining.due_a_warning(code, names, self._now):
            text = message.replace("{}", listed(due), 1)
            self._events.append(
                stream_warning(code, text, self._stream.next_offset, self._now, due)
            )
