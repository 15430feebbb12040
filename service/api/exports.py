"""Stored samples out: any span of a stream, or those of an alarm."""

import asyncio
from collections.abc import Iterator
from itertools import chain, islice
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import Field
from starlette.responses import StreamingResponse

from service.api import files, openapi
from service.api.bodies import (
    EventId,
    StreamName,
    backend_of,
    json_response,
    refuse_unknown_parameters,
)
from service.api.places import Instant, Moment, Span, position_of, stored_stream
from service.api.schemas import AlarmSamples, Position, Samples
from service.problems import ProblemError
from service.store.store import Store, StreamRow
from service.streams import history
from service.streams.episode import episode_span, stored_alarm
from service.streams.record import Profile

router = APIRouter(tags=["samples"], dependencies=[Depends(refuse_unknown_parameters)])

_FILES = {200: {"content": {"text/csv": {}, "application/x-npy": {}}}, **openapi.problems(404, 409)}
_FORMAT = "By default, what the Accept header asks for, or json."
_EXPECTED = "Add `expected`, `spread` and `active`, by the baseline that was in force then."
# These are read before the reply begins, so that damage in an ordinary excerpt is a refusal.
_STRETCHES_AHEAD = 4
_MORE = ("expected", "spread", "active")


class SamplesQuery(Span):
    form: files.Form | None = Field(None, alias="format", description=_FORMAT)
    expected: bool = Field(False, description=_EXPECTED)


@router.get(
    "/streams/{id}/samples", summary="Export samples", response_model=Samples, responses=_FILES
)
async def export_samples(
    request: Request, name: StreamName, query: Annotated[SamplesQuery, Query()]
) -> Response:
    """All that are still stored of the span, streamed. Where retention has been, `index` jumps."""
    store, form = backend_of(request).store, files.form_wanted(request, query.form)

    def begin() -> Response:
        row, profile = stored_stream(store, name)
        span = query.among(store, row)
        columns = "index", "time", *_MORE * query.expected
        return _file(store, row, profile, span, form, "samples", {"stream": name}, columns)

    return await asyncio.to_thread(begin)


@router.get(
    "/streams/{id}/position",
    summary="Find a time",
    response_model=Position,
    responses=openapi.problems(404, 409),
)
async def find_position(
    request: Request,
    name: StreamName,
    time: Annotated[Moment, Query(description="Such as 2026-01-05T10:00:00Z.")],
) -> Response:
    """The first stored sample at or after that time, or the stream's end."""
    store, instant = backend_of(request).store, Instant(*time)

    def find() -> int:
        row, _ = stored_stream(store, name)
        index = position_of(instant, store, row)
        held = store.next_batch(row.key, index)
        return max(index, held.first_index) if held else row.next_offset

    return json_response({"index": await asyncio.to_thread(find)})


@router.get(
    "/alarms/{event}/samples",
    summary="Read the samples around an alarm",
    response_model=AlarmSamples,
    responses=_FILES,
)
async def alarm_samples(
    request: Request,
    event_id: EventId,
    form: Annotated[files.Form | None, Query(alias="format", description=_FORMAT)] = None,
    whole: Annotated[
        bool, Query(description="Go on to the episode's end, as far as its samples are stored.")
    ] = False,
    expected: Annotated[bool, Query(description=_EXPECTED)] = False,
) -> Response:
    """The raw samples from before the onset to after the alarm, kept as long as the alarm is."""
    backend, chosen = backend_of(request), files.form_wanted(request, form)
    store, margin = backend.store, backend.stream_options.alarm_margin

    def begin() -> Response:
        event, (start, stop) = stored_alarm(store, event_id)
        try:
            row, profile = stored_stream(store, event.stream)
        except ProblemError as problem:
            if problem.code != "stream_not_found":
                raise
            raise ProblemError(
                "event_not_found", f"the stream of event {event_id} has been deleted"
            ) from None
        alarm = orjson.loads(event.body)
        if whole:
            episode = episode_span(store, alarm, row.next_offset if row.state == "alarm" else None)
            start, stop = (
                max(min(start, episode.start - margin), 0),
                max(stop, episode.stop + margin),
            )
        head = {"event": alarm, "complete": row.next_offset >= stop}
        # Samples that have come since the row was read may have their channels in another order.
        span, columns = (
            range(start, min(stop, row.next_offset)),
            ("index", "time", "statistic", "threshold", *_MORE * expected),
        )
        return _file(store, row, profile, span, chosen, f"alarm-{event_id}", head, columns)

    return await asyncio.to_thread(begin)


def _file(
    store: Store,
    row: StreamRow,
    profile: Profile,
    span: range,
    form: files.Form,
    file_name: str,
    head: dict[str, Any],
    columns: tuple[str, ...],
) -> Response:
    names, words, expected = (
        list(profile.channel_names or ()),
        profile.word_of(),
        "spread" in columns,
    )
    if expected and form == "npy":
        raise ProblemError("invalid_parameter", "expected: npy holds one array; use json or csv")
    if words:
        head = head | {"words": [{"word": word, "code": code} for code, word in words.items()]}
    count = store.held_count(row.key, span.start, span.stop) if form == "npy" else 0
    read = history.explained if expected else history.stretches
    later = read(store, row.key, span.start, span.stop, profile)
    stretches = chain(list(islice(later, _STRETCHES_AHEAD)), later)
    pieces: Iterator[bytes]
    if form == "json":
        pieces = files.samples_as_json(head | {"channels": names}, stretches, columns)
    elif form == "csv":
        pieces = files.samples_as_csv(names, stretches, words, expected)
    else:
        pieces = files.samples_as_npy((count, len(names)), stretches)
    attachment = {"Content-Disposition": f'attachment; filename="{file_name}.{form}"'}
    return StreamingResponse(
        pieces, 200, None if form == "json" else attachment, files.MEDIA_TYPES[form]
    )
