"""One step of a stream that takes separate readings: some arrive, or some have waited enough."""

from detector_core.inputs.timestamps import NO_TIME
from service.formats.batch import Batch, join_batches
from service.formats.readings import Readings
from service.join.hold import Hold
from service.join.joiner import Joiner, Recalled, Tally, lateness_in
from service.join.lane import Reading
from service.join.outset import Outset
from service.problems import ProblemError
from service.streams.hold_step import HoldStep
from service.streams.loaded import Fed, LoadedStream, Outcome
from service.streams.reading_step import LOSSES, VALUES_A_STEP, ReadingStep
from service.streams.repeats import recall


def take_readings(stream: LoadedStream, readings: Readings, request: str | None = None) -> Outcome:
    """Join these, which may be none, and feed the rows that close to the detector."""
    is_held = readings.held_until is not None or (
        not len(readings) and isinstance(stream.joining.stage, Hold)
    )
    step = HoldStep(stream, readings) if is_held else _JoinStep(stream, readings.from_feed)
    named = step.admit(readings)
    try:
        return step.run(named, request)
    except ProblemError:
        stream.diverged = True
        raise


class _JoinStep(ReadingStep):
    def run(self, readings: list[Reading], request: str | None) -> Outcome:
        stream, joining = self._stream, self._joining
        recalled: Recalled = {}
        parts: list[Fed] = []
        if isinstance(joining.stage, Hold):
            parts.append(self._closed_whole(joining.stage))
            joining.stage = Outset()
        if isinstance(joiner := joining.stage, Joiner):
            if newcomers := sorted({each.channel for each in readings} - joiner.lanes.keys()):
                self._welcome(newcomers)
                readings = [each for each in readings if each.channel in joiner.lanes]
            recalled = recall(stream, joiner, readings)
        tally = joining.add(readings, self._now, recalled)
        if isinstance(joining.stage, Outset):
            self._settle(joining.stage, tally)
        if isinstance(joiner := joining.stage, Joiner):
            parts.append(self._close_rows(joiner, len(readings)))
            if joining.due != self._now and self._turn_back(joiner, tally):
                parts.append(self._close_rows(joiner, len(joiner)))
        return self._reply(tally, parts, request)

    def _turn_back(self, joiner: Joiner, tally: Tally) -> bool:
        """Follow the sensors, if most of their clocks have gone back."""
        if (again := joiner.turn_back(self._now, self._since)) is None:
            return False
        # Of this step's readings, those that were overdue have now been taken after all.
        for verdict, name in list(tally):
            if verdict in ("late", "repeated") and (room := again["accepted", name]):
                tally["accepted", name] += (taken := min(tally[verdict, name], room))
                tally[verdict, name] -= taken
        tally += Tally({key: count for key, count in again.items() if key[0] == "wild"})
        first = min((lane.oldest for lane in joiner.lanes.values() if lane), default=NO_TIME)
        self._note_setback(first - round(1e9 / joiner.rate))
        return True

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
        try:
            self._take_on(rate, outset.names)
        except ProblemError as problem:  # the settings may name a sensor that is yet to be heard
            self._warn("readings_held", list(outset.names), f": {problem}")
            return
        if not settings.sample_rate:
            message = f"took sample_rate to be {rate:g} Hz, as the readings' times suggest"
            self._tell("rate_inferred", message)
        lateness, floor = lateness_in(settings.max_lateness), self._floor
        joiner = joining.stage = Joiner(stream.detector.channel_names or (), rate, lateness, floor)
        again = joiner.add([each for each in outset.readings if each.channel in joiner.lanes], now)
        for (verdict, name), count in again.items():
            if verdict in LOSSES:  # as those from before the rows that the stream had already
                tally[verdict, name] += count
                tally["accepted", name] = max(tally["accepted", name] - count, 0)
                joining.late += count * (verdict == "late")
        joiner.in_step_from = max(joiner.in_step_from, outset.in_step_from(joiner.lateness))
        joining.note_reshaped()

    def _close_rows(self, joiner: Joiner, arrived: int) -> Fed:
        most = max(VALUES_A_STEP, 4 * arrived) // len(joiner.lanes) + 1
        self._warn("clock_ahead", joiner.expire(self._now, self._since))
        batch = Batch.of(joiner.close(most))
        if len(batch) < most and len(joiner) > (limit := self._config.max_waiting):
            forced = joiner.close(most - len(batch), waiting=limit)
            batch = join_batches([batch, Batch.of(forced)])
            slowest = min(joiner.lanes, key=lambda name: joiner.lanes[name].newest)
            self._warn("rows_closed_early", [slowest])
        if outrun := joiner.drop_outrun():
            self._warn("wild_timestamps", outrun)
            self._joining.note_reshaped()
        self._joining.note_rows(len(batch))
        due = joiner.deadline(self._now, self._since)
        self._joining.due = self._now if len(batch) == most else due
        return self._feed(batch)
