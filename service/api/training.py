"""Baselines: training one from history, listing them, and putting one back in force."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Depends, Path, Request, Response
from pydantic import Field

from service.api import openapi
from service.api.bodies import (
    StreamName,
    backend_of,
    json_response,
    read_body,
    refuse_unknown_parameters,
)
from service.api.places import Instant, Place, Span, position_of, stored_stream
from service.api.samples import instructions_in
from service.api.schemas import BaselineList, StreamDetail
from service.api.streams import detail
from service.formats import Batch, FormatError, load_json
from service.moments import nanoseconds_of
from service.problems import ProblemError, explain
from service.store import baselines
from service.store.store import Selection, Store, StreamRow
from service.streams.episode import episodes
from service.streams.fitting import Training
from service.streams.in_process import require_stream_name
from service.streams.intake import Claim

router = APIRouter(prefix="/streams", tags=["baselines"])

_REFUSALS = openapi.problems(404, 409, 429, 507)
_LONGEST_REQUEST = 2**20
_IN_QUERY = ("from", "to", "without", "keep_real")


class TrainRequest(Span):
    exclude: list[tuple[Place, Place]] = Field(
        [], max_length=10_000, description="Periods to leave out, each as its from and its to."
    )
    keep_real: bool = Field(False, description="Also learn from alarms that were judged real.")
    source_history: bool = Field(
        False, description="Read the history of the stream's OPC UA server, not the stored samples."
    )

    @property
    def times(self) -> range:
        places = [self.start, self.stop, *(each for period in self.exclude for each in period)]
        if self.start is None or any(isinstance(each, int) for each in places):
            raise ProblemError(
                "invalid_parameter", "a source's history needs from, and times for every period"
            )
        return _between(self.start, self.stop, lambda place: place.nanoseconds, time.time_ns())

    def of_stored(self, store: Store, row: StreamRow) -> Training:
        """Blocks."""
        periods = self._periods(lambda place: position_of(place, store, row), row.next_offset)
        for alarm, clear, is_open in self._real(store, row):
            stop = row.next_offset if is_open else (clear or alarm)["index"] + 1
            periods.append(range(alarm["onset_index"], stop))
        return Training(None, self.among(store, row), periods)

    def of_file(self, batch: Batch, store: Store, row: StreamRow | None) -> Training:
        """Positions count the file's rows. Blocks."""
        times = batch.nanoseconds

        def row_of(place: int | Instant) -> int:
            if not isinstance(place, Instant):
                return min(place, len(batch))
            if times is None:
                raise ProblemError("invalid_parameter", "the file has no times; give rows' numbers")
            return int(np.count_nonzero(times < place.nanoseconds))

        periods = self._periods(row_of, len(batch))
        for alarm, clear, is_open in self._real(store, row) if row and times is not None else ():
            first, last = (
                nanoseconds_of(t) for t in (alarm["onset_time"], (clear or alarm)["time"])
            )
            stop = len(batch) if is_open else row_of(Instant(last + 1))
            periods.append(range(row_of(Instant(first)), stop))
        return Training(batch, _between(self.start, self.stop, row_of, len(batch)), periods)

    def _periods(self, position: Callable[[int | Instant], int], end: int) -> list[range]:
        return [_between(start, stop, position, end) for start, stop in self.exclude]

    def _real(self, store: Store, row: StreamRow) -> Iterator[tuple[Any, Any, bool]]:
        if not self.keep_real:
            yield from episodes(store, row, Selection(row.name, verdict="real"))


def _between(start: Any, stop: Any, position: Callable[[Any], int], end: int) -> range:
    if start is not None and type(start) is type(stop) and start > stop:
        raise ProblemError("invalid_parameter", "a period's from lies after its to; swap them")
    return range(0 if start is None else position(start), end if stop is None else position(stop))


@router.post(
    "/{id}/train",
    summary="Train from history",
    response_model=StreamDetail,
    responses=_REFUSALS | openapi.problems(408, 413),
    openapi_extra=openapi.train_request(TrainRequest),
)
async def train(request: Request, name: StreamName) -> Response:
    """On stored samples, its source's history, or a file as the body, which may create the stream.

    The stream keeps its position, and is watched meanwhile. The reply comes when the new baseline
    is in force.
    """
    require_stream_name(name)
    backend, query = backend_of(request), request.query_params
    store, claim = backend.store, Claim(backend.intake)
    instructions = instructions_in(request.scope["query_string"], besides=_IN_QUERY)
    given: dict[str, Any] = {key: query[key] for key in _IN_QUERY if key in query}
    if given.pop("without", None) is not None:
        given["exclude"] = [each.split("/") for each in query.getlist("without")]
    try:
        body = await read_body(request, claim)
        if (fields := _as_request(body, request)) is not None:
            asked = _validated(given | fields)
            row = (await asyncio.to_thread(stored_stream, store, name))[0]
            if asked.source_history:
                batch = await backend.source_history(name, asked.times)
                claim.overdraw_to(batch.values.nbytes)
                training = await asyncio.to_thread(asked.of_file, batch, store, row)
            else:
                training = await asyncio.to_thread(asked.of_stored, store, row)
        else:
            asked, media = _validated(given), request.headers.get("content-type")
            batch = await backend.intake.decode(body, media, instructions)
            batch.settings = backend.intake.first_settings(name)
            claim.grow_to(batch.values.nbytes)
            training = await asyncio.to_thread(
                lambda: asked.of_file(batch, store, store.stream(name))
            )
        del body
        return await detail(request, await backend.streams.train(name, training))
    finally:
        claim.release()


def _as_request(body: bytes, request: Request) -> dict[str, Any] | None:
    """None for a file. As JSON, that is a list, or has lists other than `exclude`."""
    if len(body) > _LONGEST_REQUEST or body.lstrip()[:1] not in (b"", b"{"):
        return None
    with suppress(FormatError):
        found = load_json(body.strip() or b"{}", backend_of(request).intake.limits)
        nested = [key for key, value in found.items() if isinstance(value, list | dict)]
        return found if nested in ([], ["exclude"]) else None
    return None


def _validated(fields: dict[str, Any]) -> TrainRequest:
    try:
        return TrainRequest.model_validate(fields)
    except ValueError as error:
        raise ProblemError("invalid_parameter", explain(error)) from error


@router.get(
    "/{id}/baselines",
    summary="List baselines",
    response_model=BaselineList,
    responses=_REFUSALS,
    dependencies=[Depends(refuse_unknown_parameters)],
)
async def list_baselines(request: Request, name: StreamName) -> Response:
    """The last few, oldest first."""
    backend = backend_of(request)
    in_force = (await backend.streams.describe(name)).fields["baseline"]

    def read() -> list[dict[str, Any]]:
        key = stored_stream(backend.store, name)[0].key
        return [
            {"number": number, "in_force": number == in_force, "kept_bytes": size, **description}
            for number, _, description, size in baselines.listed(backend.store.database, key)
        ]

    return json_response({"baselines": await asyncio.to_thread(read)})


@router.post(
    "/{id}/baselines/{number}/activate",
    summary="Put a baseline back in force",
    response_model=StreamDetail,
    responses=_REFUSALS,
    dependencies=[Depends(refuse_unknown_parameters)],
)
async def activate_baseline(
    request: Request, name: StreamName, number: Annotated[int, Path(examples=[1])]
) -> Response:
    """As it last stood. The settings that it depends on, such as `context`, come back with it."""
    return await detail(request, await backend_of(request).streams.activate(name, number))
