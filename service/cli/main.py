"""The entry point. Subcommands import what is heavy only when they run."""

import io
import os
import sys
import warnings
from importlib import import_module
from typing import Annotated, Any

import typer

from service.cli.failure import explain
from service.cli.output.terminal import note, printable, say

# Each is the function of that name in the module of that name.
COMMANDS = (
    "serve",
    "demo",
    "browse",
    "detect",
    "read",
    "remember",
    "evaluate",
    "train",
    "baselines",
    "send",
    "watch",
    "events",
    "review",
    "silence",
    "audit",
    "export",
    "backtest",
    "report",
    "notify",
    "design",
    "backup",
    "migrate",
)

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(version("subspace-cusum"))
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Alarms on new correlated patterns in sensor arrays."""


for _name in COMMANDS:
    app.command(_name)(getattr(import_module(f"service.cli.commands.{_name}"), _name))


def _as_note(message: Warning | str, *_: Any, **__: Any) -> str:
    """A warning, without the file and line that only a programmer could use."""
    return f"note: {printable(str(message))}\n"


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and turn a failure into one line on standard error."""
    # Streams run on a thread each, and with one BLAS thread `detect` and `serve` round alike.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not end the run.
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = _as_note
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        status = app(arguments or ["--help"], prog_name="subspace-cusum", standalone_mode=False)
    except typer.TyperException as error:
        note(f"error: {error.format_message().rstrip('.')}; see --help".replace("?;", "?"))
        status = error.exit_code
    except Exception as error:
        if os.environ.get("SUBSPACE_CUSUM_TRACEBACK"):
            raise
        note(f"error: {explain(error)}")
        status = 1
    sys.exit(status or 0)
