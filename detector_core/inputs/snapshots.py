"""Tells a sensor that sends snapshots, such as a second in every ten minutes, from an outage."""

from dataclasses import dataclass

_SHORTEST = 256  # empirical, as is the next: rows
_ALIKE = 1.5


@dataclass
class Snapshots:
    """Lengths are in rows. It is saved by its fields."""

    began: int = 0  # the position of the run under way
    run: int = 0  # the one before, and the gap that followed it; zeros before any
    gap: int = 0
    duty: float = 1.0  # the share of the time that is sampled, once two gaps have been alike
    usual_gap: int = 0  # the last that was regular

    def is_regular(self, position: int, missed: int, *, expected: bool) -> bool:
        """Take note of a gap. Where `expected`, a first that outlasts its run is regular too."""
        run, self.began = position - self.began, position
        if run < _SHORTEST:
            return False
        is_first = not self.run
        is_alike = all(
            a < _ALIKE * b < _ALIKE**2 * a for a, b in ((run, self.run), (missed, self.gap))
        )
        share = run / (run + missed)
        is_usual = self.duty < 1 and share < _ALIKE * self.duty < _ALIKE**2 * share
        self.run, self.gap, self.duty = run, missed, share if is_alike else self.duty
        is_regular = is_alike or is_usual or (is_first and expected and missed >= run)
        self.usual_gap = missed if is_regular else self.usual_gap
        return is_regular
