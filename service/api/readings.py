"""Separate readings in: by a route of their own, and by those that Telegraf writes to."""

import time
from typing import Annotated, Literal
from urllib.parse import parse_qsl

from fastapi import APIRouter, Query, Request, Response

from service.api import openapi
from service.api.bodies import StreamName, backend_of, json_response, read_body
from service.api.samples import instructions_in
from service.api.schemas import InfluxResults, ReadingsReply
from service.formats import ReadOptions
from service.problems import ProblemError
from service.streams.committer import as_problem
from service.streams.intake import Claim
from service.streams.protocol import Reply

router = APIRouter(tags=["readings"])

_REFUSALS = openapi.problems(408, 409, 413, 429, 507)
_UNITS = {"n": "ns", "u": "us", "m": "min"}
Precision = Annotated[
    Literal["ns", "us", "ms", "s", "n", "u", "m", "h"] | None,
    Query(description="The unit of the times. By default their size decides."),
]
Stream = Annotated[str, Query(description="The stream's name.")]


@router.post(
    "/streams/{id}/readings",
    summary="Send separate readings",
    response_model=ReadingsReply,
    responses=_REFUSALS,
    openapi_extra=openapi.READINGS_REQUEST,
)
async def post_readings(
    request: Request, name: StreamName, precision: Precision = None
) -> Response:
    """They are joined into rows by their times. A reply means stored; repeats are harmless."""
    instructions = instructions_in(request.scope["query_string"], besides={"precision"})
    if instructions.offset is not None or instructions.start_time is not None:
        raise ProblemError(
            "invalid_parameter", "readings go by their own times; drop offset and start_time"
        )
    reply = await _join(request, name, _with_precision(instructions.options, precision))
    return json_response(reply.to_json())


@router.post(
    "/api/v2/write",
    summary="Write as to InfluxDB 2",
    status_code=204,
    responses=_REFUSALS,
    openapi_extra=openapi.LINE_PROTOCOL_REQUEST,
)
async def write_influx_2(request: Request, bucket: Stream, precision: Precision = None) -> Response:
    """Line protocol. A retention policy after a `/` is ignored, as is any other parameter."""
    return await _write(request, bucket.partition("/")[0], precision)


@router.post(
    "/write",
    summary="Write as to InfluxDB 1",
    status_code=204,
    responses=_REFUSALS,
    openapi_extra=openapi.LINE_PROTOCOL_REQUEST,
)
async def write_influx_1(request: Request, db: Stream, precision: Precision = None) -> Response:
    """Line protocol. Other parameters, such as `rp`, are ignored."""
    return await _write(request, db, precision)


@router.head("/ping", include_in_schema=False)
@router.get("/ping", summary="Answer as InfluxDB does", status_code=204)
async def ping() -> Response:
    """Its clients ask before they write. It needs no token."""
    return Response(status_code=204, headers={"X-Influxdb-Version": "1.8"})


@router.post(
    "/query",
    summary="Create a database as in InfluxDB 1",
    response_model=InfluxResults,
    responses=openapi.problems(400, 408, 413, 429),
)
async def create_influx_database(request: Request) -> Response:
    """Telegraf asks for this before it writes. It does nothing: a write creates the stream."""
    claim = Claim(backend_of(request).intake)
    try:
        form = (await read_body(request, claim))[:4096].decode(errors="replace")
    finally:
        claim.release()
    query = request.query_params.get("q") or dict(parse_qsl(form)).get("q", "")
    if query.upper().split()[:2] != ["CREATE", "DATABASE"]:
        raise ProblemError("invalid_request", "the only query that is taken is CREATE DATABASE")
    return json_response({"results": [{"statement_id": 0}]})


async def _write(request: Request, name: str, precision: str | None) -> Response:
    try:
        await _join(request, name, _with_precision(ReadOptions(), precision), influx=True)
    except Exception as error:
        problem = as_problem(error)
        # Telegraf drops a batch at any 4xx from InfluxDB 1, and logs these two fields.
        code = "unavailable" if problem.status in (408, 429) else problem.code
        fields = {"error": problem.detail, "message": problem.detail}
        raise ProblemError(code, problem.detail, problem.extra | fields) from error
    return Response(status_code=204)


def _with_precision(options: ReadOptions, precision: str | None) -> ReadOptions:
    unit = precision and _UNITS.get(precision, precision)
    return options.model_copy(update={"time_unit": unit}) if unit else options


async def _join(request: Request, name: str, options: ReadOptions, influx: bool = False) -> Reply:
    intake = backend_of(request).intake
    claim = Claim(intake)
    try:
        body = await read_body(request, claim)
        received, media = time.perf_counter(), request.headers.get("content-type")
        # Its plain HTTP output sends a refused batch again for ever, with all that follows it.
        is_feed = influx or request.headers.get("user-agent", "").startswith("Telegraf")
        readings = await intake.decode_readings(
            body, media, options, time.time_ns(), is_line_protocol=influx, from_feed=is_feed
        )
        claim.grow_to(readings.size)
        return await intake.join(name, readings, received)
    finally:
        claim.release()
