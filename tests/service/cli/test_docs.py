"""The shell examples of the guides and of the page on formats, as written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from service.formats import ReadOptions
from tests.manual import DOCS, run_isolated, shell_examples, wording
from tests.sample_files import read
from tests.servers import require_programs

FILES = (DOCS / "reference/formats.md").read_text()
GUIDES = ("machines", "vibration", "seismic", "feeding", "alarms")


def examples_in(heading, row=r"[^|]*"):
    section = FILES.split(f"## {heading}\n")[1].split("\n## ")[0]
    cells = re.findall(rf"^\| (?:{row}) \| (.*) \|$", section, re.M)
    found = re.findall(r"`([^`]+)`", " ".join(cells))
    assert found
    return found


@pytest.mark.parametrize("page", ["reference/formats.md", *(f"guides/{g}.md" for g in GUIDES)])
def test_shell_examples_print_what_the_page_shows(page, server, tmp_path):
    require_programs("bash", "curl")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "SUBSPACE_CUSUM_URL": server.url, "no_proxy": "*"}
    for script, shown in shell_examples(DOCS / page):
        done = subprocess.run(
            ["bash", "-eo", "pipefail", "-c", script],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        assert wording(done.stdout) == wording(shown), done.stdout


def test_the_guide_to_the_server_prints_what_it_shows(tmp_path):
    scripts, shown = zip(*shell_examples(DOCS / "guides/server.md"), strict=True)
    script = "".join(["exec 2>&1\n. .venv/bin/activate\n", *scripts, "wait\n"])
    assert wording(run_isolated(script, tmp_path)) == wording("".join(shown))


def test_every_read_option_is_described():
    section = FILES.split("## Read options\n")[1].split("\n## ")[0]
    assert re.findall(r"^\| `(\w+)` \|", section, re.M) == list(ReadOptions.model_fields)


def test_the_spellings_shown_are_read():
    for number in examples_in("Tables", "numbers"):
        assert read(f"a;b\n{number};0").values[0, 0] in (1.5, -1.5, 1234.5)
    for word in examples_in("Tables", "missing"):
        assert str(read(f"a;b\n1;{word}").values[0, 1]) == "nan"
    for time in examples_in("Times", "ISO 8601|local|since 1970|spreadsheet days"):
        assert re.match(r"2026-01-[02]5T10:00", str(read(f"time;a\n{time};1").times[0])), time
    for body in examples_in("JSON", "one sample|several|by .*?|records|nested.*?|envelope.*?"):
        assert read(body).values[0, :2].tolist() == [1, 2]
