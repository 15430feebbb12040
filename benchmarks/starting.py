"""The first run on a machine, which compiles the kernels that it needs, against the second."""

import os
import resource
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.on_disk import disk_directory
from tests.servers import Server

COMMAND = "from service.cli.main import main; main(['detect', 'samples.csv'])"
LIBRARY = """
import numpy, subspace_cusum
subspace_cusum.Detector().update(numpy.loadtxt('samples.csv', delimiter=',', skiprows=1)[:, 1:])
"""
PUBLIC_NUMBA = """
from numba.core.compiler import Compiler
from detector_core.numerics import numba_private
numba_private.KernelCompiler = numba_private.PartCompiler = Compiler
"""
PROGRAMS = {
    "`detect`": COMMAND,
    "a program that uses `Detector`": LIBRARY,
    "`detect`, with Numba's own compiler": PUBLIC_NUMBA + COMMAND,
}
STREAMS = {"a learned baseline": {}, "`noise_power`": {"noise_power": 1}}


def recording():
    random = np.random.default_rng(0)
    samples = random.standard_normal((6000, 5))
    samples[5000:] += np.outer(random.standard_normal(1000), [0, 0, 1, 2, 1])
    return samples


def seconds_of(program, folder, cache):
    """By the clock, and of processor time."""
    # An installed package comes with its bytecode.
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": ""}
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    command = [sys.executable, "-c", program]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - started, sum(after[:2]) - sum(before[:2])


def programs(folder):
    table = np.column_stack([1.8e9 + np.arange(6000), recording()])
    np.savetxt(folder / "samples.csv", table, "%.4f", ",", header="time,a,b,c,d,e", comments="")
    print("| program | first, s | second, s | ratio | processor time of each, s |")
    print("|---|---|---|---|---|")
    for number, (name, program) in enumerate(PROGRAMS.items()):
        first, second = (seconds_of(program, folder, folder / f"cache{number}") for _ in range(2))
        print(
            f"| {name} | {first[0]:.1f} | {second[0]:.1f} | {first[0] / second[0]:.1f} "
            f"| {first[1]:.1f} and {second[1]:.1f} |",
            flush=True,
        )


def servers(folder):
    print("\n| the first stream has | kernels | ready, s | first samples, s | first alarm, s |")
    print("|---|---|---|---|---|")
    for number, (name, settings) in enumerate(STREAMS.items()):
        for state in ("to compile", "cached"):
            (home := folder / f"server{number} {state}").mkdir()
            cache = {"NUMBA_CACHE_DIR": str(folder / f"kernels{number}")}
            with closing(Server(home, launcher=(), env=cache)) as server:
                moments = [time.perf_counter()]
                server.start().create("pump", sample_rate=1, **settings)
                moments.append(time.perf_counter())
                for rows in np.split(recording(), [100]):
                    reply = server.post("pump", rows)
                    moments.append(time.perf_counter())
            assert any(event["type"] == "alarm" for event in reply["events"])
            cells = " | ".join(f"{moment - moments[0]:.1f}" for moment in moments[1:])
            print(f"| {name} | {state} | {cells} |", flush=True)


if __name__ == "__main__":
    with disk_directory() as directory:
        programs(Path(directory))
        servers(Path(directory))
