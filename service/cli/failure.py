"""Expected failures, and how each reads as one line."""

import re

from pydantic import ValidationError

from detector_core.settings import Settings
from service.formats.errors import FormatError
from service.store.database import StoreError
from subspace_cusum.errors import ClientError

# Only names with an underscore, since others such as "window" are also plain words.
_SETTING = re.compile("|".join(name for name in Settings.model_fields if "_" in name))
_BY_NAME = ("patterns", "per_channel", "active_when", "labels")
_FLAGS = {"url:": "--url:", "check the URL": "see --url", "is the URL right?": "is --url right?"}
_IN_FLAGS = re.compile(r"^url:|check the URL$|is the URL right\?$")


class CommandError(Exception):
    """Ends a command with one line on standard error and a non-zero exit."""


def explain(error: Exception) -> str:
    """One line that names the cause."""
    if isinstance(error, FormatError):
        return error.for_command()
    if isinstance(error, ValidationError):
        return _explain_invalid(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory; use fewer channels or a shorter window"
    if isinstance(error, ClientError):
        return _IN_FLAGS.sub(lambda found: _FLAGS[found[0]], str(error))
    if isinstance(error, CommandError | StoreError | ValueError | OSError):
        return str(error)
    return (
        f"unexpected {type(error).__name__}: {error}; set SUBSPACE_CUSUM_TRACEBACK=1 to see where"
    )


def _explain_invalid(error: ValidationError) -> str:
    problems: dict[str, str] = {}
    for problem in error.errors():
        flag = f"--{str(problem['loc'][0]).replace('_', '-')}: " if problem["loc"] else ""
        message = problem["msg"].removeprefix("Value error, ")
        if not flag:
            message = _SETTING.sub(lambda name: f"--{name[0].replace('_', '-')}", message)
        elif problem["type"] != "value_error":
            message = f"{message[0].lower()}{message[1:]}, got {problem['input']!r:.80}"
        if len(problem["loc"]) > 1 and problem["loc"][0] in _BY_NAME:
            message = f"at {'.'.join(map(str, problem['loc'][1:]))}, {message}"
        problems.setdefault(flag, flag + message)
    return "; ".join(problems.values())
