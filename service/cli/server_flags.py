"""The server's options as flags, derived from the one model."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from service.config import ENV_PREFIX, ServerConfig

Command = Callable[..., None]


def server_flags(*names: str) -> Callable[[Command], Command]:
    """Give a command these options, or all of them, as keywords that are None unless given."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        described = [name for name, field in ServerConfig.model_fields.items() if field.description]
        flags = [_flag(name) for name in names or described]
        command.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
        command.__annotations__ |= {flag.name: flag.annotation for flag in flags}
        return command

    return decorate


def config_from(flags: dict[str, Any]) -> ServerConfig:
    return ServerConfig(**{name: value for name, value in flags.items() if value is not None})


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
    annotation = Annotated[bool | None, option] if is_switch else Annotated[str | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
