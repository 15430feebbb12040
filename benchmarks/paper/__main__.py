"""Reproduce the paper's experiments, and check our design and the adaptive method.

The tables go to standard output as Markdown. Every ± is one standard error.
"""

import argparse
import math
from pathlib import Path

from rich.console import Console
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from benchmarks.paper import check_adaptive, check_design, figure, reproduce
from benchmarks.paper.report import Report

PARTS = ("paper", "extensions", "design", "adaptive", "speed")


def main(arguments: list[str] | None = None) -> None:
    """Run the chosen parts, and print their tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="parts to run")
    parser.add_argument("--seed", type=int, default=2018, help="default: %(default)s")
    parser.add_argument("--effort", type=float, default=1, help="4 halves the standard errors")
    parser.add_argument("--figure", type=Path, default=Path("build/paper.png"), help="%(default)s")
    options = parser.parse_args(arguments)
    if not 0 < options.effort < math.inf or options.seed < 0:
        parser.error("--effort must be above 0, and --seed at least 0")

    notes = Console(stderr=True)
    with Progress(console=notes, redirect_stdout=False) as progress, threadpool_limits(1):
        report = Report(options.seed, options.effort, progress)
        if "paper" in options.only:
            figure.draw(reproduce.compare_methods(report), options.figure)
            notes.print(f"Wrote {options.figure}", markup=False)
        if "extensions" in options.only:
            reproduce.switch_subspace(report)
            reproduce.emerge_plane(report)
        if "design" in options.only:
            check_design.check_design(report)
        if "adaptive" in options.only:
            check_adaptive.compare_delays(report)
            check_adaptive.check_false_alarms(report)
        if "speed" in options.only:
            check_adaptive.compare_speed(report)
            check_design.time_designs(report)
    print("\n".join(report.tables))


if __name__ == "__main__":
    main()
