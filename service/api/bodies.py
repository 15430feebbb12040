"""Reading request bodies within the limits, and writing JSON replies."""

import asyncio
from typing import Annotated, Any, TypeVar

import orjson
from fastapi import Path
from pydantic import BaseModel
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response

from service import wording
from service.api.backend import Backend
from service.formats import FormatError, load_json
from service.problems import ProblemError, explain
from service.store.store import NO_LIMIT
from service.streams.intake import Claim
from service.streams.names import MAX_NAME_LENGTH

# An upload must bring this much in each client_timeout, so that a trickle cannot hold memory.
_PROGRESS_BYTES = 4096

EventId = Annotated[int, Path(alias="event", ge=1, lt=NO_LIMIT, examples=[1])]
Model = TypeVar("Model", bound=BaseModel)
StreamName = Annotated[
    str,
    Path(
        alias="id",
        description=f"The stream's name: up to {MAX_NAME_LENGTH} printable characters, without /.",
        examples=["pump-3"],
    ),
]


def backend_of(connection: HTTPConnection) -> Backend:
    backend: Backend = connection.scope["backend"]
    return backend


async def refuse_unknown_parameters(connection: HTTPConnection) -> None:
    """A mistyped filter would otherwise be ignored, and give a wrong answer that looks right."""
    known: list[str] = []
    for parameter in connection.scope["route"].dependant.query_params:
        model = parameter.field_info.annotation
        fields = getattr(model, "model_fields", None)
        known += (
            [each.alias or name for name, each in fields.items()] if fields else [parameter.alias]
        )
    for name in connection.query_params.keys() - known:
        expected = f"one of {', '.join(known)}" if known else "none"
        raise ProblemError(
            "invalid_parameter", f"unknown parameter {name!r:.60}; expected {expected}"
        )


def json_response(content: Any, status: int = 200) -> Response:
    """NaN and infinity become null. Bytes are taken to be JSON already."""
    if not isinstance(content, bytes):
        content = orjson.dumps(content, default=lambda array: array.tolist())
    return Response(content, status, media_type="application/json")


async def read_object(request: Request, code: str = "invalid_settings") -> dict[str, Any]:
    """Whatever the content type says, since curl -d calls JSON a form."""
    backend = backend_of(request)
    claim = Claim(backend.intake)
    try:
        body = await read_body(request, claim)
        if not body.strip():
            return {}
        found = await asyncio.to_thread(load_json, body, backend.intake.limits)
    except FormatError as error:
        raise ProblemError(
            "too_large" if error.code == "too_large" else code, str(error)
        ) from error
    finally:
        claim.release()
    if not isinstance(found, dict):
        example = ' such as {"snr": 2}' if code == "invalid_settings" else ""
        raise ProblemError(code, f"expected an object{example}, got {found!r:.60}")
    return found


async def read_model(request: Request, model: type[Model]) -> Model:
    try:
        return model.model_validate(await read_object(request, "invalid_parameter"))
    except ValueError as error:
        raise ProblemError("invalid_parameter", explain(error)) from error


async def read_body(request: Request, claim: Claim) -> bytes:
    backend = backend_of(request)
    config, max_body = backend.config, backend.intake.limits.max_bytes
    chunks: list[bytes] = []
    size, complete = 0, False
    clock, milestone, deadline = asyncio.get_running_loop().time, 0, 0.0
    expected = int(request.headers.get("content-length", 0))
    while True:
        if max(size, expected) > max_body:
            raise ProblemError(
                "too_large",
                f"expected at most {wording.size(max_body)} at once (the server's max_body), got "
                f"{wording.size(max(size, expected))} or more; send smaller batches",
            )
        # Only what has come is claimed, since a promised length costs the sender nothing.
        if not chunks:
            claim.check_room(expected)
        claim.grow_to(size)
        if complete and size < expected:
            raise ProblemError(
                "invalid_request", f"expected a body of {expected} bytes, got {size}"
            )
        if complete:
            return b"".join(chunks)
        if size >= milestone:
            milestone, deadline = size + _PROGRESS_BYTES, clock() + config.client_timeout
        try:
            async with asyncio.timeout_at(deadline):
                message = await request.receive()
        except TimeoutError:
            raise ProblemError(
                "body_timeout",
                f"expected {_PROGRESS_BYTES} bytes or the body's end every "
                f"{config.client_timeout:g} s, but it stalled at {size}",
            ) from None
        if message["type"] == "http.disconnect":
            raise ProblemError("invalid_request", "the connection closed before the body's end")
        chunks.append(message["body"])
        size, complete = size + len(message["body"]), not message.get("more_body")
