"""The entry point. Subcommands import what is heavy only when they run."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from service.cli.failure import explain
from service.cli.terminal import note

# Each is the function of that name in the module of that name.
COMMANDS = ("serve", "demo", "detect", "send", "watch", "design", "backup", "migrate")

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback()
def _overview() -> None:
    """Alarms on new correlated patterns in sensor arrays."""


for _name in COMMANDS:
    if find_spec(f"service.cli.{_name}"):
        app.command(_name)(getattr(import_module(f"service.cli.{_name}"), _name))


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and turn a failure into one line on standard error."""
    # Streams run on a thread each, and with one BLAS thread `detect` and `serve` round alike.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(arguments, prog_name="subspace-cusum")
    except Exception as error:
        if os.environ.get("SUBSPACE_CUSUM_TRACEBACK"):
            raise
        note(f"error: {explain(error)}")
        sys.exit(1)
