"""The kinds of value that the server's options take. Each part declares its own options."""

from typing import Annotated, Any

from pydantic import BeforeValidator, ByteSize, Field, SecretStr
from pydantic_settings import NoDecode

from detector_core.settings import parse_duration
from service.wording import names_in


def _seconds(given: Any) -> Any:
    is_duration = isinstance(given, str) and given.strip()[-1:].isalpha()
    return parse_duration(given) if is_duration else given


def _split_at_commas(given: Any) -> Any:
    return [part.strip() for part in given.split(",")] if isinstance(given, str) else given


def _names(given: Any) -> Any:
    return names_in(given) if isinstance(given, str) else given


# A number of seconds, or text such as "12h".
Seconds = Annotated[float, BeforeValidator(_seconds), Field(gt=0, le=200 * 366 * 86400)]
Size = Annotated[ByteSize, Field(gt=0)]
Count = Annotated[int, Field(gt=0)]
Names = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_names)]
Tokens = Annotated[tuple[SecretStr, ...], NoDecode, BeforeValidator(_split_at_commas)]


def option(default: Any, description: str) -> Any:
    """A field that is also a flag of `serve`, with the description as its help."""
    return Field(default, description=description, validate_default=True)
