"""One step of a stream whose source reports on change."""

import math

from detector_core.inputs.timestamps import NO_TIME
from service.formats.batch import Batch
from service.formats.readings import Readings
from service.join.hold import LOST, USUAL_RATE, Hold
from service.join.joiner import Joiner, Tally, lateness_in
from service.join.lane import Reading
from service.join.outset import Outset
from service.streams.loaded import Fed, LoadedStream, Outcome
from service.streams.reading_step import VALUES_A_STEP, ReadingStep


class HoldStep(ReadingStep):
    def __init__(self, stream: LoadedStream, readings: Readings) -> None:
        super().__init__(stream, readings.from_feed)
        self._is_delivery = readings.held_until is not None
        self._until = NO_TIME if readings.held_until is None else readings.held_until

    def run(self, readings: list[Reading], request: str | None) -> Outcome:
        joining, now, parts = self._joining, self._now, list[Fed]()
        if not (self._offered or self._known_names()):
            return self._reply(Tally(), parts, request)
        if isinstance(hold := joining.stage, Joiner):
            parts.append(self._closed_whole(hold))
        elif isinstance(hold, Outset):
            readings = hold.readings + readings
        if not isinstance(hold, Hold):
            hold = self._begin()
        elif newcomers := [name for name in self._offered if name not in hold.lanes]:
            self._welcome(newcomers)
        readings = [each for each in readings if each.channel in hold.lanes]
        readings += [Reading(NO_TIME, name, LOST, now) for name in self._dropped(hold)]
        until = self._until
        if len(hold) + len(readings) > self._config.max_waiting:
            until = max([hold.newest, *(each.time for each in readings)]) + hold.lateness
        tally = joining.add(hold.with_losses_timed(readings), now, {}, until)
        if hold.turn_back(now):
            self._note_setback(hold.floor)
        most = VALUES_A_STEP // len(hold.lanes) + 1
        rows = hold.close(most)
        joining.note_rows(len(rows))
        joining.due = now if len(rows) == most else None
        return self._reply(tally, [*parts, self._feed(Batch.of(rows))], request)

    def _dropped(self, hold: Hold) -> list[str]:
        """The channels that still hold a value, though the source no longer has them."""
        gone = hold.lanes.keys() - self._offered if self._is_delivery else ()
        held = ((name, hold.lanes[name]) for name in gone)
        return [name for name, c in held if c.newest == c.taken and not math.isnan(c.value)]

    def _begin(self) -> Hold:
        settings = self._settings
        self._take_on(rate := settings.sample_rate or USUAL_RATE, self._offered)
        if not settings.sample_rate:
            self._tell("rate_inferred", "took sample_rate to be 1 Hz, since changes show none")
        names = self._stream.detector.channel_names or ()
        hold = Hold(names, rate, lateness_in(settings.max_lateness), self._floor)
        self._joining.stage = hold
        self._joining.note_reshaped()
        return hold
