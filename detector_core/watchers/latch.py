"""The rule by which a watcher's statistic opens and closes an episode: hysteresis, with delays.

It opens once the statistic has reached its limit, and then stayed above `release` of it for `wait`
samples. It closes once that has been below for its `patience`. What comes back sooner than it had
lasted was one intermittent event, so the patience grows to twice that pause.
"""

from typing import Any

from detector_core.numerics.compiled import part

BLINK = 0.05  # seconds, a pause that nobody could act on
LATCH = [
    ("release", "f8"),
    ("wait", "i8"),
    ("patience", "i8"),
    ("holds", "i8"),
    # Samples since the statistic: left the ordinary, reached its limit, and was last high.
    ("age", "i8"),
    ("over", "i8"),
    ("calm", "i8"),
    ("since", "i8"),  # the time at which it left the ordinary
    ("lasted", "i8"),  # the last episode
    ("linger", "i8"),
]


@part()
def latch(record: Any, ratio: float, step: int, age: int, time: int) -> bool:
    """Move on by `step` samples. Returns whether it has just opened.

    `ratio` is the statistic over its limit, for the latest `age` samples, which began at `time`.
    """
    high, held = ratio >= record["release"], record["holds"]
    if record["age"]:
        record["age"] = (record["age"] + step) * (high or held)
    elif high:
        record["age"], record["since"] = age, time
    if high and record["calm"] and (held or ratio >= 1.0):
        pause = record["calm"] * (record["calm"] < record["lasted"])
        record["linger"] = record["linger"] if held else 2 * pause
    record["over"] = (record["over"] + step) * (high and (record["over"] > 0 or ratio >= 1.0))
    record["calm"] = (record["calm"] + step) * (not (high and (held or ratio >= 1.0)))
    if held and record["calm"] >= max(record["patience"], record["linger"]):
        record["holds"], record["lasted"], record["age"] = 0, record["age"], 0
    record["holds"] |= record["over"] >= record["wait"]
    return bool(record["holds"] and not held)


def release(records: Any, which: Any = ...) -> None:
    """Forget the evidence so far, of some records."""
    for name, _ in LATCH[3:]:
        records[name][which] = 0
