"""Streams: create, list, describe, retune and delete, and their recent statistic."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Depends, Query, Request, Response

from detector_core.events import StreamState
from service.api import openapi
from service.api.bodies import (
    StreamName,
    backend_of,
    json_response,
    read_object,
    refuse_unknown_parameters,
)
from service.api.schemas import StreamDetail, StreamPage, Trace
from service.problems import ProblemError
from service.store.event_fields import iso_time
from service.store.silences import read_silences
from service.store.store import Store
from service.streams import fleet, history, templates
from service.streams.in_process import require_stream_name, stream_not_found
from service.streams.protocol import Reply
from service.streams.record import Condition, read_record, summarise
from service.streams.silencing import Cover

router = APIRouter(
    prefix="/streams", tags=["streams"], dependencies=[Depends(refuse_unknown_parameters)]
)

_MAX_TRACE_SAMPLES = 1_000_000
_MAX_TRACE_POINTS = 2**20  # of all channels together
_CHANGES = openapi.problems(404, 409, 429, 507)
Text = Annotated[str, Query(max_length=200, pattern=r"^[^\x00]*$")]


@router.get("", summary="List streams", response_model=StreamPage)
async def list_streams(
    request: Request,
    after: Annotated[Text, Query(description="The `next` of the page before.")] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    search: Annotated[Text, Query(description="Only names that hold this text.")] = "",
    state: StreamState | None = None,
    label: Annotated[
        list[str] | None, Query(description="Such as `site=north`; may be repeated.")
    ] = None,
    condition: Annotated[list[Condition] | None, Query(description="May be repeated.")] = None,
    sort: Annotated[
        fleet.Order | None,
        Query(
            description="`attention` is alarms, then streams that are not watched, then the rest."
        ),
    ] = None,
    group: Annotated[Text, Query(description="Keep those that share this label together.")] = "",
) -> Response:
    """By default in order of name. Listing does not load idle streams into memory."""
    store, by_place = backend_of(request).store, bool(group) or sort not in (None, "name")
    if by_place and after and not (after.isascii() and after.isdecimal()):
        raise ProblemError("invalid_parameter", "after: expected the `next` of the page before")

    def read() -> Response:
        page: dict[str, Any] = {}
        if label or condition or sort or group:
            everyone = list(fleet.members(store, search, state))
            found = [each for each in everyone if fleet.has_labels(each, label or ())]
            page["conditions"] = Counter(each.condition for each in found)
            page["labels"] = fleet.label_values(everyone)
            found = [each for each in found if not condition or each.condition in condition]
            found, total = fleet.ranked(found, sort or "name", group), len(found)
            found = (
                found[int(after or 0) :] if by_place else [m for m in found if m.row.name > after]
            )
        else:
            rows, total = store.streams(after=after, limit=limit + 1, search=search, state=state)
            found = [fleet.Member(row, *read_record(row)) for row in rows]
        streams = [
            summarise(row.name, row.state, row.next_offset, profile, activity)
            for row, profile, activity in found[:limit]
        ]
        _add_from_store(store, streams)
        following = None
        if len(found) > limit:
            following = str(int(after or 0) + limit) if by_place else streams[-1]["id"]
        return json_response({"streams": streams, "next": following, "total": total, **page})

    return await asyncio.to_thread(read)


@router.put(
    "/{id}",
    summary="Create a stream",
    status_code=201,
    response_model=StreamDetail,
    responses={
        200: {"model": StreamDetail, "description": "It exists with these settings"},
        **openapi.problems(408, 409, 413, 429, 507),
    },
    openapi_extra=openapi.SETTINGS_REQUEST,
)
async def create_stream(request: Request, name: StreamName) -> Response:
    """Safe to repeat: the same settings again give 200, and other settings give 409."""
    below = templates.inherited(name, backend_of(request).stream_options.streams)
    settings = await asyncio.to_thread(templates.combined, below, await read_object(request))
    created, reply = await backend_of(request).streams.create(name, settings)
    return await detail(request, reply, 201 if created else 200)


@router.get("/{id}", summary="Describe a stream", response_model=StreamDetail, responses=_CHANGES)
async def describe_stream(request: Request, name: StreamName) -> Response:
    """Settings, the design in force and the model's, warm-up progress and channel health."""
    return await detail(request, await backend_of(request).streams.describe(name))


