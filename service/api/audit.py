"""The record of who changed what."""

import asyncio
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Annotated

import orjson
from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import Field

from service.api.bodies import backend_of, json_response, refuse_unknown_parameters
from service.api.files import audit_as_csv, csv_response
from service.api.places import Listing
from service.api.schemas import AuditPage
from service.store import audit
from service.store.database import MOST_PARAMETERS
from service.store.store import NO_LIMIT
from service.streams.names import NamePatterns

router = APIRouter(tags=["server"], dependencies=[Depends(refuse_unknown_parameters)])


class AuditQuery(Listing):
    user: str | None = Field(None, max_length=200)
    action: audit.Action | None = None
    stream: str | None = Field(None, max_length=200, description="Also one that is deleted.")


@router.get(
    "/audit",
    summary="Who changed what?",
    response_model=AuditPage,
    responses={200: {"content": {"text/csv": {}}}},
)
async def read_audit(request: Request, query: Annotated[AuditQuery, Query()]) -> Response:
    """Every change by a route or by the configuration, newest first."""
    database, names = backend_of(request).store.database, list[str]()
    if query.stream:
        patterns = NamePatterns(await asyncio.to_thread(audit.silenced_patterns, database))
        names = [query.stream, *islice(patterns.matching(query.stream), MOST_PARAMETERS // 2)]
    wanted = audit.Filter(query.user, query.action, names, *(query.times or ()))
    read = partial(audit.entries, database, wanted)
    before = NO_LIMIT if query.before is None else query.before
    entries, following = await asyncio.to_thread(read, before, query.limit)

    def pages(following: int | None) -> Iterator[list[str]]:
        yield entries
        while following is not None and "limit" not in request.query_params:
            page, following = read(following, query.limit)
            yield page

    if query.form == "csv":
        return csv_response("audit", audit_as_csv(pages(following), query.time_zone))
    return json_response({"entries": list(map(orjson.Fragment, entries)), "next": following})
