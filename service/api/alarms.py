"""Events out: their history, live sockets, and the samples around an alarm."""

import asyncio
import csv
import io
from contextlib import aclosing, suppress
from typing import Annotated, Any, Literal, get_args

import numpy as np
import orjson
from fastapi import (
    APIRouter,
    Depends,
    Path,
    Query,
    Request,
    Response,
    WebSocket,
    WebSocketDisconnect,
)
from pydantic import BaseModel, Field

from detector_core.events import EventType
from service.api import openapi
from service.api.bodies import StreamName, backend_of, json_response, refuse_unknown_parameters
from service.api.errors import problem_text
from service.api.schemas import AlarmSamples, Event, EventHistory, Spectrogram
from service.api.sockets import accept, send_text, until_either_ends
from service.formats.column_names import inert_in_spreadsheet
from service.problems import ProblemError
from service.store.batches import Stretch
from service.store.changes import StoredEvent
from service.store.store import NO_LIMIT, Selection, Store
from service.streams import history
from service.streams.in_process import require_stream_name
from service.streams.record import read_record
from service.streams.subscribers import check_cursor

router = APIRouter(tags=["events"], dependencies=[Depends(refuse_unknown_parameters)])

EventId = Annotated[int, Path(alias="event", ge=1, lt=NO_LIMIT, examples=[1])]
_HISTORY = openapi.problems(409, 410)
_TYPE = "|".join(("all", *get_args(EventType)))
# A spreadsheet runs a cell that starts with one of these as a formula.


class Subscription(BaseModel):
    since: int | None = Field(
        None, ge=0, lt=NO_LIMIT, description="Only events after this id; 0 gives all that are held."
    )
    types: str = Field(
        "alarm,clear",
        pattern=f"^({_TYPE})(,({_TYPE}))*$",
        description="Any of alarm, clear, ready and warning, with commas between; or all.",
    )

    def selection(self, stream: str | None) -> Selection:
        if stream is not None:
            require_stream_name(stream)
        types = frozenset(self.types.split(","))
        return Selection(stream, None if "all" in types else types)


class HistoryQuery(Subscription):
    limit: int = Field(100, ge=1, le=1000)
    order: Literal["oldest", "newest"] = Field(
        "oldest", description="Pass `next` as `since` for oldest first, as `before` for newest."
    )
    before: int | None = Field(None, ge=0, lt=NO_LIMIT, description="Only events before this id.")


@router.get("/alarms", summary="Read all events", response_model=EventHistory, responses=_HISTORY)
async def all_events(request: Request, query: Annotated[HistoryQuery, Query()]) -> Response:
    """A WebSocket on this path replays from `since`, then sends each new event as a text frame."""
    return await _history(request, query, None)


@router.get(
    "/streams/{id}/alarms",
    summary="Read a stream's events",
    response_model=EventHistory,
    responses=_HISTORY,
)
async def stream_events(
    request: Request, name: StreamName, query: Annotated[HistoryQuery, Query()]
) -> Response:
    """Also a WebSocket, as /alarms is. Both work before the stream exists."""
    return await _history(request, query, name)


@router.websocket("/alarms")
async def all_events_socket(socket: WebSocket, query: Annotated[Subscription, Query()]) -> None:
    await _subscribe(socket, query, None)


@router.websocket("/streams/{id}/alarms")
async def stream_events_socket(
    socket: WebSocket, name: StreamName, query: Annotated[Subscription, Query()]
) -> None:
    await _subscribe(socket, query, name)


@router.get(
    "/alarms/{event}",
    summary="Read one event",
    response_model=Event,
    responses=openapi.problems(404),
)
async def one_event(request: Request, event_id: EventId) -> Response:
    event, _ = await asyncio.to_thread(_stored_event, backend_of(request).store, event_id)
    return json_response(event.body.encode())


@router.get(
    "/alarms/{event}/samples",
    summary="Read the samples around an alarm",
    response_model=AlarmSamples,
    responses={
        200: {"content": {"text/csv": {}, "application/x-npy": {}}},
        **openapi.problems(404, 409),
    },
)
async def alarm_samples(
    request: Request,
    event_id: EventId,
    form: Annotated[
        Literal["json", "csv", "npy"] | None,
        Query(alias="format", description="By default, what the Accept header asks for, or json."),
    ] = None,
) -> Response:
    """The raw samples from before the onset to after the alarm, kept as long as the alarm is."""
    accepted = request.headers.get("accept", "")
    if form is None and "json" not in accepted:
        form = "csv" if "text/csv" in accepted else "npy" if "x-npy" in accepted else None
    return await asyncio.to_thread(_excerpt, backend_of(request).store, event_id, form or "json")