@router.patch(
    "/{id}",
    summary="Retune a stream",
    response_model=StreamDetail,
    responses=_CHANGES | openapi.problems(408, 413),
    openapi_extra=openapi.RETUNE_REQUEST,
)
async def retune_stream(
    request: Request,
    name: StreamName,
    dry_run: Annotated[bool, Query(description="Only say in `notes` what it would do.")] = False,
) -> Response:
    """Keeps the history, and the baseline where it still applies. null restores a default."""
    changes, streams = await read_object(request), backend_of(request).streams
    act = streams.foresee if dry_run else streams.retune
    return await detail(request, await act(name, changes))


@router.post("/{id}/rearm", summary="Re-arm", response_model=StreamDetail, responses=_CHANGES)
async def rearm_stream(request: Request, name: StreamName) -> Response:
    """Puts the statistic to zero, and clears an open alarm."""
    return await detail(request, await backend_of(request).streams.rearm(name))


@router.post("/{id}/relearn", summary="Relearn", response_model=StreamDetail, responses=_CHANGES)
async def relearn_stream(request: Request, name: StreamName) -> Response:
    """Learns a new baseline from the samples that follow. Also rebuilds a damaged stream."""
    return await detail(request, await backend_of(request).streams.relearn(name))


@router.delete("/{id}", summary="Delete a stream", status_code=204, responses=_CHANGES)
async def delete_stream(request: Request, name: StreamName) -> Response:
    """Removes the stream with its samples and events."""
    await backend_of(request).streams.delete(name)
    return Response(status_code=204)


@router.get(
    "/{id}/trace",
    summary="Read the trace",
    response_model=Trace,
    responses=openapi.problems(404, 409),
)
async def read_trace(
    request: Request,
    name: StreamName,
    last: Annotated[
        int, Query(ge=1, le=_MAX_TRACE_SAMPLES, description="How many samples to cover.")
    ] = 10_000,
    end: Annotated[
        int | None, Query(ge=0, description="The index to stop before; by default the newest.")
    ] = None,
    points: Annotated[int, Query(ge=1, le=20_000, description="The most points to give.")] = 1000,
    channels: Annotated[
        bool, Query(description="Add each channel's lowest and highest value at every point.")
    ] = False,
    channel: Annotated[
        list[str] | None, Query(description="The same for this channel only; may be repeated.")
    ] = None,
    expected: Annotated[
        bool, Query(description="Add the edges of the band in which those channels were expected.")
    ] = False,
) -> Response:
    """The statistic and its threshold. Each point is the peak of the samples it stands for."""
    require_stream_name(name)
    store = backend_of(request).store

    def read() -> Response:
        if (row := store.stream(name)) is None:
            raise stream_not_found(name)
        names = (read_record(row)[0].channel_names or ()) if channels or channel else ()
        chosen = _choose_channels(names, channel) if channels or channel else None
        width, shown = len(names), len(chosen or ())
        stop = row.next_offset if end is None else min(end, row.next_offset)
        start = max(0, stop - min(last, history.MAX_TRACE_VALUES // max(width, 1)))
        most = min(points, _MAX_TRACE_POINTS // max(shown, 1))
        span = range(start, stop)
        return json_response(history.trace(store, row, span, most, chosen, expected))

    return await asyncio.to_thread(read)


def _choose_channels(names: Sequence[str], wanted: list[str] | None) -> dict[str, int]:
    places = {name: place for place, name in enumerate(names)}
    for name in wanted or ():
        if name not in places:
            raise ProblemError("invalid_parameter", f"channel: the stream has no {name!r:.60}")
    return {name: places[name] for name in wanted or places}


async def detail(request: Request, reply: Reply, status: int = 200) -> Response:
    await asyncio.to_thread(_add_from_store, backend_of(request).store, [reply.fields])
    return json_response(reply.to_json(), status)


def _add_from_store(store: Store, streams: list[dict[str, Any]]) -> None:
    """Silences, and the newest events without `direction` and most `channels`, which are long."""
    names, now = [stream["id"] for stream in streams], time.time_ns()
    cover = Cover(read_silences(store.database, now), now)
    for stream in streams:
        stream["silenced_until"] = iso_time(cover.until(stream["id"]))
    for kind in ("alarm", "warning"):
        bodies = store.newest_events(names, kind)
        for stream in streams:
            event = orjson.loads(bodies.get(stream["id"], "null"))
            if event and event.pop("direction", None):
                event["channels"] = event["channels"][:3]
            stream[f"last_{kind}"] = event
