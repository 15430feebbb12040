"""Silences: spans of time in which some streams page nobody, and learn nothing."""

import asyncio
import time
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Request, Response
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from service.api import openapi
from service.api.bodies import backend_of, json_response, read_model, refuse_unknown_parameters
from service.api.places import Moment
from service.api.schemas import SilenceList, SilenceReply
from service.options import Seconds
from service.problems import ProblemError
from service.store.silences import Silence, add_silence, end_silence, read_silences
from service.store.store import NO_LIMIT, Store
from service.streams.names import NamePatterns, check_stream_name

router = APIRouter(
    prefix="/silences", tags=["silences"], dependencies=[Depends(refuse_unknown_parameters)]
)

_MOST_SILENCES = 1000
_YEAR = 366 * 86400


def _checked(pattern: str) -> str:
    check_stream_name(pattern)
    return pattern


class SilenceRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    streams: list[Annotated[str, AfterValidator(_checked)]] = Field(
        min_length=1, max_length=100, description="Names, in which * stands for any text."
    )
    duration: Annotated[Seconds, Field(le=_YEAR, description="Such as 2h, or seconds.")]
    start: Moment = Field(None, description="By the server's clock; by default, now.")
    reason: str | None = Field(None, max_length=4000)


@router.post(
    "",
    summary="Silence streams",
    status_code=201,
    response_model=SilenceReply,
    responses=openapi.problems(408, 409, 413, 429, 507),
    openapi_extra=openapi.json_request(SilenceRequest),
)
async def create_silence(request: Request) -> Response:
    """Their events are stored and marked. An alarm that is still open at the end is then sent."""
    backend, asked, now = (
        backend_of(request),
        await read_model(request, SilenceRequest),
        time.time_ns(),
    )
    starts, database = asked.start[0] if asked.start else now, backend.store.database
    silence = Silence(0, starts, starts + round(asked.duration * 1e9), asked.streams, asked.reason)
    if silence.ends <= now or starts > now + _YEAR * 10**9:
        raise ProblemError(
            "invalid_parameter",
            "expected a silence that ends in the future, and starts within a year",
        )
    if len(await asyncio.to_thread(read_silences, database, now)) >= _MOST_SILENCES:
        raise ProblemError(
            "too_many_silences", f"there are {_MOST_SILENCES} already; end some first"
        )
    silence = await asyncio.to_thread(add_silence, database, silence, now)
    await backend.streams.reload_silences()
    return json_response(
        (await asyncio.to_thread(_described, backend.store, [silence], now))[0], 201
    )


@router.get("", summary="List silences", response_model=SilenceList)
async def list_silences(request: Request) -> Response:
    """Those that are in force or still to come."""
    now, store = time.time_ns(), backend_of(request).store
    silences = await asyncio.to_thread(read_silences, store.database, now)
    return json_response({"silences": await asyncio.to_thread(_described, store, silences, now)})


@router.delete(
    "/{id}", summary="End a silence", status_code=204, responses=openapi.problems(404, 507)
)
async def delete_silence(
    request: Request, silence_id: Annotated[int, Path(alias="id", ge=1, lt=NO_LIMIT)]
) -> Response:
    backend = backend_of(request)
    if not await asyncio.to_thread(end_silence, backend.store.database, silence_id, time.time_ns()):
        raise ProblemError(
            "silence_not_found", f"there is no silence {silence_id}; it may have ended"
        )
    await backend.streams.reload_silences()
    return Response(status_code=204)


def _described(store: Store, silences: list[Silence], now: int) -> list[dict[str, Any]]:
    """Blocks."""
    patterns = NamePatterns(pattern for silence in silences for pattern in silence.streams)
    names = store.stream_names() if silences else []
    matched = {pattern for name in names for pattern in patterns.matching(name)}
    return [
        {
            "id": silence.id,
            **silence.described(),
            "active": silence.starts <= now,
            "created_by": silence.created_by,
            "unmatched": [pattern for pattern in silence.streams if pattern not in matched],
        }
        for silence in silences
    ]
