import doctest
from pathlib import Path

import pytest

from detector_core import Settings

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(
    "page",
    ["library.md", "real-noise.md", "arrays.md", "spectral.md", "reviewing.md", "machines.md"],
)
def test_the_examples_run_as_written(page):
    result = doctest.testfile(str(DOCS / page), module_relative=False, encoding="utf-8")
    assert result.attempted > 0
    assert result.failed == 0


def test_every_setting_is_in_the_table():
    rows = (DOCS / "library.md").read_text(encoding="utf-8").splitlines()
    first_cells = "".join(row.split("|")[1] for row in rows if row.startswith("|"))
    assert [name for name in Settings.model_fields if f"`{name}`" not in first_cells] == []
