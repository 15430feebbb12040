"""The server's own state: liveness, readiness, metrics, connectors and what a token allows."""

from datetime import datetime

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from pydantic import BaseModel, Field

from service.api.bodies import backend_of, json_response
from service.api.options import ANONYMOUS, UNNAMED
from service.api.schemas import AccessReply, Status
from service.problems import ProblemError

router = APIRouter(tags=["server"])


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", summary="Is it alive?", response_model=Status)
async def health() -> Response:
    return json_response({"status": "ok"})


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", summary="Can it take samples?", response_model=Status)
async def readiness(request: Request) -> Response:
    """503 while the database fails."""
    if reason := await backend_of(request).why_not_ready():
        raise ProblemError("not_ready", reason)
    return json_response({"status": "ready"})


@router.get(
    "/metrics",
    summary="Prometheus metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {}}}},
)
async def metrics(request: Request) -> Response:
    text = await backend_of(request).render_metrics()
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)


class ConnectorState(BaseModel):
    name: str
    address: str
    connected: bool | None = Field(
        description="For an outlet, whether its last delivery was taken. Null before any attempt."
    )
    last_reading: datetime | None = Field(description="When it last stored one.")
    last_error: str | None
    last_error_time: datetime | None


class ConnectorList(BaseModel):
    connectors: list[ConnectorState]
    standby: bool = Field(description="Whether they are left to another front end.")


@router.get("/connectors", summary="How do the connectors stand?", response_model=ConnectorList)
async def list_connectors(request: Request) -> Response:
    return json_response(backend_of(request).describe_connectors())


@router.get("/access", summary="What may this token do?", response_model=AccessReply)
async def access(request: Request) -> Response:
    """Answers without a token too, with the role null if one is needed."""
    needed, caller = request.app.state.access.needs_token, request.scope["caller"]
    reply = {"role": caller and caller.role, "token_required": needed}
    if caller and caller.name not in (ANONYMOUS, *UNNAMED.values()):
        reply["user"] = caller.name
    return json_response(reply)
