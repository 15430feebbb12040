"""Halves and doubles each empirical constant, and prints the merit. It takes about half an hour.

Then each family is left out in turn, and scored with the variant that is best on the others.
"""

from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import numpy as np

from benchmarks.kernel_timing import print_table
from benchmarks.scorecard import labelled
from detector_core import compile_kernels, empirical

DEFAULTS = {name: value for name, value in vars(empirical).items() if name.isupper()}


def tallies(changes):
    """Of the plants, with these constants changed."""
    with patch.dict(vars(empirical), changes):
        find = labelled.our_episodes("subspace")
        return [labelled.tally(labelled.recordings(name), find) for name in labelled.PLANTS]


def _scaled(value, factor):
    return type(value)(value * factor)


def _cell(results):
    return f"{labelled.merit(results):.3f} ({sum(each.false_alarms for each in results)})"


def left_out(variants, results):
    merits = []
    for own, family in enumerate(labelled.PLANTS):
        if results[0][own].events:
            best = np.argmax([labelled.merit(each[:own] + each[own + 1 :]) for each in results])
            merits.append([labelled.merit_of(results[n][own]) for n in (0, best)])
            yield family, variants[best] or "as they are", *(f"{m:.3f}" for m in merits[-1])
    yield "mean", "", *(f"{mean:.3f}" for mean in np.mean(merits, axis=0))


def main():
    compile_kernels()
    variants = [{}] + [{n: _scaled(v, f)} for n, v in DEFAULTS.items() for f in (0.5, 2)]
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(tallies, variants))
    pairs = zip(DEFAULTS.items(), results[1::2], results[2::2], strict=True)
    rows = (
        (name, f"{value:.3g}", _cell(half), _cell(twice)) for (name, value), half, twice in pairs
    )
    title = f"Merit (false alarms); {_cell(results[0])} as they are"
    print_table(title, ("constant", "value", "halved", "doubled"), rows)
    columns = ("left out", "best on the others", "merit as they are", "merit with that")
    print_table("Each family left out in turn", columns, left_out(variants, results))


if __name__ == "__main__":
    main()
