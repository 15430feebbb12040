"""A length of time in the configuration: a number of seconds, or text such as "12h"."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from detector_core.settings import parse_duration


def _seconds(given: Any) -> Any:
    is_duration = isinstance(given, str) and given.strip()[-1:].isalpha()
    return parse_duration(given) if is_duration else given


Seconds = Annotated[float, BeforeValidator(_seconds), Field(gt=0, le=200 * 366 * 86400)]
