"""Reading request bodies within the limits, and writing JSON replies."""

import asyncio
from typing import Annotated, Any

import orjson
from fastapi import Path
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response

from service.backend import Backend
from service.intake import Claim
from service.problems import ProblemError
from service.streams.names import MAX_NAME_LENGTH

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


def json_response(content: Any, status: int = 200) -> Response:
    """NaN and infinity become null. Bytes are taken to be JSON already."""
    if not isinstance(content, bytes):
        content = orjson.dumps(content, default=lambda array: array.tolist())
    return Response(content, status, media_type="application/json")


async def read_body(request: Request, claim: Claim) -> bytes:
    config = backend_of(request).config
    chunks: list[bytes] = []
    size, complete = 0, False
    expected = int(request.headers.get("content-length", 0))
    while True:
        if max(size, expected) > config.max_body:
            raise ProblemError(
                "too_large",
                f"expected a body of at most {config.max_body} bytes (the server's max_body), got "
                f"{max(size, expected)} or more; send smaller batches",
            )
        claim.grow_to(max(size, expected))
        if complete:
            return b"".join(chunks)
        try:
            async with asyncio.timeout(config.client_timeout):
                message = await request.receive()
        except TimeoutError:
            raise ProblemError(
                "body_timeout", f"nothing came for {config.client_timeout:g} s after {size} bytes"
            ) from None
        if message["type"] == "http.disconnect":
            raise ProblemError("invalid_request", "the connection closed before the body's end")
        chunks.append(message["body"])
        size, complete = size + len(message["body"]), not message.get("more_body")
