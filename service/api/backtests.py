"""What a detector finds: in a stream's stored samples, or in a file. Nothing is stored."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Depends, Request, Response
from pydantic import Field

import detector_core
from detector_core import DetectorError, Settings
from detector_core.inputs.timestamps import NO_TIME
from service.api import openapi
from service.api.backend import Backend
from service.api.bodies import (
    StreamName,
    backend_of,
    json_response,
    read_body,
    read_model,
    refuse_unknown_parameters,
)
from service.api.places import Span, stored_stream
from service.api.samples import instructions_in
from service.api.schemas import Backtest, Detection
from service.api.training import TrainRequest
from service.formats import Batch, FormatError, load_json
from service.formats.batch import likely_labels
from service.formats.column_names import unit_after_name
from service.formats.errors import listed
from service.formats.times.sample_rate import infer_sample_rate
from service.formats.words import refuse_other_words, with_words
from service.problems import ProblemError, explain
from service.store.batches import Stretch
from service.store.store import StreamRow
from service.streams import history, templates
from service.streams.backtest import Replay
from service.streams.channels import with_settled_channels
from service.streams.fitting import Order, fitted, history_for
from service.streams.intake import Claim
from service.streams.record import read_record
from service.streams.rerun import Rerun
from service.streams.timing import batch_timing
from service.streams.training import stored_rows
from service.wording import shortened_warmup

router = APIRouter(tags=["backtests"])

_REFUSALS = openapi.problems(404, 408, 409, 413, 429)
_POINTS, _LANES = 600, 20


class BacktestRequest(Span):
    settings: dict[str, Any] = Field({}, description="Changes to the stream's, as for PATCH.")
    baseline: Annotated[int, Field(strict=True, ge=1, lt=2**62)] | Literal["in_force"] | None = (
        Field(
            None,
            description="Run on this baseline, or on the one that was in force at each sample.",
        )
    )
    train: TrainRequest | None = Field(None, description="Run on a baseline trained so.")


@router.post(
    "/streams/{id}/backtest",
    summary="Try other settings on stored samples",
    response_model=Backtest,
    responses=_REFUSALS,
    openapi_extra=openapi.json_request(BacktestRequest),
    dependencies=[Depends(refuse_unknown_parameters)],
)
async def backtest(request: Request, name: StreamName) -> Response:
    """Unless it is given a baseline, the detector warms up on the span's first samples.

    Without `from`, the span is the newest that the server's max_backtest allows.
    """
    backend, asked = backend_of(request), await read_model(request, BacktestRequest)
    store, options = backend.store, backend.stream_options
    if asked.baseline and asked.train:
        raise ProblemError("invalid_parameter", "give baseline or train, not both")
    if asked.baseline:
        await backend.streams.describe(name)  # which numbers a baseline from an earlier release

    def prepare() -> tuple[Replay, Callable[[], dict[str, Any]]]:
        row, profile = stored_stream(store, name)
        span, notes = asked.among(store, row), []
        most = backend.config.max_backtest // (profile.channel_count or 1)
        oldest = store.oldest_unbroken(row.key)
        start = min(max(span.start, row.next_offset if oldest is None else oldest), span.stop)
        if start > span.start and asked.start is not None:
            notes.append(f"the samples before {start} have left retention")
        if span.stop - start > most and asked.start is not None:
            raise ProblemError(
                "over_limit",
                f"expected a span of at most {most} samples (the server's max_backtest), got "
                f"{span.stop - start}; give a later from",
            )
        if span.stop - start > most:
            start = span.stop - most
            notes.append(f"the server's max_backtest allows only the newest {most} samples")
        own = with_settled_channels(templates.combined({}, profile.settings), profile.channel_names)
        try:
            settings = own.changed(**asked.settings)
        except ValueError as error:
            raise ProblemError("invalid_settings", explain(error)) from error
        if asked.settings.get("channels") is not None and settings.channels != own.channels:
            raise ProblemError("invalid_settings", "a backtest runs on the stream's own channels")
        settings = settings.changed(channels=own.channels)
        replay = Replay(settings, start, options, profile.unit_of)

        def run() -> dict[str, Any]:
            if asked.train:
                replay.detector.adopt_baseline(_trained(asked.train, settings, row, backend))
            if asked.baseline:
                rerun = Rerun(
                    store, row, profile, options, settings if settings != own else None, most
                )
                number = None if asked.baseline == "in_force" else asked.baseline
                rerun.run(replay, range(start, span.stop), number)
                notes.extend(dict.fromkeys(rerun.notes))
            else:
                deque(replay.run(history.stretches(store, row.key, start, span.stop, profile)), 0)
            found = replay.findings(warms_up=not asked.baseline)
            events = [{"stream": name} | event for event in found["events"]]
            return found | {
                "events": events,
                "from": start,
                "to": span.stop,
                "notes": notes + found["notes"],
            }

        return replay, run

    return await _one_at_a_time(request, prepare)


def _trained(
    asked: TrainRequest, settings: Settings, row: StreamRow, backend: Backend
) -> "detector_core.Detector":
    store, profile = backend.store, read_record(row)[0]
    gather = stored_rows(store, row.key, profile, asked.of_stored(store, row))
    order = Order(None, settings, profile.channel_names or ("0",), gather)
    try:
        return fitted(order, history_for(order, backend.stream_options)).detector
    except DetectorError as error:
        raise ProblemError.invalid_samples(error) from error


@router.post(
    "/detect",
    summary="Find the episodes in a file",
    response_model=Detection,
    responses=_REFUSALS,
    openapi_extra=openapi.DETECT_REQUEST,
)
async def detect(request: Request) -> Response:
    """The body is read as for a stream. Its times give the sample rate, unless that is set."""
    backend = backend_of(request)
    intake, claim = backend.intake, Claim(backend.intake)
    instructions = instructions_in(request.scope["query_string"], besides={"settings"})
    try:
        given = load_json(request.query_params.get("settings", "{}").encode(), intake.limits)
    except FormatError as error:
        raise ProblemError("invalid_settings", f"settings: {error}") from error
    if not isinstance(given, dict):
        raise ProblemError("invalid_settings", f"settings: expected an object, got {given!r:.60}")

    def prepare() -> tuple[Replay, Callable[[], dict[str, Any]]]:
        from detector_core.monitoring.warmup_phase import warmup_within  # which needs Numba

        if not len(batch):
            raise ProblemError(
                "invalid_samples", "the file holds no samples", {"reason": "no_samples"}
            )
        own = templates.combined({}, {name: given.get(name) for name in ("context", "active_when")})
        try:
            rows = refuse_other_words(with_words(batch, own.unwatched, None))
        except FormatError as error:
            raise ProblemError.invalid_samples(error) from error
        found = {
            "channels": rows.names or rows.values.shape[1],
            "sample_rate": infer_sample_rate(rows),
        }
        settings, options = templates.combined(found, given), backend.stream_options
        if length := warmup_within(settings, rows.values.shape[1], len(rows)):
            settings = settings.changed(warmup=length)
            rows.notes = (*rows.notes, shortened_warmup(length))
        replay = Replay(settings, 0, options, lambda n: rows.units.get(n) or unit_after_name(n))
        return replay, lambda: _detected(replay, rows)

    try:
        body = await read_body(request, claim)
        batch = await intake.decode(body, request.headers.get("content-type"), instructions)
        claim.grow_to(batch.values.nbytes)
        return await _one_at_a_time(request, prepare)
    finally:
        claim.release()


def _detected(replay: Replay, batch: Batch) -> dict[str, Any]:
    count, rate = len(batch), replay.detector.settings.sample_rate
    timed = batch.times is not None or batch.start_time is not None
    timing = batch_timing(
        batch, skip=0, first_index=0, sample_rate=rate, clock=None, arrival=NO_TIME
    )
    times, unknown = timing.spelled_out(count), np.empty(count)
    flags = np.full(count, timed), np.ones(count, bool)
    whole = Stretch(np.arange(count), times, unknown, unknown, batch.values, *flags)
    names, replay.explains = replay.detector.channel_names or (), True
    lanes = {name: place for place, name in enumerate(names)}
    pieces = (each._replace(times=each.times * timed) for each in replay.run([whole]))
    words = sorted(batch.vocabulary)
    trace = history.peaks(lambda start, stop: pieces, range(count), _POINTS, lanes, words)
    replay.finish()
    carried = dict.fromkeys(names, 0.0)
    for channel in (each for event in replay.events for each in event.get("channels", ())):
        carried[channel["name"]] = max(carried[channel["name"]], channel["share"])
    shown = set(sorted(names, key=lambda name: -carried[name])[:_LANES])
    trace["channels"] = [each for each in trace["channels"] if each["name"] in shown]
    found, notes = replay.findings(), list(batch.notes)
    if labels := likely_labels(batch.names):
        notes.append(f"took {listed(labels)} as channels; if they are labels, use exclude")
    described = {"samples": count, "channels": names, "sample_rate": rate, "trace": trace}
    return found | described | {"notes": notes + found["notes"]}


async def _one_at_a_time(
    request: Request, prepare: Callable[[], tuple[Replay, Callable[[], dict[str, Any]]]]
) -> Response:
    """So that these runs take one core at most from ingest, and none for a client that has left."""
    async with backend_of(request).replaying:
        replay, run = await asyncio.to_thread(prepare)
        gone = asyncio.ensure_future(request.receive())
        gone.add_done_callback(lambda _: replay.stop.set())
        try:
            return await asyncio.to_thread(lambda: json_response(run()))
        finally:
            gone.cancel()
