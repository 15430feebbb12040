import os
import pty
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import detector_core
from detector_core.numerics import compiled

CALLEE = """
from detector_core.numerics.compiled import part

@part()
def inner():
    return {}
"""
CALLER = """
from detector_core.callee import inner
from detector_core.numerics.compiled import kernel

@kernel()
def outer():
    return inner()
"""


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "detector_core"
    (package / "numerics").mkdir(parents=True)
    for source in Path(compiled.__file__).parent.glob("*.py"):
        shutil.copy(source, package / "numerics")
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    (package / "callee.py").write_text(CALLEE.format(1))
    return package


def result_and_cache_hits(package, before="", **options):
    code = "from detector_core.caller import outer; print(outer(), len(outer.stats.cache_hits))"
    command = [sys.executable, "-B", "-c", before + code]
    return subprocess.check_output(command, cwd=package.parent, text=True, **options).strip()


def on_a_terminal(package, **options):
    screen, terminal = pty.openpty()
    with open(screen, "rb", buffering=0) as reader, open(terminal, "wb", buffering=0) as writer:
        result_and_cache_hits(package, stderr=writer, **options)
        writer.write(b"\0")
        return b"".join(iter(lambda: reader.read(1), b"\0")).decode()


def test_a_cached_kernel_is_compiled_again_only_when_what_it_calls_changes(package):
    runs = [result_and_cache_hits(package) for _ in range(2)]
    (package / "callee.py").write_text(CALLEE.format(2))
    assert [*runs, result_and_cache_hits(package)] == ["1 0", "1 1", "2 0"]


def test_a_terminal_is_told_of_compiling_only_when_it_happens(package):
    assert "compiling the detector" in on_a_terminal(package)
    assert on_a_terminal(package) == ""


def test_kernels_run_with_no_place_for_a_cache_and_take_one_that_is_offered(package, tmp_path):
    # A file in each folder's place stops root too.
    (package / "__pycache__").touch()
    nowhere = str(package / "__pycache__")
    env = os.environ | {"HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": ""}
    assert "at every start, until NUMBA_CACHE_DIR" in on_a_terminal(package, env=env)
    offer = f"from {compiled.__name__} import offer_cache_folder as offer; offer('spare'); "
    assert [result_and_cache_hits(package, offer, env=env) for _ in range(2)] == ["1 0", "1 1"]


def test_no_file_has_both_kernels_and_methods():
    for path in Path(detector_core.__file__).parent.rglob("*.py"):
        source = path.read_text()
        has_methods = re.search(r"^    def \w+\(\s*self", source, re.MULTILINE)
        assert "\n@kernel(" not in source or not has_methods, path


def test_a_second_core_compiles_the_last_kernels_for_the_arguments_that_a_run_gives_them():
    script = """
import numpy as np
from detector_core import Detector, rehearsal
from detector_core.monitoring import episodes, tally
from detector_core.watchers.residuals import states
kernels = states._follow, episodes.advance, episodes.combine, tally.tally
rehearsal.compile_last_kernels(learned=True)
print([len(kernel.signatures) for kernel in kernels])
rows = np.random.default_rng(0).standard_normal((900, 3))
rows[800:] *= 20
assert Detector(warmup=600).update(rows, np.arange(900)).events[-1].type == "alarm"
print([len(kernel.signatures) for kernel in kernels])
"""
    assert (
        subprocess.check_output([sys.executable, "-c", script], text=True) == "[1, 1, 1, 1]\n" * 2
    )
