"""Who may do what: users and their roles, and the hosts and origins that browsers may use."""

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
from typing import NamedTuple, Self

from pydantic import SecretStr

from service.api.options import ANONYMOUS, UNNAMED, ApiOptions, Role, checked_user_name
from service.problems import ProblemError

log = logging.getLogger(__name__)

TOKEN_FILE = "token"
# Browsers cannot set headers on a socket, but they can offer subprotocols.
SUBPROTOCOL = "subspace-cusum"
_TOKEN_SUBPROTOCOL = "bearer."


class Caller(NamedTuple):
    name: str
    role: Role

    def may(self, needed: Role) -> bool:
        return self.role in ("admin", needed) or (self.role, needed) == ("operator", "read")


class Access:
    def __init__(self, config: ApiOptions, tokens: Iterable[tuple[str, Caller]]) -> None:
        # Digests are all one length, so comparing them reveals not even a token's length.
        self._digests = [(_digest(token.encode()), caller) for token, caller in tokens]
        self._config = config
        self._proxies = [ipaddress.ip_network(each) for each in config.trusted_proxies]
        self.user_header = config.user_header.lower().encode() if config.user_header else None
        self._hosts = {_host_name(host) for host in config.allowed_hosts}
        self._origins = {origin.lower().rstrip("/") for origin in config.allowed_origins}
        # A page that rebinds its name to this address still has no token, but it can set a header.
        by_token_alone = self.needs_token and not self.user_header
        self._any_host = "*" in self._hosts or (by_token_alone and not self._hosts)
        self._hosts |= {"localhost", socket.gethostname().lower(), config.host.lower()}

    @classmethod
    def for_server(cls, config: ApiOptions, data_dir: Path, *, exposed: bool) -> Self:
        given: dict[Role, Iterable[SecretStr]] = {
            "read": config.read_token,
            "ingest": config.ingest_token,
            "admin": config.token,
        }
        held = [(token, Caller(UNNAMED[role], role)) for role in given for token in given[role]]
        held += [(own.token, Caller(n, own.role)) for n, own in config.users.items() if own.token]
        tokens = [(token.get_secret_value(), caller) for token, caller in held]
        if len(dict(tokens)) < len(set(tokens)):
            raise ValueError("one token is given for two roles or users; give each its own")
        has_admin = config.token or any(user.role == "admin" for user in config.users.values())
        if exposed and config.allow_anonymous:
            log.warning("anyone who can reach this address has full control")
        elif (exposed or config.has_tokens) and not has_admin:
            path = data_dir / TOKEN_FILE
            tokens.append((_kept_token(path), Caller(UNNAMED["admin"], "admin")))
            log.warning("requests need a token; the admin's is in a file", extra={"file": path})
        return cls(config, tokens)

    @property
    def needs_token(self) -> bool:
        return bool(self._digests or self.user_header)

    def caller_with(self, token: bytes | None) -> Caller | None:
        if not self.needs_token:
            return Caller(ANONYMOUS, "admin")
        found, digest = None, _digest(token or b"")
        for known, caller in self._digests:
            if hmac.compare_digest(known, digest):
                found = caller
        return found

    def behind_proxy(self, by_token: Caller | None, names: list[bytes], peer: str) -> Caller | None:
        """`names` are the values of the user header. A token's role, and its user, come first."""
        address = ipaddress.ip_address(peer)
        address = getattr(address, "ipv4_mapped", None) or address
        if not (any(names) and any(address in network for network in self._proxies)):
            return by_token
        try:
            if len(names) > 1:
                raise ValueError("it came twice; the proxy must replace it, not add to it")
            name = checked_user_name(names[0].decode())
        except ValueError as error:
            raise ProblemError("invalid_request", f"{self._config.user_header}: {error}") from error
        users = self._config.users
        if by_token is not None:
            return by_token if by_token.name in users else by_token._replace(name=name)
        return Caller(name, users[name].role if name in users else self._config.proxy_role)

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
