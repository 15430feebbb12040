"""The types of what a `Client` returns. They are the routes' JSON, as plain dictionaries.

The server publishes those of events as its OpenAPI schemas.
"""

from typing import Annotated, Any, Literal, NotRequired, Required

from pydantic import Field
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from detector_core.events import Change, EventType

Verdict = Literal["real", "normal"]
_Range = Annotated[list[float], Field(min_length=2, max_length=2)]


def _doc(text: str) -> object:
    return Field(description=text)


class ChannelShare(TypedDict, total=False):
    name: Required[str]
    share: Required[float]
    measured: Annotated[float | None, _doc("alarm: lately. clear: at the worst.")]
    expected: Annotated[float | None, _doc("What it would read if nothing were wrong.")]
    unit: str | None
    change: Change
    noise_ratio: Annotated[float | None, _doc("Its noise over the usual.")]
    given: Annotated[list[str], _doc("The context that `expected` depends on.")]
    onset_index: Annotated[int | None, _doc("clear: null unless it stood out by itself.")]
    onset_time: Annotated[str | None, _doc("clear: the same, if the data has times.")]


class Note(TypedDict):
    author: Annotated[str | None, _doc("Null, as is the time, if an earlier release stored it.")]
    time: str | None
    text: str


class _Detected(TypedDict, total=False):
    type: Required[EventType]
    index: Required[Annotated[int, _doc("The position of the sample whose arrival raised it.")]]
    onset_index: Annotated[int, _doc("alarm: where the change probably began.")]
    statistic: float
    threshold: Annotated[float, _doc("alarm and ready: the one in force.")]
    snr: Annotated[float | None, _doc("alarm: so far. clear: of the whole episode.")]
    direction: Annotated[list[float], _doc("alarm and clear: a unit vector.")]
    channels: Annotated[list[ChannelShare], _doc("alarm and clear: largest first.")]
    explanation: Annotated[str | None, _doc("alarm and clear: in a sentence or two.")]
    cause: Annotated[
        str,
        _doc(
            "alarm: the method's name, `strong_change`, `slow_change`, `unfamiliar`, "
            "`new_channels`, `new_frequency`, `envelope`, `order`, `coincidence` or `pattern`."
        ),
    ]
    pattern: Annotated[str | None, _doc("alarm and clear: the remembered one it repeats.")]
    frequency: Annotated[
        float | None, _doc("alarm and clear, with `spectral`: the middle of the new power, in Hz.")
    ]
    frequency_range: Annotated[
        _Range | None, _doc("The same: the range that holds nine tenths of it.")
    ]
    order: Annotated[float | None, _doc("With `speed`: in multiples of the shaft's rate.")]
    fault: Annotated[str | None, _doc("The name of that among `fault_orders`.")]
    alarm_index: int
    duration: Annotated[int, _doc("clear: the episode's length in samples.")]
    duration_seconds: float | None
    peak: Annotated[float, _doc("clear: the episode's highest statistic.")]
    code: Annotated[str, _doc("warning: stable, for programs.")]
    message: str
    channel_names: Annotated[list[str], _doc("warning: those that it concerns.")]
    samples: Annotated[int, _doc("ready: the length of the warm-up.")]
    window: Annotated[int | None, _doc("ready: null if the method has none.")]
    drift: Annotated[float, _doc("ready: taken from every score.")]
    supported_arl: Annotated[
        float | None, _doc("ready: the ARL that the warm-up supports, if less than was asked for.")
    ]


class Finding(_Detected):
    """An event that has not been stored."""

    stream: NotRequired[str]
    time: Annotated[str | None, _doc("The data's own time, or else the time of arrival.")]
    onset_time: NotRequired[str | None]


class _Stored(_Detected, total=False):
    id: Required[Annotated[int, _doc("Rises in the order of storing, and is never reused.")]]
    stream: Required[str]
    time: Required[Annotated[str, _doc("The data's own time, or else the time of arrival.")]]
    onset_time: str
    alarm: Annotated[int | None, _doc("clear and `silence_ended`: the id of its alarm.")]
    labels: Annotated[dict[str, str], _doc("The stream's at the time, if it had any.")]
    silenced: Annotated[bool, _doc("True if a silence kept it from paging anyone.")]
    acknowledged: Annotated[bool, _doc("alarm: someone has seen it.")]
    verdict: Verdict | None
    note: Annotated[str | None, _doc("alarm: the latest of its notes.")]
    acknowledged_by: str | None
    acknowledged_at: str | None
    remembered_as: Annotated[str, _doc("alarm: the name given to its pattern.")]


class Event(_Stored, total=False):
    """An event in the log. Which fields it has depends on its `type`."""

    notes: Annotated[list[Note], _doc("alarm: oldest first.")]


class Reviewed(_Stored):
    notes: Annotated[list[str], _doc("Remarks on what the stream has learned from this.")]
    thread: Annotated[list[Note], _doc("What `notes` holds elsewhere.")]
    events: Annotated[list[Event], _doc("Events that this request raised.")]


class AuditEntry(TypedDict):
    id: int
    time: str
    user: str
    action: str
    stream: str | None
    subject: int | None  # the id of the alarm or the silence
    before: dict[str, Any] | None
    after: dict[str, Any] | None


class Sent(TypedDict):
    accepted: int
    next_offset: int
    state: str
    events: list[Event]


class Silence(TypedDict):
    id: int
    streams: list[str]
    start: str
    end: str
    reason: str | None
    active: bool
    created_by: str | None
    unmatched: list[str]


Backtest = TypedDict(
    "Backtest",
    {
        "events": list[Finding],
        "from": int,
        "to": int,
        "monitored": int,
        "design": Any,
        "notes": list[str],
    },
)
