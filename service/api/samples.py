"""Samples in: over HTTP, and over a socket."""

import asyncio
import re
import time
from collections.abc import Awaitable, Collection
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response, WebSocket
from starlette.types import Receive, Scope, Send

from service.api import openapi
from service.api.bodies import StreamName, backend_of, json_response, read_body
from service.api.errors import problem_text, refuse
from service.api.schemas import IngestReply
from service.api.sockets import accept, send_text, until_either_ends
from service.formats import Batch, ReadOptions, parse_time
from service.problems import ProblemError, explain
from service.streams.committer import as_problem
from service.streams.in_process import require_stream_name
from service.streams.intake import BACK_PRESSURE_SECONDS, Claim, Instructions, Intake
from service.streams.protocol import Reply

router = APIRouter(tags=["samples"])

_NO_INSTRUCTIONS = Instructions()
_CURL_TYPE = "application/x-www-form-urlencoded"
_ONE_LINE_TABLE = re.compile(rb"\s*+[^\[{\n][^\n\0]*+")
# Frames taken ahead of their replies, so that detection and the disk work side by side.
_FRAMES_AHEAD = 16


@router.post(
    "/streams/{id}",
    summary="Send samples",
    response_model=IngestReply,
    responses=openapi.problems(408, 409, 413, 429, 507),
    openapi_extra=openapi.SAMPLES_REQUEST,
)
async def post_samples(request: Request, name: StreamName) -> Response:
    """Creates the stream with default settings if it is new. A reply means stored.

    A batch is taken whole or not at all. With `offset`, a retry stores nothing twice.
    """
    intake = backend_of(request).intake
    instructions = instructions_in(request.scope["query_string"])
    claim = Claim(intake)
    try:
        body = await read_body(request, claim)
        received = time.perf_counter()
        batch = await _decode(intake, body, request.headers.get("content-type"), instructions)
        claim.grow_to(batch.values.nbytes)
        reply = await intake.store(name, batch, received)
    finally:
        claim.release()
    return json_response(reply.to_json())


async def _decode(
    intake: Intake, body: bytes, media: str | None, instructions: Instructions
) -> Batch:
    """`curl -d @file` joins a file's lines, which leaves a table as one long row."""
    if media != _CURL_TYPE or not _ONE_LINE_TABLE.fullmatch(body):
        return await intake.decode(body, media, instructions)
    hint = "the body is one line; to send a file with curl, use --data-binary, which keeps lines"
    try:
        batch = await intake.decode(body, media, instructions)
    except ProblemError as problem:
        raise ProblemError(problem.code, f"{hint}. {problem.detail}", problem.extra) from problem
    batch.notes += (hint,)
    return batch


async def post_samples_directly(scope: Scope, receive: Receive, send: Send) -> None:
    """The same route as a bare ASGI application."""
    try:
        response = await post_samples(Request(scope, receive), scope["path_params"]["id"])
    except Exception as error:
        response = refuse(scope, as_problem(error))
    await response(scope, receive, send)


@router.websocket("/streams/{id}/samples")
async def samples_socket(socket: WebSocket, name: StreamName) -> None:
    require_stream_name(name)
    instructions = instructions_in(socket.scope["query_string"])
    if instructions.offset is not None or instructions.start_time is not None:
        raise ProblemError(
            "invalid_parameter", "on a socket, offset and start_time belong in each JSON frame"
        )
    intake = backend_of(socket).intake
    replies: asyncio.Queue[Awaitable[Reply | ProblemError]] = asyncio.Queue(_FRAMES_AHEAD)

    async def receive_frames() -> None:
        while (message := await socket.receive())["type"] == "websocket.receive":
            text = message.get("text")
            body = message["bytes"] if text is None else text.encode()
            await replies.put(await _start_frame(intake, name, body, instructions))

    async def send_replies() -> None:
        while True:
            # Shielded, so that a frame keeps its claim on memory until it is really done.
            result = await asyncio.shield(await replies.get())
            if isinstance(result, ProblemError):
                await send_text(socket, problem_text(socket.scope, result))
            else:
                await send_text(socket, result.to_json().decode())

    await accept(socket)
    await until_either_ends(receive_frames(), send_replies())


async def _start_frame(
    intake: Intake, name: str, body: bytes, instructions: Instructions
) -> Awaitable[Reply | ProblemError]:
    """Decode a frame and set it going, so that frames apply in the order in which they came."""
    received, claim = time.perf_counter(), Claim(intake)

    async def wait_for_room() -> None:
        while True:
            try:
                return claim.grow_to(len(body))
            except ProblemError:
                await asyncio.sleep(BACK_PRESSURE_SECONDS)

    async def store() -> Reply | ProblemError:
        try:
            return await intake.store(name, batch, received)
        except Exception as error:
            return as_problem(error)
        finally:
            claim.release()

    try:
        await wait_for_room()
        batch = await intake.decode(body, None, instructions)
        claim.overdraw_to(batch.values.nbytes)
    except BaseException as error:
        claim.release()
        if not isinstance(error, Exception):
            raise
        return asyncio.create_task(asyncio.sleep(0, as_problem(error)))
    return asyncio.create_task(store())


def instructions_in(query_string: bytes, besides: Collection[str] = ()) -> Instructions:
    if not query_string:
        return _NO_INSTRUCTIONS
    query: dict[str, str] = {}
    for name, value in parse_qsl(query_string.decode(errors="replace"), keep_blank_values=True):
        if name not in besides:
            query[name] = f"{query[name]},{value}" if name in query else value
    offset, start_time = query.pop("offset", None), query.pop("start_time", None)
    try:
        if offset is not None and not (offset.isascii() and offset.isdigit() and len(offset) < 19):
            raise ValueError(f"offset: expected a whole number from 0, got {offset!r:.60}")
        for name in query.keys() - ReadOptions.model_fields.keys():
            raise ValueError(
                f"unknown parameter {name!r:.60}; expected offset, start_time or one of "
                f"{', '.join(ReadOptions.model_fields)}. Settings go in a PUT"
            )
        return Instructions(
            ReadOptions.model_validate(query) if query else _NO_INSTRUCTIONS.options,
            None if offset is None else int(offset),
            None if start_time is None else parse_time(start_time),
        )
    except ValueError as error:
        raise ProblemError("invalid_parameter", explain(error)) from error
