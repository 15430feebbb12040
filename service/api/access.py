"""Who may do what: tokens and their roles, and the hosts and origins that browsers may use."""

import base64
import hashlib
import hmac
import ipaddress
import logging
import os
import secrets
import socket
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Literal, Self

from service.api.options import ApiOptions
from service.problems import ProblemError

log = logging.getLogger(__name__)

Role = Literal["admin", "ingest", "read"]
TOKEN_FILE = "token"
# Browsers cannot set headers on a socket, but they can offer subprotocols.
SUBPROTOCOL = "subspace-cusum"
_TOKEN_SUBPROTOCOL = "bearer."


class Access:
    def __init__(self, config: ApiOptions, tokens: Iterable[tuple[str, Role]]) -> None:
        # Digests are all one length, so comparing them reveals not even a token's length.
        self._digests = [(_digest(token.encode()), role) for token, role in tokens]
        self._hosts = {_host_name(host) for host in config.allowed_hosts}
        self._origins = {origin.lower().rstrip("/") for origin in config.allowed_origins}
        # A page that rebinds its name to this address still has no token.
        self._any_host = "*" in self._hosts or (self.needs_token and not self._hosts)
        self._hosts |= {"localhost", socket.gethostname().lower(), config.host.lower()}

    @classmethod
    def for_server(cls, config: ApiOptions, data_dir: Path, *, exposed: bool) -> Self:
        given: dict[Role, Iterable[str]] = {
            "read": [token.get_secret_value() for token in config.read_token],
            "ingest": [token.get_secret_value() for token in config.ingest_token],
            "admin": [token.get_secret_value() for token in config.token],
        }
        tokens = [(token, role) for role, texts in given.items() for token in texts]
        if len(dict(tokens)) < len(set(tokens)):
            raise ValueError("one token is given for two roles; give each role its own")
        if exposed and config.allow_anonymous:
            log.warning("anyone who can reach this address has full control")
        elif (exposed or config.has_tokens) and not config.token:
            path = data_dir / TOKEN_FILE
            tokens.append((_kept_token(path), "admin"))
            log.warning("requests need a token; the admin's is in a file", extra={"file": path})
        return cls(config, tokens)

    @property
    def needs_token(self) -> bool:
        return bool(self._digests)

    def role_of(self, token: bytes | None) -> Role | None:
        if not self._digests:
            return "admin"
        found, digest = None, _digest(token or b"")
        for known, role in self._digests:
            if hmac.compare_digest(known, digest):
                found = role
        return found

    def check_host(self, host: str) -> None:
        """DNS rebinding needs a name, so addresses pass, and names only if they are known."""
        name = _host_name(host)
        if not (self._any_host or not name or name in self._hosts or _is_address(name)):
            raise ProblemError(
                "host_refused", f"the host {name!r:.100} is not among the server's allowed_hosts"
            )

    def check_origin(self, origin: str, host: str) -> None:
        origin = origin.lower()
        same = origin.partition("://")[2] == host.lower()
        if not (same or origin in self._origins):
            raise ProblemError(
                "origin_refused",
                f"the origin {origin!r:.100} is not among the server's allowed_origins",
            )


def presented_token(authorization: bytes | None, subprotocols: Iterable[str]) -> bytes | None:
    if authorization is not None:
        scheme, _, token = authorization.partition(b" ")
        # InfluxDB's clients say Token, or give it as the password.
        if scheme.lower() in (b"bearer", b"token"):
            return token.strip()
        if scheme.lower() == b"basic":
            with suppress(ValueError):
                return base64.b64decode(token).partition(b":")[2]
    for offered in subprotocols:
        if offered.startswith(_TOKEN_SUBPROTOCOL):
            try:
                return base64.urlsafe_b64decode(offered.removeprefix(_TOKEN_SUBPROTOCOL) + "==")
            except ValueError:
                return None
    return None


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def _digest(token: bytes) -> bytes:
    return hashlib.sha256(token).digest()


def _host_name(host: str) -> str:
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return name.lower().rstrip(".")


@lru_cache(maxsize=32)
def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _kept_token(path: Path) -> str:
    if path.exists() and (token := path.read_text().strip()):
        return token
    token = secrets.token_urlsafe(32)
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
        file.write(token + "\n")
        file.flush()
        os.fsync(file.fileno())
    return token
