"""Running the manual's shell examples, and comparing what they print."""

import os
import re
import subprocess
from pathlib import Path

from tests.recordings import missing
from tests.servers import require_namespaces, require_programs

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
# When the shell ends, so does everything that it started.
ISOLATED = ("unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child")


def shell_examples(page):
    """Each script, with the output that the page shows for it."""
    found = re.findall(r"```sh\n(.*?)```\n(?:```text\n(.*?)```)?", page.read_text(), re.S)
    assert found
    return found


def toml_example(page, holding):
    """The one TOML block of a page that holds this text."""
    blocks = re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text(), re.S)
    (found,) = [block for block in blocks if holding in block]
    return found


def wording(output):
    """Output without its figures and its padding, which move as the detector is tuned."""
    return re.sub(r"\d(?:[\d.,]|e[-+])*|─+", "0", output).split()


def run_isolated(script, directory):
    """Runs it in a network of its own, where port 8000 is free."""
    require_namespaces()
    require_programs("make")
    if subprocess.run(["make", "--question", "install"], cwd=ROOT).returncode:
        missing("`make install` has not been run, and there is no network in here to run it")
    (directory / ".venv").symlink_to(ROOT / ".venv")
    # Without what an enclosing `make test` has exported.
    environment = os.environ | {"MAKEFLAGS": "", "ARGS": "", "no_proxy": "*"}
    command = [*ISOLATED, "bash", "-ec", f"ip link set lo up\n{script}"]
    result = subprocess.run(
        command, cwd=directory, env=environment, capture_output=True, text=True, timeout=240
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
