"""Where the server listens, and whom it answers."""

import re
import socket
from ipaddress import ip_network
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)

from service.options import Count, Names, Seconds, Tokens, option
from service.secret import Secret
from service.store.acting import CONFIGURATION

Role = Literal["admin", "operator", "ingest", "read"]
ANONYMOUS = "anonymous"
# What the record calls those who have no name.
UNNAMED = {"admin": "admin token", "ingest": "ingest token", "read": "read token"}


def checked_user_name(name: str) -> str:
    if not (name.isprintable() and 0 < len(name) <= 200 and name == name.strip()):
        raise ValueError(f"expected a user's name of 1 to 200 printable characters: {name!r:.60}")
    if name in (ANONYMOUS, CONFIGURATION, *UNNAMED.values()):
        raise ValueError(f"the audit record uses the name {name!r} itself; choose another")
    return name


def _checked_token(token: SecretStr) -> SecretStr:
    if not (text := token.get_secret_value()) or not all("!" <= c <= "~" for c in text):
        raise ValueError("a token must be printable ASCII without spaces, and not empty")
    return token


class User(BaseModel):
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)

    role: Role
    token: Annotated[Secret, AfterValidator(_checked_token)] | None = None


class ApiOptions(BaseModel):
    host: str = option("127.0.0.1", "The address to listen on.")
    port: Annotated[int, Field(ge=0, le=65535)] = option(8000, "The port; 0 picks a free one.")
    token: Tokens = option((), "Admin tokens, with commas between. Prefer the variable.")
    ingest_token: Tokens = option((), "Tokens that can only send samples.")
    read_token: Tokens = option((), "Tokens that can only read.")
    users: dict[Annotated[str, AfterValidator(checked_user_name)], User] = Field({})
    user_header: str | None = option(None, "The header in which a sign-in proxy names the user.")
    trusted_proxies: Names = option((), "The addresses or networks from which that is believed.")
    proxy_role: Role = option("read", "The role of a user whom only the proxy knows.")
    allow_anonymous: bool = option(False, "Need no token even when listening beyond loopback.")
    allowed_hosts: Names = option((), "Host names that the server answers to, with commas.")
    allowed_origins: Names = option((), "Other web origins whose pages may call the server.")
    tls_cert: Path | None = option(None, "A PEM certificate chain; turns on HTTPS.")
    tls_key: Path | None = option(None, "The certificate's PEM private key.")
    root_path: str = option("", "The path prefix under which a reverse proxy offers the server.")
    client_timeout: Seconds = option("30s", "How long a client may stall while sending or reading.")
    public_url: str | None = option(
        None, "The address at which people open the dashboard, for links."
    )
    max_backtest: Count = option(
        200_000_000, "The most values, samples times channels, in a backtest."
    )

    max_metric_streams: Annotated[int, Field(ge=0)] = option(
        2000, "The most streams that have series of their own in /metrics; the first by name."
    )

    @field_validator("public_url")
    @classmethod
    def _check_public_url(cls, url: str | None) -> str | None:
        if url is not None and not re.fullmatch(r"https?://[!$-;=@-~]+", url):
            raise ValueError(
                f"expected an address such as https://cusum.example.org, got {url!r:.60}"
            )
        return url and url.rstrip("/")

    @field_validator("token", "ingest_token", "read_token")
    @classmethod
    def _check_tokens(cls, tokens: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        return tuple(map(_checked_token, tokens))

    @field_validator("user_header")
    @classmethod
    def _check_user_header(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(
            r"(?!authorization$|cookie$)[\w-]+", name.lower(), re.A
        ):
            raise ValueError(f"expected a header such as X-Forwarded-User, got {name!r:.60}")
        return name

    @field_validator("trusted_proxies")
    @classmethod
    def _check_proxies(cls, networks: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(str(ip_network(each, strict=False)) for each in networks)

    @field_validator("root_path")
    @classmethod
    def _check_root_path(cls, path: str) -> str:
        path = path.strip("/")
        if not all(c.isascii() and (c.isalnum() or c in "/-_.~") for c in path):
            raise ValueError(f"expected a path such as /cusum, got {path!r}")
        return path and f"/{path}"

    @model_validator(mode="after")
    def _check_access(self) -> Self:
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key needs tls_cert")
        if self.allow_anonymous and self.has_tokens:
            raise ValueError("allow_anonymous contradicts the tokens; drop one of the two")
        if bool(self.user_header) != bool(self.trusted_proxies):
            raise ValueError("user_header and trusted_proxies need each other; give both")
        for name, user in self.users.items():
            if user.token is None and not self.user_header:
                raise ValueError(f"the user {name!r} needs a token, since there is no user_header")
        return self

    def url_at(self, host: str, port: int) -> str:
        scheme = "https" if self.tls_cert else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}{self.root_path}"

    def link_address(self, port: int) -> str:
        """What the links in messages begin with."""
        host = socket.gethostname() if self.host in ("0.0.0.0", "::", "") else self.host
        return self.public_url or self.url_at(host, port)

    @property
    def has_tokens(self) -> bool:
        return any((self.token, self.ingest_token, self.read_token, self.users, self.user_header))
