"""The shapes of replies, for the OpenAPI document. The tests hold real replies to them."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from detector_core import Design, Settings
from detector_core.events import Change, EventType, StreamState
from service.api.options import Role
from service.store.audit import Action
from service.store.event_fields import UNREVIEWED
from service.streams.record import Condition

_ALARM_EXAMPLE: dict[str, Any] = {
    "id": 4,
    "stream": "pump-3",
    "type": "alarm",
    "index": 5212,
    "time": "2026-03-02T08:00:52.120Z",
    "onset_index": 5140,
    "onset_time": "2026-03-02T08:00:51.400Z",
    "statistic": 55.9,
    "threshold": 54.8,
    "snr": 1.2,
    "cause": "subspace",
    "pattern": None,
    "frequency": None,
    "frequency_range": None,
    "order": None,
    "fault": None,
    "direction": [0.0, 0.8, 0.6],
    "channels": [
        {"name": "y", "share": 0.64, "measured": 8.4, "expected": 7.1, "change": "rise"},
        {"name": "z", "share": 0.36, "measured": 2.0, "expected": 2.0, "change": "noisier"},
        {"name": "x", "share": 0.0, "measured": 5.3, "expected": 5.3, "change": "other"},
    ],
    "explanation": "y is 8.4; 7.1 is expected. It has been high since Monday 2 Mar 08:00:51 UTC.",
    **UNREVIEWED,
}


class Problem(BaseModel):
    """RFC 9457, with further fields for some codes."""

    type: str
    title: str
    status: int
    code: str = Field(description="Stable, for programs.")
    detail: str = Field(description="What was expected, what came, and where.")
    reason: str | None = Field(None, description="A finer code, as of `invalid_samples`.")
    next_offset: int | None = Field(None, description="`offset_ahead`: where to send from.")
    last_id: int | None = Field(None, description="`cursor_ahead`: the newest event.")
    oldest_since: int | None = Field(None, description="`cursor_expired`: where to go on from.")
    error: str | None = Field(None, description="`detail` again, for InfluxDB 1's clients.")
    message: str | None = Field(None, description="`detail` again, for InfluxDB 2's clients.")
    stored: bool | None = Field(None, description="A cluster's `unavailable`: false if certain.")


class ChannelShare(BaseModel):
    name: str
    share: float
    measured: float | None = Field(None, description="alarm: lately. clear: at the worst.")
    expected: float | None = Field(None, description="What it would read if nothing were wrong.")
    unit: str | None = None
    change: Change | None = None
    noise_ratio: float | None = Field(None, description="Its noise over the usual.")
    given: list[str] = Field([], description="The context that `expected` depends on.")
    onset_index: int | None = Field(None, description="clear: null unless it stood out by itself.")
    onset_time: str | None = Field(None, description="clear: the same, if the data has times.")


class Finding(BaseModel):
    """An event that has not been stored."""

    stream: str | None = None
    type: EventType
    index: int = Field(description="The position of the sample whose arrival raised the event.")
    time: str | None = Field(description="The data's own time, or else the time of arrival.")
    onset_index: int | None = Field(None, description="alarm: where the change probably began.")
    onset_time: str | None = None
    statistic: float | None = None
    threshold: float | None = Field(None, description="alarm and ready: the one in force.")
    snr: float | None = Field(None, description="alarm: so far. clear: of the whole episode.")
    direction: list[float] | None = Field(None, description="alarm and clear: a unit vector.")
    channels: list[ChannelShare] | None = Field(None, description="alarm and clear: largest first.")
    explanation: str | None = Field(None, description="alarm and clear: in a sentence or two.")
    cause: str | None = Field(
        None,
        description="alarm: the method's name, `strong_change`, `slow_change`, `unfamiliar`, "
        "`new_channels`, `new_frequency`, `envelope`, `order`, `coincidence` or `pattern`.",
    )
    pattern: str | None = Field(None, description="alarm and clear: the remembered one it repeats.")
    frequency: float | None = Field(
        None, description="alarm and clear, with `spectral`: the middle of the new power, in Hz."
    )
    frequency_range: tuple[float, float] | None = Field(
        None, description="The same: the range that holds nine tenths of it."
    )
    order: float | None = Field(None, description="With `speed`: in multiples of the shaft's rate.")
    fault: str | None = Field(None, description="The name of that among `fault_orders`.")
    alarm_index: int | None = None
    duration: int | None = Field(None, description="clear: the episode's length in samples.")
    duration_seconds: float | None = None
    peak: float | None = Field(None, description="clear: the episode's highest statistic.")
    code: str | None = Field(None, description="warning: stable, for programs.")
    message: str | None = None
    channel_names: list[str] | None = Field(None, description="warning: those that it concerns.")
    samples: int | None = Field(None, description="ready: the length of the warm-up.")
    window: int | None = Field(None, description="ready: null if the method has none.")
    drift: float | None = Field(None, description="ready: taken from every score.")
    supported_arl: float | None = Field(
        None, description="ready: the ARL that the warm-up supports, if less than was asked for."
    )


class Note(BaseModel):
    author: str | None = Field(description="Null, as is the time, if an earlier release stored it.")
    time: str | None
    text: str


class Event(Finding):
    """An event in the log."""

    model_config = ConfigDict(json_schema_extra={"examples": [_ALARM_EXAMPLE]})

    id: int = Field(description="Rises in the order of storing, and is never reused.")
    stream: str
    time: str = Field(description="The data's own time, or else the time of arrival.")
    alarm: int | None = Field(None, description="clear and `silence_ended`: the id of its alarm.")
    labels: dict[str, str] = Field({}, description="The stream's at the time, if it had any.")
    silenced: bool | None = Field(None, description="True if a silence kept it from paging anyone.")
    acknowledged: bool | None = Field(None, description="alarm: someone has seen it.")
    verdict: Literal["real", "normal"] | None = None
    note: str | None = Field(None, description="alarm: the latest of its notes.")
    acknowledged_by: str | None = None
    acknowledged_at: str | None = None
    notes: list[Note] = Field([], description="alarm: oldest first.")
    remembered_as: str | None = Field(None, description="alarm: the name given to its pattern.")


class ReviewedAlarm(Event):
    notes: list[str] = Field(description="Remarks on what the stream has learned from this.")  # type: ignore[assignment]
    thread: list[Note] = Field(description="What `notes` holds elsewhere.")
    events: list[Event] = Field(description="Events that this request raised.")


class AuditEntry(BaseModel):
    id: int
    time: str
    user: str
    action: Action
    stream: str | None
    subject: int | None = Field(description="The id of the alarm or the silence.")
    before: dict[str, Any] | None = Field(description="Only what changed; null is the default.")
    after: dict[str, Any] | None


class AuditPage(BaseModel):
    entries: list[AuditEntry]
    next: int | None = Field(description="Pass as `before`; null on the last page.")


class SilenceReply(BaseModel):
    id: int
    streams: list[str]
    start: str
    end: str
    reason: str | None
    active: bool = Field(description="False until its start.")
    created_by: str | None
    unmatched: list[str] = Field(description="Those of `streams` that match no stream at present.")


class SilenceList(BaseModel):
    silences: list[SilenceReply]


class FalseAlarms(BaseModel):
    samples: int = Field(description="Those monitored so far.")
    expected: float = Field(description="False alarms in those, at the rate that was asked for.")
    judged_normal: int
    judged_real: int


class IngestReply(BaseModel):
    accepted: int = Field(description="New samples; those held already are not counted.")
    next_offset: int
    state: StreamState
    events: list[Event] = Field(description="Every event that this batch raised.")
    notes: list[str] = Field([], description="What the decoder assumed or left out, if anything.")


class ReadingsReply(BaseModel):
    accepted: int = Field(description="Readings that are new, and in time for their rows.")
    repeated: int = Field(description="Readings that the stream has had already.")
    late: int = Field(description="Readings whose rows had closed.")
    waiting: int = Field(description="All the stream's readings whose rows are still open.")
    rows: int = Field(description="Rows that have closed with this request.")
    next_offset: int
    state: StreamState
    events: list[Event] = Field(description="Every event that this request raised.")
    notes: list[str] = Field([], description="What was assumed or left out, if anything.")


class InfluxResults(BaseModel):
    results: list[dict[str, int]]


class ReadingCounts(BaseModel):
    waiting: int
    late: int = Field(description="Since the stream began.")
    max_lateness: float | None = Field(description="In force, in seconds.")


class Trend(BaseModel):
    start: str
    step_seconds: int
    deviation: list[float | None] = Field(description="The mean in each step, for up to 12 days.")


class StreamSummary(BaseModel):
    id: str
    state: StreamState
    condition: Condition = Field(description="The first that applies. Only `ok` is fully watched.")
    active: bool = Field(description="Whether the latest sample met `active_when`.")
    deviation: float | None = Field(description="How far from normal; an alarm begins at about 1.")
    trend: Trend | None
    unsound_channels: int = Field(description="Those that are missing, flat, faded or unlearned.")
    labels: dict[str, str]
    next_offset: int
    created: str
    channel_count: int | None
    sample_rate: float | None
    rate: float | None = Field(description="Samples arriving a second, as a running mean.")
    statistic: float | None
    threshold: float | None
    last_arrival: str | None
    last_time: str | None = Field(description="The time of the newest sample.")
    silent: bool = Field(description="The stream has stopped sending.")
    damaged: bool
    readings: ReadingCounts | None = Field(description="If it takes separate readings.")
    false_alarms: FalseAlarms
    silenced_until: str | None
    last_alarm: Event | None = Field(description="With its three largest channels only.")
    last_warning: Event | None


class StreamPage(BaseModel):
    streams: list[StreamSummary]
    next: str | None = Field(description="Pass as `after`; null on the last page.")
    total: int
    conditions: dict[Condition, int] = Field(
        {}, description="With `label`, `condition`, `sort` or `group`: counts, before `condition`."
    )
    labels: dict[str, list[str]] = Field({}, description="The same: values, before `label`.")


class Calibration(BaseModel):
    samples: int = Field(description="How much quiet data the design rests on.")
    power: float
    margin: float
    tail: float
    stride: int = Field(description="One sample in so many is scored.")
    supported_arl: float | None = Field(
        description="The ARL that those samples support, if less than was asked for."
    )


class Spectrum(BaseModel):
    resolution: float = Field(description="The spacing of the finest bins, in Hz.")
    lines: list[float] = Field(description="The strongest that were learned as normal, in Hz.")
    masked: list[tuple[float, float]] = Field(description="Where those hide fainter tones.")
    allowance: float = Field(
        description="How many times stronger a tone must be here than in steady Gaussian noise."
    )


class Warmup(BaseModel):
    seen: int
    needed: int | None


class Channel(BaseModel):
    name: str
    health: str = Field(
        description="`ok`, `missing`, `flat`, `faded`, `learning`, `context` or `unseen`."
    )
    measured: float | None = Field(description="Its latest value; null for a word.")
    expected: float | None
    deviation: float | None
    unit: str | None
    noise: float | None = Field(description="Its RMS, in the channel's own units.")
    detectable: float | None = Field(
        description="The RMS of the weakest lasting noise on it alone that would raise an alarm."
    )
    detectable_tone: float | None = Field(description="With `spectral`: the same for a tone.")


class StreamDetail(StreamSummary):
    settings: Settings
    position: int = Field(description="The same as `next_offset`.")
    alarm_index: int | None = Field(description="The `index` of the open alarm.")
    accepted: list[str] = Field(description="The ids of the alarms that it has learned as normal.")
    baseline: int | None = Field(description="The number of the baseline in force.")
    design: Design | None = Field(description="Window, drift and threshold in force.")
    model_design: Design | None = Field(description="The same for ideal white noise.")
    calibration: Calibration | None
    spectrum: Spectrum | None = Field(description="With the method `spectral`.")
    warmup: Warmup | None
    channels: list[Channel]
    events: list[Event] = Field(description="Events that this request raised.")
    notes: list[str] = Field([], description="Of a change: what one might not expect of it.")


class Baseline(BaseModel):
    number: int
    in_force: bool
    created: str
    source: Literal["warm-up", "samples", "file", "refit", "upgrade"]
    refit_of: int | None
    start: int | None = Field(
        alias="from", description="Of the stored samples that were asked for."
    )
    stop: int | None = Field(alias="to")
    first_time: str | None = Field(description="Of the rows that it was fitted on.")
    last_time: str | None
    offered: int | None = Field(description="The samples in the span or the file.")
    excluded: int | None
    samples: int | None = Field(description="Those that it was fitted on.")
    kept_bytes: int = Field(description="Of those rows; 0 if they are not kept.")
    settings: dict[str, Any] = Field(description="When it was fitted, without defaults.")


class BaselineList(BaseModel):
    baselines: list[Baseline]


class EventHistory(BaseModel):
    events: list[Event]
    next: int | None = Field(description="The cursor of the next page; null on the last.")
    last_id: int = Field(description="The newest event of any kind: where to poll from next.")
    last_change: int = Field(
        description="The newest audit entry. Until it rises, no event changes."
    )
    count: int | None = Field(None, description="With `acknowledged`: the alarms on all pages.")
    open: list[int] = Field([], description="The same: the ids of those that have not cleared.")


class ChannelRange(BaseModel):
    name: str
    min: list[float | None]
    max: list[float | None]
    low: list[float | None] = Field([], description="Three spreads below the expected value.")
    high: list[float | None] = []
    words: list[str] | None = Field(None, description="What the values from 2 on stand for.")


class Series(BaseModel):
    index: list[int]
    time: list[str]
    statistic: list[float | None]
    threshold: list[float | None]


class Peaks(Series):
    samples_per_point: int
    active: list[bool]
    channels: list[ChannelRange] = []


class Trace(Peaks):
    stream: str
    next_offset: int


class Word(BaseModel):
    word: str
    code: float


class Expectations(BaseModel):
    expected: list[list[float | None]] = Field([], description="These three only if asked for.")
    spread: list[list[float | None]] = []
    active: list[bool] = []
    words: list[Word] = Field([], description="The codes among the samples that stand for words.")


class Samples(Expectations):
    stream: str
    channels: list[str]
    samples: list[list[float | None]]
    index: list[int]
    time: list[str]


class Position(BaseModel):
    index: int


class Findings(BaseModel):
    events: list[Finding]
    monitored: int = Field(description="The samples that came after the warm-up.")
    design: Design | None
    notes: list[str]


class Backtest(Findings):
    start: int = Field(alias="from", description="The first sample that was used.")
    stop: int = Field(alias="to")


class Detection(Findings):
    samples: int
    channels: list[str]
    sample_rate: float | None
    trace: Peaks = Field(description="With the 20 channels that carry most of the episodes.")


class AlarmSamples(Series, Expectations):
    event: Event
    complete: bool = Field(description="False while samples after the alarm are still to come.")
    channels: list[str]
    samples: list[list[float | None]]


class Spectrogram(BaseModel):
    index: list[int] = Field(description="The middle of each column.")
    time: list[str]
    frequencies: list[float] = Field(description="In Hz.")
    decibels: list[list[float | None]] = Field(description="Over the baseline, a list a column.")
    complete: bool = Field(description="False while samples after the alarm are still to come.")


class EnvelopeSpectrum(BaseModel):
    channel: str = Field(description="With the band, the one that stands out most.")
    band: tuple[float, float] = Field(description="In Hz.")
    unit: Literal["order", "Hz"]
    axis: list[float]
    measured: list[float] = Field(description="In dB over the noise floor.")
    normal: list[float] = Field(description="The most that is, by the present baseline.")
    fault_orders: dict[str, float]


class Status(BaseModel):
    status: str


class AccessReply(BaseModel):
    role: Role | None
    user: str | None = Field(None, description="Only for someone who has a name.")
    token_required: bool
