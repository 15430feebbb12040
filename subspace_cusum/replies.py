"""The types of what a `Client` returns. They are the routes' JSON, as plain dictionaries."""

from typing import Any, Literal, Required, TypedDict

Verdict = Literal["real", "normal"]


class ChannelShare(TypedDict, total=False):
    name: Required[str]
    share: Required[float]
    measured: float | None
    expected: float | None
    unit: str | None
    change: Literal["rise", "fall", "noisier", "quieter", "other"]
    noise_ratio: float | None
    given: list[str]
    onset_index: int | None
    onset_time: str | None


class Note(TypedDict):
    author: str | None
    time: str | None
    text: str


class _EventFields(TypedDict, total=False):
    id: int
    stream: Required[str]
    type: Required[Literal["alarm", "clear", "ready", "warning"]]
    index: Required[int]
    time: Required[str]
    onset_index: int
    onset_time: str
    statistic: float
    threshold: float
    snr: float | None
    direction: list[float]
    channels: list[ChannelShare]
    explanation: str | None
    labels: dict[str, str]
    cause: str
    pattern: str | None
    frequency: float | None
    frequency_range: list[float] | None
    order: float | None
    fault: str | None
    silenced: bool
    acknowledged: bool
    acknowledged_by: str | None
    acknowledged_at: str | None
    remembered_as: str
    verdict: Verdict | None
    note: str | None
    alarm: int
    alarm_index: int
    duration: int
    duration_seconds: float | None
    peak: float
    code: str
    message: str
    channel_names: list[str]
    samples: int
    window: int | None
    drift: float
    supported_arl: float | None


class Event(_EventFields, total=False):
    """Which fields it has depends on its `type`. One from a backtest has no `id`."""

    notes: list[Note]


class Reviewed(_EventFields):
    notes: list[str]  # remarks on what the stream has learned from this
    thread: list[Note]  # what an Event has as its `notes`
    events: list[Event]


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
        "events": list[Event],
        "from": int,
        "to": int,
        "monitored": int,
        "design": Any,
        "notes": list[str],
    },
)
