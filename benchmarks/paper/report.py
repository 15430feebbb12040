"""What the experiments share: seeds, effort, the progress bar and the tables."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from rich.progress import Progress

Item = TypeVar("Item")


@dataclass
class Report:
    """One run of the command."""

    seed: int
    effort: float
    progress: Progress
    tables: list[str] = field(default_factory=list)

    def random(self, *case: object) -> np.random.Generator:
        """A generator for one case, whose numbers do not depend on what else is run."""
        return np.random.default_rng([self.seed, zlib.crc32(repr(case).encode())])

    def scaled(self, count: float, least: int = 20) -> int:
        """A number of runs or samples, scaled by the effort."""
        return max(least, round(count * self.effort))

    def each(self, title: str, items: Iterable[Item]) -> Iterator[Item]:
        """The items, with a progress bar."""
        yield from self.progress.track(list(items), description=title)

    def table(self, title: str, heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Add a Markdown table."""
        lines = [heading, ["---"] * len(heading), *rows]
        body = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        self.tables.append(f"### {title}\n\n{body}\n")


def short(number: float) -> str:
    """A round number such as 3e4."""
    return f"{number:.0e}".replace("e+0", "e").replace("e+", "e")
