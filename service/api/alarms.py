"""Events: their history and live sockets, and what people say of an alarm."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import aclosing, suppress
from functools import partial
from typing import Annotated, Literal, Self, get_args

import orjson
from fastapi import (
    APIRouter,
    Depends,
    Query,
    Request,
    Response,
    WebSocket,
    WebSocketDisconnect,
)
from pydantic import BaseModel, ConfigDict, Field, model_validator

from detector_core.events import EventType
from service.api import openapi
from service.api.bodies import (
    EventId,
    StreamName,
    backend_of,
    json_response,
    read_model,
    refuse_unknown_parameters,
)
from service.api.errors import problem_text
from service.api.files import csv_response, events_as_csv
from service.api.gate import require_role
from service.api.places import Listing
from service.api.schemas import EnvelopeSpectrum, EventHistory, ReviewedAlarm, Spectrogram
from service.api.sockets import accept, send_text, until_either_ends
from service.problems import ProblemError
from service.store.changes import StoredEvent
from service.store.store import NO_LIMIT, EventPage, Selection
from service.streams.episode import stored_alarm, stored_event
from service.streams.in_process import require_stream_name
from service.streams.protocol import Reply
from service.streams.subscribers import check_cursor
from subspace_cusum.replies import Event

router = APIRouter(tags=["events"], dependencies=[Depends(refuse_unknown_parameters)])

_HISTORY = {200: {"content": {"text/csv": {}}}, **openapi.problems(409, 410)}
_CSV_PAGE = 1000
_TYPE = "|".join(("all", *get_args(EventType)))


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


class HistoryQuery(Listing, Subscription):
    order: Literal["oldest", "newest", "worst"] = Field(
        "oldest",
        description="Pass `next` as `since` for oldest first, as `before` for newest. `worst` is "
        "one page of alarms: the open ones first, and then by SNR.",
    )
    verdict: Literal["real", "normal", "none"] | None = Field(
        None, description="Only alarms with this verdict; none is for those not yet judged."
    )
    acknowledged: bool | None = Field(
        None, description="Only alarms that someone has seen, or only those that wait for someone."
    )

    def selection(self, stream: str | None) -> Selection:
        asked = super().selection(stream)
        return asked._replace(
            types=frozenset(("alarm",)) if self.order == "worst" else asked.types,
            times=self.times,
            verdict=self.verdict,
            acknowledged=self.acknowledged,
        )


class AllStreamsQuery(HistoryQuery):
    stream: str | None = Field(None, description="Only this stream's events.")
    search: str = Field("", max_length=200, description="Only of streams whose names hold this.")

    def selection(self, stream: str | None) -> Selection:
        return super().selection(stream)._replace(search=self.search)


class ReviewRequest(BaseModel):
    """A field that is left out stays as it is."""

    model_config = ConfigDict(extra="forbid", strict=True)

    acknowledged: bool = False
    verdict: Literal["real", "normal"] | None = None
    note: str | None = Field(
        None, max_length=4000, description="Joins the alarm's notes. null only empties `note`."
    )
    remember: str | None = Field(
        None, min_length=1, max_length=256, description="A name for the pattern; implies `real`."
    )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.remember and "verdict" in self.model_fields_set and self.verdict != "real":
            raise ValueError("remember is for real events; give the verdict real, or leave it out")
        return self


@router.get("/alarms", summary="Read all events", response_model=EventHistory, responses=_HISTORY)
async def all_events(request: Request, query: Annotated[AllStreamsQuery, Query()]) -> Response:
    """A WebSocket on this path replays from `since`, then sends each new event as a text frame."""
    return await _history(request, query, query.stream)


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
    event, _ = await asyncio.to_thread(stored_event, backend_of(request).store, event_id)
    return json_response(event.body.encode())


@router.patch(
    "/alarms/{event}",
    summary="Acknowledge or judge an alarm",
    response_model=ReviewedAlarm,
    responses=openapi.problems(404, 408, 409, 413, 429, 507),
    openapi_extra=openapi.json_request(ReviewRequest),
)
async def review_alarm(request: Request, event_id: EventId) -> Response:
    """The verdict `normal` teaches the stream this pattern. Any other, or null, undoes that."""
    backend, review = backend_of(request), await read_model(request, ReviewRequest)
    if review.remember:
        require_role(request.scope, "admin", "remembering a pattern changes the settings, so it")
    event, _ = await asyncio.to_thread(stored_event, backend.store, event_id)
    if event.type != "alarm":
        raise ProblemError("event_not_found", f"event {event_id} is a {event.type}, not an alarm")
    reply = await backend.streams.review(
        event.stream, event_id, review.model_dump(exclude_unset=True)
    )
    return json_response(reply.to_json())


@router.get(
    "/alarms/{event}/spectrogram",
    summary="Read the spectrogram around an alarm",
    response_model=Spectrogram,
    responses=openapi.problems(404, 409),
)
async def alarm_spectrogram(request: Request, event_id: EventId) -> Response:
    """With the method `spectral`: each frequency's power over the stream's present baseline."""
    return await _spectrum(request, event_id, backend_of(request).streams.spectrogram)


@router.get(
    "/alarms/{event}/envelope",
    summary="Read the envelope spectrum at an alarm",
    response_model=EnvelopeSpectrum,
    responses=openapi.problems(404, 409),
)
async def alarm_envelope(request: Request, event_id: EventId) -> Response:
    """With the method `spectral` on vibration: the rates of repeated impacts."""
    return await _spectrum(request, event_id, backend_of(request).streams.envelope)


async def _spectrum(
    request: Request, event_id: int, take: Callable[[str, range], Awaitable[Reply]]
) -> Response:
    event, _ = await asyncio.to_thread(stored_alarm, backend_of(request).store, event_id)
    alarm = orjson.loads(event.body)
    found = await take(event.stream, range(alarm["onset_index"], alarm["index"]))
    return json_response(found.fields)


async def _history(request: Request, query: HistoryQuery, stream: str | None) -> Response:
    selection, newest_first = query.selection(stream), query.order == "newest"
    after, before = query.since or 0, NO_LIMIT if query.before is None else query.before
    store, worst_first = backend_of(request).store, query.order == "worst"
    read = partial(store.events, selection, newest_first=newest_first, worst_first=worst_first)
    whole = query.form == "csv" and "limit" not in request.query_params
    if whole and worst_first:
        raise ProblemError("invalid_parameter", "the order worst is one page; give a limit")
    limit = _CSV_PAGE if whole else query.limit
    page = await asyncio.to_thread(read, after=after, before=before, limit=limit)
    check_cursor(after, page)

    def pages(current: EventPage) -> Iterator[list[StoredEvent]]:
        yield current.events
        while whole and current.more:
            last = current.events[-1].id
            bounds = (after, last) if newest_first else (last, min(before, page.last_id + 1))
            current = read(after=bounds[0], before=bounds[1], limit=limit)
            yield current.events

    if query.form == "csv":
        return csv_response("events", events_as_csv(pages(page), query.time_zone))
    reply: dict[str, object] = {
        "events": [orjson.Fragment(event.body) for event in page.events],
        "next": page.events[-1].id if page.more and not worst_first else None,
        "last_id": page.last_id,
        "last_change": page.last_change,
    }
    if query.acknowledged is not None:
        reply["count"], reply["open"] = await asyncio.to_thread(store.count_events, selection)
    return json_response(reply)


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
