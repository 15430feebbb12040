"""The one error that the decoders raise."""

import re
from typing import Literal

ErrorCode = Literal[
    "ambiguous",
    "bad_encoding",
    "bad_option",
    "bad_time",
    "bad_value",
    "malformed",
    "no_channels",
    "no_samples",
    "too_large",
    "unknown_channel",
    "unsupported_format",
    "wrong_width",
]

_OPTION = re.compile(r"\0(\w+)=([^\0]*)\0")


class FormatError(ValueError):
    """Input that cannot be read as samples, with a stable `code`."""

    def __init__(self, code: ErrorCode, message: str) -> None:
        super().__init__(with_parameters(message))
        self.code = code
        self.marked_message = message

    def for_command(self) -> str:
        """The message with options spelled as flags rather than query parameters."""
        return with_flags(self.marked_message)

    def at(self, place: str) -> "FormatError":
        """The same error, said of a file or a line."""
        return FormatError(self.code, f"{place}: {self.marked_message}")


def option(name: str, value: str = "") -> str:
    """Mention a read option in a message, to be spelled as a flag or as a query parameter."""
    return f"\0{name}={value}\0"


def with_parameters(message: str) -> str:
    """A message with its options spelled as query parameters."""
    return _OPTION.sub(_as_parameter, message)


def with_flags(message: str) -> str:
    """A message with its options spelled as flags."""
    return _OPTION.sub(_as_flag, message)


def shown(value: object) -> str:
    """A user's value as it may stand in a message: quoted, escaped and short."""
    text = repr(value[:80] if isinstance(value, str | bytes | list) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def listed(names: tuple[str, ...] | list[str]) -> str:
    """The first few of some names, for a message."""
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(map(shown, names[:12])) + more


def _as_parameter(match: re.Match[str]) -> str:
    return f"{match[1]}={match[2]}" if match[2] else f"the {match[1]} option"


def _as_flag(match: re.Match[str]) -> str:
    name = match[1].replace("_", "-")
    if match[2] in ("true", "false"):
        return f"--{name}" if match[2] == "true" else f"--no-{name}"
    return f"--{name} {match[2]}".rstrip()
