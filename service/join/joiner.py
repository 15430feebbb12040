"""Turns readings into rows, each as soon as it is complete or has waited long enough.

It reads no clock. Every time, the data's or the server's, is given in nanoseconds since 1970.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from operator import itemgetter
from statistics import median_low
from typing import Any, Self

from detector_core.inputs.timestamps import NO_TIME
from detector_core.settings import parse_duration
from service.join.grid import Grid
from service.join.lane import ROWS_OF_PROOF, Lane, Reading, as_number, verdict_on_repeat
from service.join.rows import Rows
from service.join.setback import Novelty, Setback

LEAST_LATENESS = 5 * 10**9
_LATENESS_PERIODS = 3
# A clock that is further than this ahead of the server's is wrong.
CLOCK_ERROR = 600 * 10**9
# Fewer readings than this are admitted faster one by one.
_MANY = 64
_TIME, _VALUE, _ARRIVAL, _IN_ORDER = itemgetter(0), itemgetter(2), itemgetter(3), itemgetter(0, 1)
_SAVED = ("reach", "reached_at", "due", "in_step_from", "disordered", "_latest", "_lull")

# How many readings of each channel were accepted, repeated, conflicting, late or wild.
Tally = Counter[tuple[str, str]]
# By time and channel, what the stream's stored rows say of readings whose rows have closed.
Recalled = Mapping[tuple[int, str], Novelty]


def lateness_in(duration: str | None) -> int | None:
    """The setting `max_lateness` in nanoseconds."""
    return None if duration is None else round(parse_duration(duration) * 1e9)


def default_lateness(rate: float | None) -> int:
    return max(LEAST_LATENESS, round(_LATENESS_PERIODS * 1e9 / rate) if rate else 0)


class Joiner:
    """`floor` is the time before which readings are late from the start."""

    def __init__(
        self, names: Iterable[str], rate: float, lateness: int | None = None, floor: int = NO_TIME
    ) -> None:
        self.rate = rate
        self.lateness = default_lateness(rate) if lateness is None else lateness
        self._begin(names, floor)

    def _begin(self, names: Iterable[str], floor: int) -> None:
        self._grid = Grid(1e9 / self.rate, floor)
        self.lanes = {name: Lane(self._grid.period) for name in names}
        # Readings beyond a jump in time that nothing bears out yet.
        self._strays: list[Reading] = []
        self.setback = Setback()
        # The latest time that is believed, and when it came.
        self.reach, self.reached_at = NO_TIME, 0
        self.due = NO_TIME  # rows up to this time wait no longer
        self.in_step_from, self.disordered = 0, False
        self._latest = NO_TIME
        self._lull = 0  # the usual leap, where sensors that report on change make many

    def __len__(self) -> int:
        """How many readings wait."""
        return sum(map(len, self.lanes.values())) + len(self._strays)

    def retune(self, former: dict[str, str | None], rate: float, lateness: int | None) -> None:
        """Have these channels, each with the readings of the one that was called so before."""
        self.lateness = default_lateness(rate) if lateness is None else lateness
        kept = {name: self.lanes.get(was or "") for name, was in former.items()}
        self.lanes = {
            name: Lane(self._grid.period) if lane is None else lane for name, lane in kept.items()
        }
        self._strays = [each for each in self._strays if each.channel in self.lanes]
        self.setback.forget(self.lanes, self._leap)
        if rate != self.rate:
            self._grid.lift()
            self.rate, self._grid.period = rate, 1e9 / rate
            for lane in self.lanes.values():
                lane.period = self._grid.period
                lane.judge_rhythm()

    def add(
        self,
        readings: list[Reading],
        now: int,
        recalled: Recalled | None = None,
        *,
        trusted: bool = False,
    ) -> Tally:
        """Take readings in any order. `trusted` ones are believed, whatever their times."""
        tally = Tally()
        if readings and not self._grid.anchored:
            self.disordered |= min(readings).time < self._latest
            self._latest = max(self._latest, max(readings).time)
        before = self.reach
        held = {(each.time, each.channel): each.value for each in self._strays}
        for each in readings if held else ():
            if (value := held.get((each.time, each.channel))) is not None:
                tally[verdict_on_repeat(value, each.value), each.channel] += 1
        waiting = self._strays + ([r for r in readings if r[:2] not in held] if held else readings)
        waiting.sort(key=_IN_ORDER)  # of two values for one time, the first stays first
        runs, self._strays = [waiting] if trusted else list(self._runs(waiting)), []
        if len(runs) > ROWS_OF_PROOF:
            self._lull = min(median_low(b[0].time - a[-1].time for a, b in pairwise(runs)), 2**58)
        for place, run in enumerate(runs):
            if trusted or len(runs) - place > ROWS_OF_PROOF or self._is_credible(run, now):
                self._admit(run, before, tally, recalled or {})
            else:
                self._strays += run
                tally.update(("accepted", each.channel) for each in run)
        if held:  # they were counted when they came
            tally -= Tally(("accepted", channel) for _, channel in held)
        self._drop_wild(now, tally)
        self.setback.forget(self.lanes, self._leap)
        return tally

    @property
    def _leap(self) -> int:
        """The longest step forward that needs no proof."""
        return max(self.lateness, round(4 * self._grid.period))

    def _runs(self, readings: list[Reading]) -> Iterator[list[Reading]]:
        times, leap = list(map(_TIME, readings)), self._leap
        leaps = [place for place in range(1, len(times)) if times[place] - times[place - 1] > leap]
        for start, stop in pairwise([0, *leaps, len(times)] if times else []):
            yield readings[start:stop]

    def _is_credible(self, run: list[Reading], now: int) -> bool:
        """One wild timestamp must not take the stream with it."""
        first, begun = run[0], self.reach != NO_TIME
        passed = max(first.arrival - self.reached_at, ROWS_OF_PROOF * self._lull, 0)
        if begun and first.time <= self.reach + self._leap + passed:
            oldest = min((lane.oldest for lane in self.lanes.values() if lane), default=self.reach)
            if self._grid.anchored or run[-1].time >= oldest - self._leap:
                return True
        counts = Counter(channel for _, channel in {each[:2] for each in run})
        rows = max(counts.values())
        if rows >= ROWS_OF_PROOF or (2 * len(counts) > len(self.lanes) and rows > begun):
            return True
        waited = now - max(each.arrival for each in run) >= self.lateness
        return waited and (rows >= 3 or not (begun or first.time > now + CLOCK_ERROR))

    def _admit(self, run: list[Reading], reach: int, tally: Tally, recalled: Recalled) -> None:
        closed_until, behind = self._grid.closed_until, reach - self.lateness - self._grid.period
        far_back, set_back = closed_until - self._leap, list[tuple[Reading, Novelty]]()
        if len(run) >= _MANY and not recalled and len(set(map(_ARRIVAL, run))) == 1:
            run = self._admit_middles(run, tally)
        for each in run:
            time, channel, value, arrival = each
            lane, novelty = self.lanes[channel], recalled.get(each[:2]) if recalled else None
            if time < far_back:
                set_back.append((each, novelty or ("new" if lane.lacks(time) else "unknown")))
            elif novelty != "same":
                lane.trailed = max(lane.trailed, arrival)
            if novelty:
                tally["late" if novelty == "new" else "repeated", channel] += 1
                continue
            verdict = lane.add(time, value, closed_until)
            tally[verdict, channel] += 1
            if verdict != "accepted":
                continue
            marks = lane.marks
            lane.heard = arrival if arrival > lane.heard else lane.heard
            if not marks or time > marks[-1][1]:
                if marks and marks[-1][0] >= arrival:
                    marks.pop()
                marks.append((arrival, time))
            if time > self.reach:
                self.reach, self.reached_at = time, arrival
            elif time < behind:
                self.in_step_from = arrival + self.lateness
        self.setback.keep(set_back, len(self.lanes))

    def _admit_middles(self, run: list[Reading], tally: Tally) -> list[Reading]:
        """Of a sensor's new readings that came together, only the first and the last tell anything.

        Returns the readings that are left.
        """
        by_channel, left = defaultdict[str, list[Reading]](list), []
        for each in run:
            by_channel[each[1]].append(each)
        closed_until = self._grid.closed_until
        for channel, own in by_channel.items():
            lane, times = self.lanes[channel], list(map(_TIME, own))
            is_new = times[0] > max(lane.newest, closed_until + max(round(lane.phase), 0))
            if is_new and len(set(times)) == len(times) > 2:
                lane.extend(times[1:-1], list(map(_VALUE, own[1:-1])))
                tally["accepted", channel] += len(own) - 2
                del own[1:-1]
            left += own
        return sorted(left, key=_IN_ORDER)

    def _drop_wild(self, now: int, tally: Tally) -> None:
        """A stray is wild once its own sensor has gone on in the stream's time."""
        strays, self._strays = self._strays, []
        for each in strays:
            if (
                now - each.arrival >= self.lateness
                and self.lanes[each.channel].heard >= each.arrival
            ):
                tally["wild", each.channel] += 1
            else:
                self._strays.append(each)

    def _turns_back_at(self, since: int) -> int | None:
        at = self.setback.followed_from(self.lanes, self._grid.closed_until, self._leap)
        return None if at is None else max(at, since + self._leap)

    def turn_back(self, now: int, since: int = 0) -> Tally | None:
        """Begin again from the earlier times that most sensors now send, if they do.

        The tally has the readings that were kept of those, and the waiting ones as wild.
        """
        if (at := self._turns_back_at(since)) is None or now < at:
            return None
        left = {name for name, lane in self.lanes.items() if lane} | {r[1] for r in self._strays}
        kept = self.setback.since_the_step()
        self._begin(list(self.lanes), NO_TIME)
        return self.add(kept, now) + Tally(("wild", name) for name in left)

    def expire(self, now: int, since: int = 0) -> list[str]:
        """Stop waiting where `lateness` has passed. Nothing could arrive before `since`.

        Returns the channels whose clocks have shown themselves to be ahead.
        """
        lanes, closed_until, ahead = self.lanes.values(), self._grid.closed_until, set[str]()
        for name, lane in self.lanes.items():
            marks = lane.marks
            while marks and (
                marks[0][1] < closed_until or now - max(marks[0][0], since) >= self.lateness
            ):
                arrival, time = marks.popleft()
                if time - lane.phase > max(self.due, closed_until):
                    self.due = max(self.due, due := self._overdue(lane, arrival, time, now))
                    ahead |= {name} if due < time - self._leap else set()
        # While sensors catch up one after another, their times say nothing of how long rows wait.
        if now >= self.in_step_from:
            most = sorted(lane.newest for lane in lanes)[(len(lanes) - 1) // 2]
            self.due = max(self.due, most - self.lateness - round(self._grid.period))
        return sorted(ahead)

    def drop_outrun(self) -> list[str]:
        """After `close`. Returns the channels whose waiting readings have proved wild."""
        names = [
            name for name, lane in self.lanes.items() if lane.drop_outrun(self.due, self._leap)
        ]
        if names:
            self.reach = max(lane.newest for lane in self.lanes.values())
        return names

    def _overdue(self, lane: Lane, arrival: int, time: int, now: int) -> int:
        """The time up to which a reading that has waited closes rows. A fast clock closes none."""
        far, lanes = time - self._leap, self.lanes.values()
        since = [each.newest for each in lanes if each.trailed > arrival and each is not lane]
        is_alone = 2 * sum(each.newest >= far for each in lanes) <= len(lanes)
        runs_ahead = lane.runs_ahead or any(newest < far for newest in since)
        lane.runs_ahead = runs_ahead and is_alone and time > now
        if 2 * sum(newest < time - self._grid.period / 2 for newest in since) > len(lanes):
            if not lane.marks and any(newest >= far - self._leap for newest in since):
                lane.marks.append((now, time))  # in case they fall silent
            return NO_TIME
        return now - self.lateness if lane.runs_ahead else time - round(lane.phase)

    def deadline(self, now: int, since: int = 0) -> int | None:
        """When `expire` and `close` will next have something to do, if nothing comes."""
        arrivals = [max(lane.marks[0][0], since) for lane in self.lanes.values() if lane.marks]
        arrivals += [each.arrival for each in self._strays if each.arrival + self.lateness > now]
        moments = [min(arrivals) + self.lateness if arrivals else None, self._turns_back_at(since)]
        return min(filter(None, moments), default=None)

    def close(self, most: int, *, before: int = NO_TIME, waiting: int | None = None) -> Rows:
        """At most so many rows that are complete or overdue.

        Those that end `before` a time count as overdue, as do all while over so many are `waiting`.
        """
        grid, lanes = self._grid, list(self.lanes.values())
        due, half = max(self.due, before - round(grid.period)), round(grid.period / 2)
        times: list[int] = []
        rows: list[Sequence[float]] = []
        while len(rows) < most and any(lanes):
            forced = waiting is not None and len(self) > waiting
            # Out of order, the first readings to come may be those of two rows.
            doubtful = not grid.anchored and not grid.lay(lanes) and self.disordered
            doubtful = doubtful and min(map(len, lanes)) < ROWS_OF_PROOF
            if grid.is_gap(lanes):
                if (
                    not forced
                    and min(lane.oldest - lane.phase for lane in lanes if lane) > due + half
                ):
                    break
                grid.jump(lanes)
            elif not forced and grid.time - half > due:
                end = grid.end
                if doubtful or not all(lane.is_ready(end) for lane in lanes):
                    break
            times.append(grid.time)
            rows.append(grid.take(lanes))
            even_times, even_rows = grid.take_even(lanes, most - len(rows))
            times += even_times
            rows += even_rows
        return Rows.of(rows, self.lanes, times)

    def state(self) -> dict[str, Any]:
        return {
            "rate": self.rate,
            "lateness": self.lateness,
            "grid": self._grid.state(),
            "lanes": [(name, lane.state()) for name, lane in self.lanes.items()],
            "strays": list(map(tuple, self._strays)),
            "setback": [(tuple(each), novelty) for each, novelty in self.setback.entries],
            **{name: getattr(self, name) for name in _SAVED},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        joiner = cls((), state["rate"], state["lateness"])
        joiner._grid.load(state["grid"])
        period = joiner._grid.period
        joiner.lanes = {name: Lane.from_state(lane, period) for name, lane in state["lanes"]}
        joiner._strays = saved_readings(state["strays"])
        kept = state.get("setback", ())
        readings = saved_readings(each for each, _ in kept)
        joiner.setback.keep(zip(readings, (n for _, n in kept), strict=True), len(joiner.lanes))
        for name in _SAVED:
            setattr(joiner, name, state[name])
        return joiner


def saved_readings(saved: Iterable[Sequence[Any]]) -> list[Reading]:
    return [Reading(time, name, as_number(value), arrival) for time, name, value, arrival in saved]
