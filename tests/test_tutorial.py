"""The tutorial's commands, as written and in one shell."""

import configparser
import re

from tests.manual import ROOT, run_isolated, shell_examples, wording

PAGE = ROOT / "docs/tutorial.md"
NEXT = "the next example"


def command_of_the_service():
    """The systemd unit's, on this folder and this install."""
    unit = configparser.ConfigParser()
    unit.read_string(re.search(r"```ini\n(.*?)```", PAGE.read_text(), re.S)[1])
    command = unit["Service"]["ExecStart"].replace("/opt/subspace-cusum", str(ROOT / ".venv"))
    return command.replace("/var/lib/subspace-cusum", "$folder")


def test_the_tutorial_prints_what_it_shows_and_its_stream_is_deployed(tmp_path):
    scripts, shown = zip(*shell_examples(PAGE), strict=True)
    deployment = f"""wait
        folder=$PWD && cd / && {{ {command_of_the_service()} 2>/dev/null & }}
        until curl -sf localhost:8000/readyz; do kill -0 $!; sleep 0.1; done
        subspace-cusum events --verdict real
    """
    script = "exec 2>&1\n. .venv/bin/activate\n" + f"echo {NEXT}\n".join([*scripts, deployment])
    *printed, deployed = run_isolated(script, tmp_path).split(NEXT)

    assert list(map(wording, printed)) == list(map(wording, shown))
    assert "loose coupling" in deployed
    assert "http://127.0.0.1:8000/#/alarms/3" in (tmp_path / "mail.txt").read_text()
