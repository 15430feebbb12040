"""The server's options as flags, derived from the one model."""

import inspect
from collections.abc import Callable
from typing import Any

import typer
from pydantic import ValidationError

from service.cli.failure import CommandError
from service.cli.flags import Command, optional_flag, with_flags
from service.problems import explain
from service.runtime.config import ENV_PREFIX, ServerConfig


def server_flags(*names: str) -> Callable[[Command], Command]:
    """Give a command these options, or all of them."""
    described = [name for name, field in ServerConfig.model_fields.items() if field.description]
    return with_flags([_flag(name) for name in names or described])


def config_from(flags: dict[str, Any]) -> ServerConfig:
    try:
        return ServerConfig(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        # By the option's name, since it may have come from a flag, a variable or the file.
        raise CommandError(explain(error, quote_input=False)) from error


def _flag(name: str) -> inspect.Parameter:
    field = ServerConfig.model_fields[name]
    is_switch = field.annotation is bool
    default = {True: "on", False: "off"}[field.default] if is_switch else field.default
    facts = [f"{ENV_PREFIX}{name.upper()}", *([f"default: {default}"] if default else [])]
    option = typer.Option(
        help=f"{field.description} [{'; '.join(facts)}]",
        metavar=None if is_switch else "VALUE",
        show_default=False,
    )
    return optional_flag(name, bool if is_switch else str, option)
