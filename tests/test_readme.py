"""The README's commands and examples, as written. Port 8000 is free in a network of their own."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.recordings import missing
from tests.servers import require_namespaces, require_programs

ROOT = Path(__file__).parents[1]
BLOCKS = re.findall(r"```(sh|python)\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
# When the shell ends, so does everything that it started.
ISOLATED = ("unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child")


def run_isolated(script, directory):
    require_namespaces()
    require_programs("make")
    if subprocess.run(["make", "--question", "install"], cwd=ROOT).returncode:
        missing("`make install` has not been run, and there is no network in here to run it")
    (directory / ".venv").symlink_to(ROOT / ".venv")
    # Without what an enclosing `make test` has exported.
    environment = os.environ | {"MAKEFLAGS": "", "ARGS": ""}
    environment |= {"SUBSPACE_CUSUM_DATA_DIR": str(directory / "data"), "no_proxy": "*"}
    command = [*ISOLATED, "bash", "-ec", f"ip link set lo up\n{script}"]
    result = subprocess.run(
        command, cwd=directory, env=environment, capture_output=True, text=True, timeout=240
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def in_the_background(target):
    (line,) = [line for line in BLOCKS[0][1].splitlines() if line.startswith(f"make {target} ")]
    return f"(cd {ROOT}\n{line}\n) >output 2>&1 &\n"


def test_the_walk_through_raises_the_alarms_that_it_describes(tmp_path):
    script = in_the_background("run")
    script += "until curl -sf localhost:8000/readyz; do kill -0 $!; sleep 0.1; done\n"
    for language, code in BLOCKS[1:]:
        script += code if language == "sh" else f"{sys.executable} - <<'END'\n{code}END\n"
    output = run_isolated(script, tmp_path)
    assert '"status":4' not in output
    assert '{"events":[{"id":1,"stream":"pump","type":"alarm"' in output
    assert '"id":"quakes"' in output
    (index,) = re.findall(r"^alarm (\d+)$", output, re.M)
    assert 5000 < int(index) < 5400
    assert (tmp_path / "recording.png").stat().st_size > 10_000


def test_the_demo_says_that_it_is_simulated_and_raises_an_alarm(tmp_path):
    script = in_the_background("demo")
    script += "until grep -qs ALARM output; do kill -0 $!; sleep 0.1; done\ncat output\n"
    output = run_isolated(script + "curl -sf localhost:8000/alarms", tmp_path)
    assert "simulated" in output.lower()
    assert "http://127.0.0.1:8000" in output
    assert '"type":"alarm"' in output


def test_links_between_the_pages_lead_somewhere():
    broken = []
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}
