import shutil
import subprocess
import sys

from detector_core.numerics import compiled

CALLEE = """
from detector_core.numerics.compiled import kernel

@kernel(inline=True)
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


def test_a_cached_kernel_is_compiled_again_only_when_what_it_calls_changes(tmp_path):
    package = tmp_path / "detector_core"
    (package / "numerics").mkdir(parents=True)
    shutil.copy(compiled.__file__, package / "numerics")
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)

    def result_and_cache_hits(value):
        (package / "callee.py").write_text(CALLEE.format(value))
        code = "from detector_core.caller import outer; print(outer(), len(outer.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path).split()

    runs = [result_and_cache_hits(value) for value in (1, 1, 2)]
    assert runs == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]
