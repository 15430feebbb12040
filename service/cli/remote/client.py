"""Talking to a server: its address, the token, its refusals and its outages."""

import ipaddress
import json
import os
import ssl
import time
from typing import Any
from urllib.parse import quote

import httpx

from service.cli.failure import CommandError
from service.cli.output.event_lines import duration
from service.cli.output.terminal import note
from service.streams.names import check_stream_name

TOKEN_VARIABLE = "SUBSPACE_CUSUM_TOKEN"
# Refusals that say nothing against the request itself.
PASSING_STATUSES = frozenset([408, 429, 502, 503, 504, 507])
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0
_LONGEST_RETRY_AFTER = 300


class RefusedError(CommandError):
    """A problem document, or whatever a proxy sent in its place."""

    def __init__(self, status: int, body: bytes | bytearray | str) -> None:
        try:
            problem = json.loads(body)
        except ValueError:
            problem = None
        self.status = status
        self.problem: dict[str, Any] = problem if isinstance(problem, dict) else {}
        self.code = self.problem.get("code")
        detail = self.problem.get("detail") or f"status {status}; is --url right?"
        mend = f"; set {TOKEN_VARIABLE}" if status == 401 else ""
        super().__init__(f"the server refused: {detail}{mend}")


class Address:
    """Where the server is, and how to be let in."""

    def __init__(self, url: str) -> None:
        try:
            parsed = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL:
            parsed = httpx.URL()
        scheme = parsed.scheme.replace("ws", "http")
        if scheme not in ("http", "https") or not parsed.host or parsed.query or parsed.userinfo:
            raise CommandError("--url: expected an address such as http://127.0.0.1:8000")
        self.url = str(parsed.copy_with(scheme=scheme)).rstrip("/")
        self.tls = ssl.create_default_context() if scheme == "https" else None
        self.is_loopback = _is_loopback(parsed.host)
        # A server's own variable may list several.
        token = os.environ.get(TOKEN_VARIABLE, "").split(",")[0].strip()
        if not (token.isascii() and token.isprintable()):
            raise CommandError(f"{TOKEN_VARIABLE} must be printable ASCII")
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}


def stream_path(name: str) -> str:
    check_stream_name(name)
    return f"/streams/{quote(name, safe='')}"


class Outage:
    """Waits between attempts. A server that has never answered is an error, not an outage."""

    def __init__(self, address: Address, patience: float | None) -> None:
        self._address = address
        self._patience = patience
        self._began: float | None = None
        self._pause = _FIRST_PAUSE
        self._has_answered = False

    def wait_after_failure(self, error: Exception) -> None:
        cause = str(error) or type(error).__name__
        if not self._has_answered and self._patience is None:
            raise CommandError(f"cannot reach {self._address.url}: {cause}; see --url")
        self._wait(f"no connection to {self._address.url}: {cause}", self._pause)

    def wait_after_refusal(self, refusal: RefusedError, retry_after: str | None) -> None:
        if refusal.status not in PASSING_STATUSES:
            raise refusal
        self._has_answered = True
        asked = int(retry_after) if retry_after and retry_after.isdecimal() else self._pause
        self._wait(str(refusal), min(asked, _LONGEST_RETRY_AFTER))

    def end(self) -> None:
        if self._began is not None:
            note("the server is answering again")
        self._began, self._pause, self._has_answered = None, _FIRST_PAUSE, True

    def _wait(self, cause: str, seconds: float) -> None:
        if self._began is None:
            self._began = time.monotonic()
            note(f"{cause}; trying again")
        if self._patience is not None and time.monotonic() - self._began >= self._patience:
            raise CommandError(f"gave up after {duration(self._patience)}: {cause}")
        time.sleep(seconds)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)


class Client:
    """Requests that are safe to repeat, repeated until they are answered."""

    def __init__(self, address: Address, patience: float | None) -> None:
        self._outage = Outage(address, patience)
        self.http = httpx.Client(
            base_url=address.url,
            headers=address.headers,
            verify=address.tls or True,
            trust_env=not address.is_loopback,
            timeout=httpx.Timeout(120, connect=10),
        )
        # Whether the last request may have been carried out by an attempt whose reply was lost.
        self.repeated = False

    def request(self, method: str, path: str, **arguments: Any) -> dict[str, Any]:
        self.repeated = False
        while True:
            try:
                response = self.http.request(method, path, **arguments)
            except httpx.TransportError as error:
                self._outage.wait_after_failure(error)
            else:
                if response.status_code not in PASSING_STATUSES:
                    self._outage.end()
                if response.is_success and "json" in response.headers.get("content-type", ""):
                    reply: dict[str, Any] = response.json()
                    return reply
                refusal = RefusedError(response.status_code, response.content)
                self._outage.wait_after_refusal(refusal, response.headers.get("retry-after"))
            self.repeated = True


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
