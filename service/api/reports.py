"""The report on a period."""

import asyncio
import time
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import HTMLResponse

from service.api.bodies import backend_of, refuse_unknown_parameters
from service.api.places import Moment
from service.problems import ProblemError
from service.report import page
from service.store.days import DAY

router = APIRouter(tags=["reports"], dependencies=[Depends(refuse_unknown_parameters)])


@router.get("/report", summary="Write a report", response_class=HTMLResponse)
async def report(
    request: Request,
    start: Annotated[Moment, Query(alias="from", description="By default, 30 days before.")] = None,
    stop: Annotated[Moment, Query(alias="to", description="By default, now.")] = None,
    label: Annotated[
        list[str] | None, Query(description="Such as `site=north`; may be repeated.")
    ] = None,
) -> Response:
    """A self-contained page: the worst machines, alarms, sensors and time not watched."""
    backend, last = backend_of(request), stop.nanoseconds if stop else time.time_ns()
    first = start.nanoseconds if start else max(last - 30 * DAY, -(2**63) + 1)
    if first > last:
        raise ProblemError("invalid_parameter", "from lies after to; swap them")
    async with backend.replaying:
        body = await asyncio.to_thread(page.report, backend.store, (first, last), label or ())
    return HTMLResponse(body, headers={"Content-Security-Policy": page.POLICY})
