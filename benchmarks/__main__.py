"""Run every benchmark, or those named, and print their tables as Markdown."""

import argparse
import os
import subprocess
import sys

SPEED = (
    "starting",
    "kernel",
    "watchers",
    "spectral",
    "wire",
    "capacity",
    "batch_cost",
    "soak",
    "decoding",
    "readings",
    "connectors",
    "plant_protocols",
    "looking_back",
    "fleet",
    "neighbours",
    "rotating",
    "training",
    "peers",
    "cluster",
)
BENCHMARKS = (*SPEED, "scorecard", "normal", "constants", "verdicts", "paper")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or BENCHMARKS
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"expected any of {', '.join(BENCHMARKS)}; got {', '.join(unknown)}")
    environment = {"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ)
    failed = []
    # A process each, so that none inherits another's heap or threads.
    for name in names:
        print(f"\n## {name}\n", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=environment).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
