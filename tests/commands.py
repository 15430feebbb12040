"""Running the `subspace-cusum` command: in this process for speed, or in one of its own."""

import csv
import io
import json
import os
import subprocess
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import NamedTuple

import numpy as np

from service.cli.main import main

START = np.datetime64("2026-01-05T10:00:00", "ms")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def events(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    def assert_failure(self, *words):
        """The last line, and no other, is an error that holds these words."""
        *notes, last = self.err.splitlines()
        assert self.status != 0
        assert last.startswith("error: ")
        assert "unexpected" not in last
        assert not any(line.startswith(("error", "Traceback")) for line in notes)
        assert all(word in last for word in words), last


def command(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as ending:
            return Outcome(ending.code, out.getvalue(), err.getvalue())
    raise AssertionError("the command did not exit")


class Understood(NamedTuple):
    names: tuple
    values: np.ndarray
    times: np.ndarray | None
    notes: str


def understood(*arguments):
    """What `read` prints."""
    outcome = command("read", *arguments)
    assert outcome.status == 0, outcome.err
    header, *rows = csv.reader(io.StringIO(outcome.out))
    timed = header[0] == "time"
    values = np.array([[cell or "nan" for cell in row[timed:]] for row in rows], float)
    times = np.array([row[0][:-1] for row in rows], "datetime64[ns]") if timed else None
    return Understood(tuple(header[timed:]), values, times, outcome.err)


@contextmanager
def running(*arguments, env=None, **pipes):
    """The command in a process of its own, with pipes of text."""
    words = [sys.executable, "-m", "service", *map(str, arguments)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | pipes
    with subprocess.Popen(words, text=True, env=os.environ | (env or {}), **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def flags(settings):
    return [
        word for name, value in settings.items() for word in (f"--{name.replace('_', '-')}", value)
    ]


def write_csv(path, values, names=("x", "y", "z"), first=0):
    """Samples at 50 Hz, from sample `first` after START."""
    times = START + (first + np.arange(len(values))) * np.timedelta64(20, "ms")
    rows = [["time", *names], *([t, *row] for t, row in zip(times, values.tolist(), strict=True))]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows), "utf-8")
    return path
