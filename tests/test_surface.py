"""A program written against a release keeps working: nothing in `surface.txt` may go."""

from tests import surface


def released(*kinds):
    lines = {line for line in surface.RELEASED.read_text().splitlines() if line.startswith(kinds)}
    assert lines
    return lines


def test_python_names_and_arguments_stay():
    assert released("python") - set(surface.python_surface()) == set()


def test_commands_and_flags_stay():
    assert released("command") - set(surface.command_surface()) == set()


def test_routes_reply_fields_errors_and_metrics_stay(tmp_path):
    offered = set(surface.server_surface(tmp_path))
    assert released("route", "reply", "error", "metric") - offered == set()
