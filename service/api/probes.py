"""The server's own state: liveness, readiness, metrics and what a token allows."""

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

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
    """503 while the kernels compile, and while the database fails."""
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


@router.get("/access", summary="What may this token do?", response_model=AccessReply)
async def access(request: Request) -> Response:
    """Answers without a token too, with the role null if one is needed."""
    needed, caller = request.app.state.access.needs_token, request.scope["caller"]
    reply = {"role": caller and caller.role, "token_required": needed}
    if caller and caller.name not in (ANONYMOUS, *UNNAMED.values()):
        reply["user"] = caller.name
    return json_response(reply)
