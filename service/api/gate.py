"""What every request passes first: the path prefix, then host, origin and token."""

import logging
import re
from urllib.parse import parse_qsl

from starlette.types import ASGIApp, Receive, Scope, Send

from service.api.access import Access, presented_token
from service.api.backend import Backend
from service.api.errors import refuse
from service.api.options import ANONYMOUS, Role
from service.problems import ProblemError
from service.store.acting import acting

log = logging.getLogger(__name__)

_PROBES = ("/healthz", "/readyz")
# These hold no data: the dashboard and the API page ask for a token themselves.
_PUBLIC = re.compile(
    r"/|/ping|/access|/docs|/openapi\.json|/favicon\.ico|/(dashboard|docs)/.*", re.S
)
_STREAM = re.compile(r"/streams/([^/]+)")
_SAMPLES = re.compile(r"/streams/[^/]+/samples")
_READINGS = re.compile(r"/streams/[^/]+/readings|/api/v2/write|/write|/query")
_OPERATING = re.compile(r"PATCH /alarms/[^/]+|POST /silences|DELETE /silences/[^/]+")
_INFLUX_1 = ("/write", "/query")  # whose clients may give the password in the address


class Gate:
    def __init__(self, app: ASGIApp, ingest: ASGIApp, backend: Backend, access: Access) -> None:
        self._app = app
        self._ingest = ingest
        self._backend = backend
        self._access = access
        self._prefix = backend.config.root_path
        self._logs_requests = log.isEnabledFor(logging.DEBUG)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = self._route_path(scope) if self._prefix else scope["path"]
        method = scope.get("method", "SOCKET")
        if self._logs_requests:
            log.debug("request", extra={"method": method, "path": path})
        scope["backend"] = self._backend
        headers = dict(scope["headers"])
        posted_to = _STREAM.fullmatch(path) if method == "POST" else None
        try:
            if path not in _PROBES:
                self._admit(scope, headers, "ingest" if posted_to else _role_needed(method, path))
        except ProblemError as problem:
            await refuse(scope, problem)(scope, receive, send)
            return
        if posted_to:
            # The busiest route skips the router and its middleware, which cost more than it does.
            scope["path_params"] = {"id": posted_to[1]}
            await self._ingest(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _route_path(self, scope: Scope) -> str:
        """The path without the prefix, whether or not the proxy has stripped it."""
        path: str = scope["path"]
        if path == self._prefix or path.startswith(f"{self._prefix}/"):
            path = path.removeprefix(self._prefix)
        scope["root_path"], scope["path"] = self._prefix, self._prefix + path
        return path or "/"

    def _admit(self, scope: Scope, headers: dict[bytes, bytes], needed: Role | None) -> None:
        host = headers.get(b"host", b"").decode("latin-1")
        self._access.check_host(host)
        if (origin := headers.get(b"origin")) is not None:
            self._access.check_origin(origin.decode("latin-1"), host)
        token = presented_token(headers.get(b"authorization"), scope.get("subprotocols", ()))
        if token is None and scope["path"].removeprefix(self._prefix) in _INFLUX_1:
            password = dict(parse_qsl(scope["query_string"].decode("latin-1"))).get("p")
            token = password.encode() if password else None
        caller = self._access.caller_with(token)
        if (header := self._access.user_header) and scope.get("client"):
            names = [value for name, value in scope["headers"] if name == header]
            caller = self._access.behind_proxy(caller, names, scope["client"][0])
        scope["caller"] = caller
        acting.set(caller.name if caller else ANONYMOUS)
        if needed is not None and caller is None:
            came = "none" if token is None else "one that the server does not know"
            raise ProblemError(
                "unauthorized", f"expected the header 'Authorization: Bearer TOKEN', got {came}"
            )
        if needed is not None:
            require_role(scope, needed)


def require_role(scope: Scope, needed: Role, what: str = "this") -> None:
    if not (caller := scope["caller"]).may(needed):
        raise ProblemError(
            "forbidden", f"{what} needs the role {needed}, and yours is {caller.role}"
        )


def _role_needed(method: str, path: str) -> Role | None:
    if method == "SOCKET":
        # The router's patterns also match before a final newline, so judge by the same rule.
        return "ingest" if _SAMPLES.fullmatch(path.rstrip("\n")) else "read"
    if method in ("GET", "HEAD"):
        return None if _PUBLIC.fullmatch(path) else "read"
    if _OPERATING.fullmatch(f"{method} {path}"):
        return "operator"
    return "ingest" if method == "POST" and _READINGS.fullmatch(path) else "admin"
