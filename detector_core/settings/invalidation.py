"""What a change of settings makes out of date, as each field declares."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeVar

from pydantic import BaseModel

Model = TypeVar("Model", bound=BaseModel)


class Part(IntEnum):
    """The parts of a running detector. Each is built on the later ones, and falls with them."""

    NOTHING = 0
    THRESHOLD = 1  # with the statistic, and any open episode
    SCORES = 2  # and so the calibration
    BASELINE = 3


@dataclass(frozen=True)
class Invalidates:
    """What a change to a setting makes out of date: `part`, or the baseline if `baseline_if`."""

    part: Part
    baseline_if: Callable[[Any, Any], bool] = lambda before, after: False


def invalidated(before: Model, after: Model) -> Part:
    """The deepest part of a detector that this change of settings makes out of date."""
    deepest = Part.NOTHING
    for name, field in type(before).model_fields.items():
        (declared,) = (each for each in field.metadata if isinstance(each, Invalidates))
        if getattr(before, name) != getattr(after, name):
            part = Part.BASELINE if declared.baseline_if(before, after) else declared.part
            deepest = max(deepest, part)
    return deepest
