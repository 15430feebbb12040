"""Readings from well before a stream's time, kept in case the sensors' clocks have gone back."""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Literal

from service.join.lane import ROWS_OF_PROOF, Lane, Reading

# What is known of such a reading: the stream lacks it, has it, or can no longer tell.
Novelty = Literal["new", "same", "unknown"]
_MOST_KEPT = 2**18
_WAITS_KEPT = 4


class Setback:
    """`wait` is how long a sensor may be silent in the stream's time before that counts."""

    def __init__(self) -> None:
        self._kept: dict[str, deque[tuple[Reading, Novelty]]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._kept.values()))

    @property
    def entries(self) -> list[tuple[Reading, Novelty]]:
        return [entry for kept in self._kept.values() for entry in kept]

    def since_the_step(self) -> list[Reading]:
        """Without the repeats that came before anything else did."""
        first = min(each.arrival for each, novelty in self.entries if novelty != "same")
        return [each for each, _ in self.entries if each.arrival >= first]

    def keep(self, entries: Iterable[tuple[Reading, Novelty]], width: int) -> None:
        for entry in entries:
            if (name := entry[0].channel) not in self._kept:
                self._kept[name] = deque(maxlen=max(_MOST_KEPT // width, ROWS_OF_PROOF))
            self._kept[name].append(entry)

    def forget(self, lanes: Mapping[str, Lane], wait: int) -> None:
        """What a sensor sent before it was last in step was merely late."""
        for name, kept in list(self._kept.items()):
            if name not in lanes or kept[-1][0].arrival < lanes[name].heard:
                del self._kept[name]
                continue
            newest = kept[-1][0]
            while kept[0][0].arrival < lanes[name].heard or (
                len(kept) > ROWS_OF_PROOF
                and (
                    kept[0][0].arrival < newest.arrival - _WAITS_KEPT * wait
                    or (kept[0][1] != "new" and kept[0][0].time < newest.time - _WAITS_KEPT * wait)
                )
            ):
                kept.popleft()

    def followed_from(self, lanes: Mapping[str, Lane], until: int, wait: int) -> int | None:
        """When most of the sensors will have sent nothing else for `wait`; None if they may not.

        A sensor that had stopped before the stream's rows reached `until` has no say.
        """
        steady = [name for name in self._kept if self._is_steady(name, lanes[name].heard, wait)]
        silent = sum(
            lane.newest >= until - wait - 2 * lane.interval
            for name, lane in lanes.items()
            if name not in steady
        )
        if len(steady) <= silent:
            return None
        if all(novelty == "same" for name in steady for _, novelty in self._kept[name]):
            return None
        return sorted(lanes[name].heard for name in steady)[(len(steady) + silent) // 2] + wait

    def _is_steady(self, name: str, heard: int, wait: int) -> bool:
        """Whether it keeps pace with the server's clock, or has much to tell that is new."""
        kept = self._kept[name]
        (first, _), (last, _) = kept[0], kept[-1]
        lasted = last.arrival - first.arrival
        # A clock that agrees with the server's needs less proof.
        enough = len(kept) >= 3 and (lasted >= wait or abs(last.arrival - last.time) < wait)
        if enough and lasted / 2 < last.time - first.time < 2 * lasted:
            return True
        # Counting stops early, since a sensor that stays behind is judged at every step.
        new = set[int]()
        for each, novelty in reversed(kept):
            if each.arrival <= heard or len(new) >= ROWS_OF_PROOF:
                break
            if novelty == "new":
                new.add(each.time)
        return len(new) >= ROWS_OF_PROOF
