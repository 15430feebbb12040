"""Every failure leaves as a problem document."""

from typing import Any

import orjson
from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError, WebSocketRequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.responses import Response
from starlette.routing import Match
from starlette.types import Scope

from service.problems import ProblemError
from service.store.database import StoreError
from service.streams.committer import as_problem

MEDIA_TYPE = "application/problem+json"
_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")


def problem_text(scope: Scope, problem: ProblemError) -> str:
    scope["backend"].refusals.labels(problem.code).inc()
    return orjson.dumps(problem.document()).decode()


def refuse(scope: Scope, problem: ProblemError) -> Response:
    """Also serves to deny a socket's handshake."""
    headers = {"X-Content-Type-Options": "nosniff"}
    if problem.retry_after is not None:
        headers["Retry-After"] = str(problem.retry_after)
    if problem.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    return Response(problem_text(scope, problem), problem.status, headers, MEDIA_TYPE)


def install_error_handlers(app: FastAPI) -> None:
    async def handle(connection: HTTPConnection, error: Exception) -> Response:
        if isinstance(error, RequestValidationError | WebSocketRequestValidationError):
            return refuse(connection.scope, _invalid_parameter(error.errors()[0]))
        if not isinstance(error, HTTPException):
            return refuse(connection.scope, as_problem(error))
        asked = f"{connection.scope.get('method', 'WebSocket')} {connection.scope['path']!r:.200}"
        code = {404: "not_found", 405: "method_not_allowed"}.get(error.status_code)
        problem = ProblemError(code or "invalid_request", f"no route takes {asked}; see /docs")
        response = refuse(connection.scope, problem)
        if error.status_code == 405:
            response.headers["Allow"] = ", ".join(_methods_at(app, connection.scope))
        return response

    for kind in (
        ProblemError,
        StoreError,
        HTTPException,
        RequestValidationError,
        WebSocketRequestValidationError,
        Exception,
    ):
        app.add_exception_handler(kind, handle)


def _invalid_parameter(fault: dict[str, Any]) -> ProblemError:
    message = fault["msg"].removeprefix("Value error, ")
    detail = f"{fault['loc'][-1]}: {message}, got {fault['input']!r:.60}"
    return ProblemError("invalid_parameter", detail)


def _methods_at(app: FastAPI, scope: Scope) -> list[str]:
    """Starlette names only the methods of the first route at a path."""
    return [
        method
        for method in _METHODS
        if any(route.matches({**scope, "method": method})[0] is Match.FULL for route in app.routes)
    ]