@router.get(
    "/alarms/{event}/spectrogram",
    summary="Read the spectrogram around an alarm",
    response_model=Spectrogram,
    responses=openapi.problems(404, 409),
)
async def alarm_spectrogram(request: Request, event_id: EventId) -> Response:
    """With the method `spectral`: each frequency's power over the stream's present baseline."""
    backend = backend_of(request)
    event, _ = await asyncio.to_thread(_stored_alarm, backend.store, event_id)
    alarm = orjson.loads(event.body)
    found = await backend.streams.spectrogram(
        event.stream, range(alarm["onset_index"], alarm["index"])
    )
    return json_response(found.fields)


async def _history(request: Request, query: HistoryQuery, stream: str | None) -> Response:
    page = await asyncio.to_thread(
        backend_of(request).store.events,
        query.selection(stream),
        after=query.since or 0,
        before=NO_LIMIT if query.before is None else query.before,
        limit=query.limit,
        newest_first=query.order == "newest",
    )
    check_cursor(query.since or 0, page)
    return json_response(
        {
            "events": [orjson.Fragment(event.body) for event in page.events],
            "next": page.events[-1].id if page.more else None,
            "last_id": page.last_id,
        }
    )


async def _subscribe(socket: WebSocket, query: Subscription, stream: str | None) -> None:
    feed, selection = backend_of(socket).feed, query.selection(stream)

    async def ignore_frames() -> None:
        while (await socket.receive())["type"] == "websocket.receive":
            pass

    async def send_events(cursor: int) -> None:
        async with aclosing(feed.follow(selection, cursor)) as pages:
            async for events in pages:
                for event in events:
                    await send_text(socket, event.body)

    with feed.subscriber_place():
        cursor = await feed.last_event_id() if query.since is None else query.since
        await accept(socket, [(b"last-event-id", str(cursor).encode())])
        try:
            await until_either_ends(ignore_frames(), send_events(cursor))
        except ProblemError as problem:
            # In a frame rather than in the handshake, whose reply a browser cannot read.
            with suppress(WebSocketDisconnect):
                await send_text(socket, problem_text(socket.scope, problem))
                await socket.close(4000 + problem.status, problem.code)


def _stored_event(store: Store, event_id: int) -> tuple[StoredEvent, tuple[int, int] | None]:
    found = store.event(event_id)
    if found is None:
        raise ProblemError(
            "event_not_found",
            f"there is no event {event_id}; it may have left retention or been deleted",
        )
    return found


def _stored_alarm(store: Store, event_id: int) -> tuple[StoredEvent, tuple[int, int]]:
    event, span = _stored_event(store, event_id)
    if span is None:
        raise ProblemError(
            "event_not_found", f"event {event_id} is a {event.type}; only alarms have samples"
        )
    return event, span


def _excerpt(store: Store, event_id: int, form: str) -> Response:
    event, span = _stored_alarm(store, event_id)
    if (row := store.stream(event.stream)) is None:
        raise ProblemError("event_not_found", f"the stream of event {event_id} has been deleted")
    profile = read_record(row)[0]
    if not (names := list(profile.channel_names or ())):
        raise ProblemError(
            "stream_damaged", "the stream's channels cannot be read; only a backup has them"
        )
    # Samples that have come since the row was read may have their channels in another order.
    held = history.excerpt(store, row.key, span[0], min(span[1], row.next_offset), profile)
    assert held.values is not None
    if form == "json":
        return json_response(
            {
                "event": orjson.Fragment(event.body),
                "complete": row.next_offset >= span[1],
                "channels": names,
                "index": held.indices,
                "time": history.iso_times(held.times),
                "samples": held.values,
                "statistic": held.statistic,
                "threshold": held.threshold,
            }
        )
    headers = {"Content-Disposition": f'attachment; filename="alarm-{event_id}.{form}"'}
    if form == "csv":
        return Response(_as_csv(names, held), headers=headers, media_type="text/csv")
    file = io.BytesIO()
    np.save(file, held.values)
    return Response(file.getvalue(), headers=headers, media_type="application/x-npy")


def _as_csv(names: list[str], held: Stretch) -> bytes:
    assert held.values is not None
    file = io.StringIO()
    header = map(inert_in_spreadsheet, names)
    # Quoted throughout, because some locales split an unquoted name at a semicolon.
    csv.writer(file, quoting=csv.QUOTE_ALL).writerow(["index", "time", *header])
    writer = csv.writer(file)
    rows: Any = zip(held.indices.tolist(), history.iso_times(held.times), held.values, strict=True)
    for index, time, values in rows:
        writer.writerow(
            [index, time, *("" if value != value else value for value in values.tolist())]
        )
    # Excel needs the byte-order mark to read names as UTF-8.
    return file.getvalue().encode("utf-8-sig" if not "".join(names).isascii() else "utf-8")
