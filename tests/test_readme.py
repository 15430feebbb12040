"""The README's commands and examples, as written."""

import re

import pytest

from tests.manual import PAGES, ROOT, run_isolated

BLOCKS = re.findall(r"```(sh|python)\n(.*?)```", (ROOT / "README.md").read_text(), re.S)


def in_the_background(target):
    (line,) = [line for line in BLOCKS[0][1].splitlines() if line.startswith(f"make {target} ")]
    return f"(export SUBSPACE_CUSUM_DATA_DIR=$PWD/data\ncd {ROOT}\n{line}\n) >output 2>&1 &\n"


def test_the_walk_through_raises_the_alarms_that_it_describes(tmp_path):
    script = in_the_background("run")
    script += "until curl -sf localhost:8000/readyz; do kill -0 $!; sleep 0.1; done\n"
    for language, code in BLOCKS[1:]:
        script += code if language == "sh" else f".venv/bin/python - <<'END'\n{code}END\n"
    output = run_isolated(script, tmp_path)
    assert '"status":4' not in output
    assert '"events":[{"id":1,"stream":"pump","type":"alarm"' in output
    assert "pump  ALARM" in output
    assert max(map(len, output.splitlines())) < 1000
    (index,) = re.findall(r"^alarm (\d+)$", output, re.M)
    assert 5000 < int(index) < 5400
    # The picture's caption numbers the episodes, and says which are the known earthquakes.
    onsets = re.findall(r"^\d  2010-05-27 \S+ +\d+ +(\d+)", output, re.M)
    first, _, second, _, third = (int(onset) / 50 for onset in onsets)
    assert [first, second, third] == pytest.approx([29.6, 178.5, 206.9], abs=1)
    assert (tmp_path / "earthquakes.png").stat().st_size > 10_000


def test_the_demo_says_that_it_is_simulated_and_raises_an_alarm(tmp_path):
    script = in_the_background("demo")
    script += "until grep -qs ALARM output; do kill -0 $!; sleep 0.1; done\ncat output\n"
    output = run_isolated(script + "curl -sf localhost:8000/alarms", tmp_path)
    assert "simulated" in output.lower()
    assert "http://127.0.0.1:8000" in output
    assert '"type":"alarm"' in output


def test_links_between_the_pages_lead_somewhere():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_readme_links_to_every_page():
    text = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in text] == []


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}
