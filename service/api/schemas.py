"""The shapes of replies, for the OpenAPI document. The tests hold real replies to them."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from detector_core import Design, Settings
from detector_core.events import StreamState
from service.api.options import Role
from service.store.audit import Action
from service.streams.record import Condition
from subspace_cusum.replies import Event, Finding, Reviewed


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


class ReviewedAlarm(Reviewed):
    """An alarm, and what its review did."""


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
