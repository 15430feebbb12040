"""Flags derived from the settings and read options, so that no command repeats them."""

import inspect
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from detector_core.settings import Settings, parse_duration
from service.cli.failure import CommandError
from service.cli.named_flags import NAMED_FLAGS, read_named
from service.formats.options import ReadOptions
from service.wording import names_in

Command = Callable[..., None]

FilesArgument = Annotated[
    list[Path] | None,
    typer.Argument(metavar="FILE", help="Standard input if none, or for -.", show_default=False),
]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print each event as a line of JSON.")]
UrlFlag = Annotated[
    str,
    typer.Option("--url", envvar="SUBSPACE_CUSUM_URL", metavar="URL", help="The server's address."),
]
RetryFlag = Annotated[
    str | None,
    typer.Option(
        metavar="DURATION",
        help="Bear an outage this long, such as 10m, even at the start. By default, a server that "
        "has answered once is waited for without end.",
    ),
]
TrainFlag = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="Learn the baseline from this normal data."),
]
TypesFlag = Annotated[
    str, typer.Option(metavar="A,B,...", help="Any of alarm, clear, ready, warning; or all.")
]
_PLACE = "A time such as 2026-01-05T10:00:00Z, or how long ago, as -7d."
FromFlag = Annotated[str | None, typer.Option("--from", metavar="TIME", help=_PLACE)]
ToFlag = Annotated[
    str | None, typer.Option("--to", metavar="TIME", help="The end, given likewise.")
]
MachinesArgument = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="FILE_OR_FOLDER",
        help="Each file, and each folder within a folder, is a machine of that name.",
        show_default=False,
    ),
]
LeadFlag = Annotated[
    str | None,
    typer.Option(
        metavar="DURATION",
        help="How long before its first logged time an event may show. [default: 7d for an event "
        "with only one time, and none for the others]",
    ),
]
_GROUPED = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
DEFAULT_URL = "http://127.0.0.1:8000"


def flags_of(*models: type[BaseModel]) -> Callable[[Command], Command]:
    """Give a command a flag for each field."""
    return with_flags([_flag(*field) for model in models for field in model.model_fields.items()])


def with_flags(flags: list[inspect.Parameter]) -> Callable[[Command], Command]:
    """Add flags to a command that takes **keywords. Each is None unless given.

    The command's own flag of the same name stands.
    """

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        added = [flag for flag in flags if flag.name not in {each.name for each in own}]
        command.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        command.__annotations__ |= {flag.name: flag.annotation for flag in added}
        return command

    return decorate


def optional_flag(name: str, kind: Any, option: Any) -> inspect.Parameter:
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def input_paths(files: list[Path] | None) -> list[Path]:
    """The files named, or standard input."""
    if not files and (sys.stdin is None or sys.stdin.isatty()):
        raise CommandError("name a file, or pipe samples in")
    return files or [Path("-")]


def has_piped_input() -> bool:
    """Waits for the first byte, or for the pipe's end."""
    if sys.stdin is None or sys.stdin.isatty():
        return False
    buffer: Any = sys.stdin.buffer
    return bool(buffer.peek(1))


def patience(retry_for: str | None) -> float | None:
    try:
        return None if retry_for is None else parse_duration(retry_for)
    except ValueError as error:
        raise CommandError(f"--retry-for: {error}") from None


def given_settings(flags: dict[str, Any]) -> dict[str, Any]:
    """The settings that were given, as JSON would give them. A file may yet supply others."""
    return {
        name: _parse(name, flags[name], list(_parts(field.annotation)))
        for name, field in Settings.model_fields.items()
        if flags.get(name) not in (None, [], ())
    }


def read_options(flags: dict[str, Any]) -> ReadOptions:
    given = {name: flags.get(name) for name in ReadOptions.model_fields}
    return ReadOptions.model_validate(
        {name: value for name, value in given.items() if value not in (None, [], ())}
    )


def _parts(annotation: Any) -> Iterator[Any]:
    """The types inside a type, outermost first, and the words of any Literal."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    yield origin or annotation
    for argument in arguments[:1] if origin is Annotated else arguments:
        yield from _parts(argument)


def _flag(name: str, field: FieldInfo) -> inspect.Parameter:
    if name in NAMED_FLAGS:
        metavar, how, _ = NAMED_FLAGS[name]
        option = typer.Option(
            help=f"{field.description} {how}", metavar=metavar, show_default=False
        )
        return optional_flag(name, list[str], option)
    parts = list(_parts(field.annotation))
    words = [part for part in parts if isinstance(part, str)]
    facts = [f"One of: {', '.join(words)}."] if words else []
    if parts.count(tuple) > 1:
        facts.append("Repeat the flag for each vector.")
    if field.default:
        facts.append(f"[default: {field.default:{'g' if float in parts or int in parts else ''}}]")
    if tuple in parts:
        metavar = "A,B,..."
    else:
        metavar = "TEXT" if str in parts or Literal in parts else "NUMBER"
    option = typer.Option(
        help=" ".join([field.description or "", *facts]),
        metavar=None if bool in parts else metavar,
        show_default=False,
    )
    kind: Any = bool if bool in parts else list[str] if tuple in parts else str
    return optional_flag(name, kind, option)


def _parse(name: str, given: str | list[str], parts: list[Any]) -> Any:
    if name in NAMED_FLAGS:
        return read_named(name, list(given))
    if isinstance(given, str):
        return _number(name, given) if {int, float} & set(parts) else given
    if str in parts:
        names = [name for text in given for name in names_in(text)]
        return int(names[0]) if int in parts and len(names) == 1 and names[0].isdecimal() else names
    # JSON's brackets may stand around a list, and between the vectors of a list of lists.
    texts = [each for text in given for each in re.split(r";|\]\s*,\s*\[", text)]
    vectors = [[_number(name, each) for each in text.strip("[], ").split(",")] for text in texts]
    return vectors if parts.count(tuple) > 1 else vectors[-1]


def _number(name: str, text: str) -> float:
    try:
        number = float(text.replace(",", "") if _GROUPED.fullmatch(text) else text)
    except ValueError:
        flag = name.replace("_", "-")
        raise CommandError(f"--{flag}: expected a number, got {text!r}") from None
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
