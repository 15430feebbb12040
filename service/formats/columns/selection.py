"""Which columns are sensors, which one tells the time, and which are neither."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal

from service.formats.column_names import calendar_columns, hint_of, tidy_name
from service.formats.columns.roles import CellsOf, Role, Survey
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, listed, option, shown

LONGEST_NAME = 256

# A table may hold a time or a row number that only its values betray. Arrays and records come
# from programs, which mean every number they send, the more so when they declare the channels.
Origin = Literal["table", "program", "declared"]


@dataclass(frozen=True)
class ColumnPlan:
    """Positions of the channels and of the time, which may take several columns."""

    channels: list[int]
    names: tuple[str, ...] | None
    time: list[int]
    time_name: str
    # Nameless and empty so far, as a separator at the end of each line leaves them.
    blank: list[int]


def select(
    patterns: Sequence[str], labels: Sequence[str], must_exist: bool, by_position: bool = True
) -> list[int]:
    """The positions of the columns that names, patterns or positions pick out."""
    chosen: dict[int, None] = {}
    for pattern in map(tidy_name, patterns):
        folded = pattern.casefold()
        found = [place for place, label in enumerate(labels) if label == pattern] or [
            place
            for place, label in enumerate(labels)
            if label.casefold() == folded or (set("*?") & set(pattern) and _fits(label, folded))
        ]
        is_position = by_position and pattern.isdecimal() and len(pattern) < 10
        if not found and is_position and int(pattern) < len(labels):
            found = [int(pattern)]
        if not found and must_exist:
            raise FormatError(
                "bad_option", f"no column is {shown(pattern)}; there are {listed(list(labels))}"
            )
        chosen |= dict.fromkeys(found)
    return list(chosen)


def _fits(label: str, pattern: str) -> bool:
    # Brackets in a name hold a unit, not a set of characters.
    return fnmatchcase(label.casefold(), pattern.replace("[", "[[]"))


def plan_columns(
    names: Sequence[str] | None,
    width: int,
    cells_of: CellsOf,
    context: DecodeContext,
    origin: Origin,
) -> ColumnPlan:
    """Sort the columns by their names and first cells."""
    options = context.options
    given = [tidy_name(name) for name in names] if names is not None else [""] * width
    labels = [name or str(place) for place, name in enumerate(given)]
    excluded = set(select(options.exclude or (), labels, must_exist=False))
    for pattern in options.exclude or ():
        if not select([pattern], labels, must_exist=False):
            context.note(f"there is no column {shown(pattern)} to leave out")
    wanted = select(options.columns or (), labels, must_exist=True)
    # A column asked for by its own name is a channel, whatever it looks like.
    exact = [name for name in options.columns or () if not set("*?") & set(name)]
    forced = set(select(exact, labels, must_exist=True))
    if origin == "declared":
        forced |= {place for place, name in enumerate(given) if hint_of(name) != "time"}
    timeless = (options.time_column or "").casefold() == "none"

    survey = Survey(given, cells_of, guess=origin == "table", named=names is not None)
    roles: dict[int, Role] = {}
    for place in range(width):
        leading = len(roles) == place
        role = survey.role(place, leading) if place not in excluded else "excluded"
        if place in forced and role not in ("dated", "date", "clock", "excluded"):
            role = None
        if role is not None and not (timeless and role in ("named time", "ramp")):
            roles[place] = role

    time = [] if timeless else _choose_time(roles, given)
    if options.time_column and not timeless:
        time = select(options.time_column.split(","), labels, must_exist=True)
    if time:
        # Whole seconds in one column, and their fraction in the next.
        after = max(time) + 1
        if after < width and after not in forced and survey.is_fraction(after):
            roles[after] = "fraction"
    for place, role in roles.items():
        if role == "sensor names" and (not wanted or place in wanted):
            raise FormatError(
                "ambiguous",
                f"column {shown(labels[place])} seems to say which sensor each row is from; give "
                f"each sensor its own column, or leave that one out with {option('exclude')}",
            )
    channels = [
        place for place in wanted or range(width) if place not in roles and place not in time
    ]
    if not channels:
        raise FormatError(
            "no_channels", f"none of the columns {listed(labels)} is left to be a channel"
        )
    for place in wanted or range(width):
        if place not in time:
            _note_role(roles.get(place), labels[place], context)
    if time and not options.time_column and roles[time[0]] == "ramp":
        context.note(
            f"took column {shown(labels[time[0]])} as the time; "
            f"if it is a sensor, say {option('time_column', 'none')}"
        )
    chosen = None if names is None else _checked([labels[place] for place in channels])
    blank = [place for place in wanted or range(width) if roles.get(place) == "blank"]
    return ColumnPlan(channels, chosen, time, labels[time[0]] if time else "", blank)


def _note_role(role: Role | None, label: str, context: DecodeContext) -> None:
    if role == "words":
        context.note(f"left out column {shown(label)}, which holds words")
    elif role == "fraction":
        context.note(f"left out column {shown(label)}, which holds fractions of a second")
    elif role in ("row number", "ramp"):
        context.note(
            f"left out column {shown(label)}, which seems to number the rows; "
            f"if it is a sensor, list it in {option('columns')}"
        )


def _checked(names: list[str]) -> tuple[str, ...]:
    longest = max(names, key=len)
    if len(longest) > LONGEST_NAME:
        raise FormatError(
            "too_large",
            f"expected names of at most {LONGEST_NAME} characters, got {shown(longest)}",
        )
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise FormatError(
            "ambiguous",
            f"{count} columns are named {shown(name)}; rename them, "
            f"or pick one by position with {option('columns')}",
        )
    return tuple(names)


def _choose_time(roles: dict[int, Role], names: list[str]) -> list[int]:
    first: dict[str, int] = {}
    for place, role in roles.items():
        first.setdefault(role, place)
    if "dated" in first:
        return [first["dated"]]
    if "date" in first and "clock" in first:
        return [first["date"], first["clock"], *([first["suffix"]] if "suffix" in first else [])]
    if "calendar" in first:
        return calendar_columns(names)
    return [first[role] for role in ("clock", "named time", "ramp", "date") if role in first][:1]
