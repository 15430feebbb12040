"""Which columns are sensors, which one tells the time, and which are neither."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from service.formats.column_names import (
    LONGEST_NAME,
    as_named,
    hint_of,
    is_bare_id,
    names_a_sensor,
    select,
    tidy_name,
    value_column,
    words_of,
)
from service.formats.columns.calendar import Calendar
from service.formats.columns.roles import CellsOf, Role, Survey
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, listed, option, shown
from service.formats.numbers import as_switch, is_number
from service.formats.quality import Flag, find_flags
from service.formats.times.column import epoch_unit

# A table may hold a time or a row number that only its values betray. Arrays and records come
# from programs, which mean every number they send, the more so when they declare the channels.
Origin = Literal["table", "program", "declared"]
_TIME_AS_EXPORTED = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3,9}Z")


@dataclass(frozen=True)
class ColumnPlan:
    """Positions of the channels and of the time, which may take several columns."""

    channels: list[int]
    names: tuple[str, ...] | None
    time: list[int]
    time_name: str
    # Nameless and empty so far, as a separator at the end of each line leaves them.
    blank: list[int]
    # See `Batch`.
    labels: dict[str, int]
    excluded: frozenset[str]
    # The channels that the user has named, which may hold booleans.
    named: frozenset[int]
    # In a table with one reading a row, the column of values.
    value: int | None
    own_times: dict[int, int]
    # Columns of words that were left out, and that have no name to stand under in `labels`.
    nameless_words: list[int]
    calendar: Calendar | None
    flags: list[Flag]
    # Columns that were left out for their words alone, which later numbers would prove wrong.
    remarks: list[int]


def plan_columns(
    names: Sequence[str] | None,
    width: int,
    cells_of: CellsOf,
    context: DecodeContext,
    origin: Origin,
) -> ColumnPlan:
    """Sort the columns by their names and first cells."""
    options = context.options
    names = names and [as_named(name) if origin == "table" else name for name in names]
    given = [tidy_name(name) for name in names] if names is not None else [""] * width
    cells_of = _without_missing(cells_of, options.missing or ())
    labels = [name or str(place) for place, name in enumerate(given)]
    excluded = set(select(options.exclude or (), labels, must_exist=False))
    may_be_long = bool(options.channel_column) or any(map(names_a_sensor, given))
    for pattern in options.exclude or ():
        if not select([pattern], labels, must_exist=False) and not may_be_long:
            context.note(f"there is no column {shown(pattern)} to leave out")
    picked = options.columns or ()
    if picked and may_be_long and not select(picked, labels, must_exist=False, by_position=False):
        context.picks_sensors = value_column(given) is not None or not select(picked, labels, False)
        picked = () if context.picks_sensors else picked
    wanted = select(picked, labels, must_exist=not context.separately)
    if picked and not wanted:
        raise FormatError("no_channels", f"expected {listed(picked)}, got only {listed(labels)}")
    # A column asked for by its own name is a channel, whatever it looks like.
    exact = [name for name in picked if not set("*?") & set(name)]
    forced = set(select(exact, labels, must_exist=False))
    if origin == "declared":
        forced |= {place for place, name in enumerate(given) if hint_of(name) != "time"}
    exported = _exported_channels(given, cells_of) if origin == "table" else set()
    kept = (
        forced
        | exported
        | excluded
        | {p for p in range(width) if given[p] in (context.worded or ())}
    )
    flags = find_flags(tuple(given), cells_of, context.is_file)
    flags = [flag for flag in flags if flag.place not in kept]
    flagged = {flag.place for flag in flags}
    timeless = (options.time_column or "").casefold() == "none"

    survey = Survey(given, cells_of, guess=origin == "table", named=names is not None)
    roles: dict[int, Role] = {}
    for place in range(width):
        leading = len(roles) == place
        role = survey.role(place, leading) if place not in excluded else "excluded"
        role = "quality" if place in flagged else role
        if place in exported and role != "excluded":
            role = None
        if place in forced and role not in ("dated", "date", "clock", "excluded"):
            role = None
        if role is None and labels[place] in (options.channel_column or ()):
            role = "words"
        if role is not None and not (timeless and role in ("named time", "ramp")):
            roles[place] = role

    time = [] if timeless else _choose_time(roles, given, cells_of, survey.calendar)
    if options.time_column and not timeless:
        time = select(options.time_column.split(","), labels, must_exist=True)
    if time:
        # Whole seconds in one column, and their fraction in the next.
        after = max(time) + 1
        if after < width and after not in forced and survey.is_fraction(after):
            roles[after] = "fraction"
    channels = [
        place for place in wanted or range(width) if place not in roles and place not in time
    ]
    words = [place for place, role in roles.items() if role == "words"]
    if not channels and not (context.separately and words):
        raise FormatError(
            "no_channels",
            f"none of the columns {listed(labels)} is left to be a channel"
            + (
                f"; {shown(labels[words[0]])} holds {shown(cells_of(words[0])[0])}" if words else ""
            ),
        )
    own_times = {}
    if origin == "table" and not options.time_column:
        own_times = _own_times(roles, given, channels, cells_of)
    # Whatever is left out, the columns that may tell sensors apart are kept beside the rows.
    keys = select(options.channel_column or (), labels, must_exist=False, by_position=False)
    aside = [
        place
        for place in range(width)
        if place not in channels and place not in time and names is not None
        if place in keys
        or roles.get(place) in ("words", "quality")
        or names_a_sensor(given[place], numbered=True)
        or is_bare_id(given[place])
        or (place in excluded and survey.role(place, False) == "words")
    ]
    for place in wanted or range(width):
        if place not in time and labels[place] not in (context.worded or ()):
            _note_role(roles.get(place), labels[place], cells_of, place, context)
    if time and not options.time_column and roles[time[0]] == "ramp":
        context.note(
            f"took column {shown(labels[time[0]])} as the time; "
            f"if it is a sensor, say {option('time_column', 'none')}"
        )
    chosen = (
        None if names is None else distinct_names([labels[place] for place in channels], context)
    )
    blank = [place for place in wanted or range(width) if roles.get(place) == "blank"]
    return ColumnPlan(
        channels,
        chosen,
        time,
        " ".join(labels[place] for place in time),
        blank,
        {labels[place]: place for place in aside if labels[place] not in (chosen or ())},
        frozenset(labels[p] for p in aside if p in excluded or (wanted and p not in wanted)),
        frozenset(forced if names else ()),
        value_column(given),
        own_times,
        words if names is None and context.keeps_words else [],
        survey.calendar if survey.calendar and survey.calendar.places == time else None,
        flags,
        [p for p in words if origin == "table" and not (wanted or may_be_long) and given[p]],
    )


def _without_missing(cells_of: CellsOf, spellings: Sequence[str]) -> CellsOf:
    """With nothing in place of the words that the user has called missing."""
    if not (words := {each.lower() for each in spellings if not is_number(each)}):
        return cells_of
    return lambda place: ["" if str(c).strip().lower() in words else c for c in cells_of(place)]


def _exported_channels(names: list[str], cells_of: CellsOf) -> set[int]:
    """In this project's own exports, every number after the time is a channel's, by any name."""
    time = int(names[:2] == ["index", "time"])
    if not (time or (names[0] == "time" and "time" in names[1:])):
        return set()
    if not _TIME_AS_EXPORTED.fullmatch(str(cells_of(time)[0])):
        return set()
    later = range(time + 1, len(names))
    return {p for p in later if names[p] and all(is_number(c) or not c for c in cells_of(p)[:8])}


def _note_role(
    role: Role | None, label: str, cells_of: CellsOf, place: int, context: DecodeContext
) -> None:
    if role == "quality":
        context.note(
            f"left out column {shown(label)}, which flags the values' quality, and took bad ones "
            f"as missing; if it is a sensor, list it in {option('columns')}"
        )
    elif role == "bookkeeping":
        context.note(f"left out column {shown(label)}, which is the writer's bookkeeping")
    elif role == "words" and (on := as_switch(cells_of(place))) is not None and (on >= 0).any():
        context.note(
            f"left out column {shown(label)}, which holds true and false; "
            f"to take them as 1 and 0, list it in {option('columns')}"
        )
    elif role == "words":
        context.note(
            f"left out column {shown(label)}, which holds words; "
            f"if they name sensors, say so with {option('channel_column')}, and if they are modes, "
            "name it in context or active_when"
        )
    elif role == "fraction":
        context.note(f"left out column {shown(label)}, which holds fractions of a second")
    elif role in ("row number", "ramp"):
        context.note(
            f"left out column {shown(label)}, which seems to number the rows; "
            f"if it is a sensor, list it in {option('columns')}"
        )


def distinct_names(names: list[str], context: DecodeContext) -> tuple[str, ...]:
    longest = max(names, key=len, default="")
    if len(longest) > LONGEST_NAME:
        raise FormatError(
            "too_large",
            f"expected names of at most {LONGEST_NAME} characters, got {shown(longest)}",
        )
    taken, seen, distinct = set(names), Counter[str](), []
    for name in names:
        own = name
        while seen[name] and own in taken:
            seen[name] += 1
            own = f"{name:.240} ({seen[name]})"
        seen[name] = seen[name] or 1
        taken.add(own)
        distinct.append(own)
    if repeated := [name for name, count in seen.items() if count > 1]:
        context.note(f"numbered the columns that share a name: {listed(repeated)}")
    return tuple(distinct)


def _choose_time(
    roles: dict[int, Role], names: list[str], cells_of: CellsOf, calendar: Calendar | None
) -> list[int]:
    """Of several, one that moves, and that tells the date; then by its name, and then the first."""
    first: dict[str, int] = {}
    for place, role in roles.items():
        first.setdefault(role, place)
    choices = [[place] for place, role in roles.items() if role == "dated"]
    if "date" in first and "clock" in first:
        choices += [
            [first["date"], first["clock"], *([first["suffix"]] if "suffix" in first else [])]
        ]
    if calendar and "calendar" in first:
        choices += [calendar.places]
    counted = [place for place, role in roles.items() if role in ("named time", "ramp")]
    choices += [[place] for place in counted if _is_epoch(cells_of(place)[0])]
    dated = len(choices)
    choices += [[first[role]] for role in ("clock", "named time", "ramp", "date") if role in first]

    def merit(number: int) -> tuple[bool, bool, bool]:
        places = choices[number]
        columns = map(cells_of, places)
        moves = any(str(cell) != str(cells[0]) for cells in columns for cell in cells)
        return moves, number < dated, number < dated and hint_of(names[places[0]]) == "time"

    return choices[max(range(len(choices)), key=merit)] if choices else []


def _is_epoch(cell: Any) -> bool:
    try:
        return epoch_unit(float(cell)) is not None
    except (TypeError, ValueError):
        return False


def _own_times(
    roles: dict[int, Role], names: list[str], channels: list[int], cells_of: CellsOf
) -> dict[int, int]:
    """Each channel's own column of times, in a table that sets several series side by side."""
    clocks = [place for place, role in roles.items() if role in ("dated", "named time", "ramp")]
    if len(clocks) < 2 or not channels or min(channels) < clocks[0]:
        return {}
    owners = {place: max(clock for clock in clocks if clock < place) for place in channels}
    # A device's time and a gateway's differ in their names, or in the columns after them.
    alike = len({roles[clock] for clock in clocks}) == 1 and (
        len({words_of(names[clock])[:1] for clock in clocks}) == 1
        or len({words_of(names[clock])[-1:] for clock in clocks}) == 1
    )
    even = len({list(owners.values()).count(clock) for clock in clocks}) == 1
    differ = any(cells_of(clock) != cells_of(clocks[0]) for clock in clocks)
    move = all(len(set(cells_of(clock))) > 1 for clock in clocks)
    return owners if alike and even and differ and move else {}
