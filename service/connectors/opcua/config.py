"""An [[opcua]] table of the configuration file."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)

from detector_core.settings import Settings
from service.connectors.tables import ConnectorName, Table, as_list, split_url
from service.options import Seconds
from service.secret import Secret
from service.streams.names import check_stream_name

FOLDER = "{folder}"
_NODE_ID = re.compile(r"(?:ns=\d{1,4};|nsu=[^;]+;)?(?:i=\d{1,10}|[sgb]=.+)", re.DOTALL)


def _check_node_id(given: str) -> str:
    if not _NODE_ID.fullmatch(given):
        raise ValueError(f"expected a node id such as 'ns=2;s=Pump1' or 'i=85', got {given!r:.100}")
    return given


NodeId = Annotated[str, AfterValidator(_check_node_id)]


def _by_node(given: object) -> object:
    """A table gives the channels' names, and a list leaves them to the server."""
    if isinstance(given, dict):
        return [(node, name) for name, node in given.items()]
    return [(node, None) for node in as_list(given)]


class TagRule(Table):
    under: NodeId | None = None
    nodes: Annotated[tuple[tuple[NodeId, str | None], ...], BeforeValidator(_by_node)] = ()
    stream: str = FOLDER
    exclude: Annotated[tuple[str, ...], BeforeValidator(as_list)] = ()
    settings: Settings | None = None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if bool(self.under) == bool(self.nodes):
            raise ValueError("expected either under or nodes")
        if self.nodes and FOLDER in self.stream:
            raise ValueError("nodes needs stream, with a stream's name")
        if {*"{}"} & {*self.stream.replace(FOLDER, "")}:
            raise ValueError(f"expected no placeholder but {FOLDER}, got {self.stream!r}")
        check_stream_name(self.stream)
        return self


class Display(Table):
    """The nodes that show a stream to the control system."""

    state: NodeId | None = None
    deviation: NodeId | None = None


class Endpoint(Table):
    """A server, and how to be let in."""

    url: Secret
    security: Literal["encrypt", "sign", "none"] = "encrypt"
    server_cert_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    username: Secret | None = None
    password: Secret | None = None
    timeout: Seconds = 10.0

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        parts = split_url(url, "opc.tcp")
        if "@" in parts.netloc:
            raise ValueError("expected no user in it; use username and password")
        return url

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        if self.password and not self.username:
            raise ValueError("password needs username")
        files = self.server_cert_file, self.cert_file, self.key_file
        if self.security == "none" and any(files):
            raise ValueError('with security = "none", certificates would not be checked; drop them')
        if self.security != "none" and not all(files):
            raise ValueError(
                "a secure session needs server_cert_file, cert_file and key_file, which "
                '`subspace-cusum browse` makes; or else write security = "none"'
            )
        require_library()
        if self.security != "none":
            from service.connectors.opcua.certificates import Credentials

            Credentials.read(*filter(None, files))
        return self

    @property
    def address(self) -> str:
        return f"opc.tcp://{urlsplit(self.url.get_secret_value()).netloc}"


class OpcUaConfig(Endpoint):
    name: ConnectorName = ""
    subscribe: Annotated[tuple[TagRule, ...], BeforeValidator(as_list)] = ()
    write: dict[str, Display] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_use(self) -> Self:
        if not self.subscribe and not self.write:
            raise ValueError("expected [[opcua.subscribe]] or [opcua.write]")
        for stream in self.write:
            check_stream_name(stream)
        object.__setattr__(self, "name", self.name or self.address.removeprefix("opc.tcp://"))
        return self


def require_library() -> None:
    if find_spec("asyncua") is None:
        raise ValueError("OPC UA needs an extra: in a clone, pip install '.[opcua]'")
