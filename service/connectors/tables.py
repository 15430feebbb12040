"""What the connectors' tables in the configuration file have in common."""

import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self, get_args
from urllib.parse import SplitResult, urlsplit

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    model_validator,
)

from detector_core.events import EventType
from service.connectors.tls import tls_context
from service.options import Seconds
from service.secret import Secret

ConnectorName = Annotated[str, Field(pattern=r"^[\w.-]{1,100}$")]


def as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _as_types(given: Any) -> Any:
    names = [name.strip() for name in given.split(",")] if isinstance(given, str) else given
    return get_args(EventType) if isinstance(names, list) and "all" in names else names


def split_url(url: SecretStr, *schemes: str) -> SplitResult:
    text = url.get_secret_value()
    try:
        parts = urlsplit(text)
        (parts.hostname or "").encode("idna")
        plain = text.isprintable() and " " not in text
        if plain and parts.scheme in schemes and parts.hostname and parts.port != 0:
            return parts
    except ValueError:
        pass
    forms = " or ".join(f"{scheme}://HOST[:PORT]" for scheme in schemes)
    raise ValueError(f"expected {forms}, without spaces")


def is_host_and_port(parts: SplitResult) -> bool:
    return not ("@" in parts.netloc or parts.path.strip("/") or parts.query or parts.fragment)


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, hide_input_in_errors=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _take_dashes(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {str(name).replace("-", "_"): value for name, value in given.items()}


class Peer(Table):
    """Something to connect to."""

    url: Secret
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    @model_validator(mode="after")
    def _check_tls(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.ca_file or self.cert_file:
            if not self.uses_tls:
                raise ValueError(f"certificates need a url that starts {self.parts.scheme}s://")
            self.tls()
        return self

    @property
    def parts(self) -> SplitResult:
        return urlsplit(self.url.get_secret_value())

    @property
    def address(self) -> str:
        """As much of the URL as may be logged."""
        return f"{self.parts.scheme}://{self.parts.netloc.rpartition('@')[2]}"

    @property
    def uses_tls(self) -> bool:
        return self.parts.scheme.endswith("s")

    def tls(self) -> ssl.SSLContext:
        return tls_context(self.ca_file, self.cert_file, self.key_file)


class OutletConfig(Table):
    """Which events go out, and how hard they are tried."""

    types: Annotated[frozenset[EventType], BeforeValidator(_as_types), Field(min_length=1)] = (
        frozenset(("alarm", "clear"))
    )
    streams: Annotated[tuple[str, ...], BeforeValidator(as_list), Field(min_length=1)] = ("*",)
    # Only the events of streams that have each of these labels, with one of its values.
    match_labels: dict[str, Annotated[tuple[str, ...], BeforeValidator(as_list)]] = Field({})
    # The codes of warnings that go out even if `types` has no "warning".
    warnings: Annotated[frozenset[str], BeforeValidator(as_list)] = frozenset()
    silenced: bool = False  # whether the events that a silence covers go out as well
    timeout: Seconds = 15.0
    max_backoff: Seconds = 60.0
    give_up_after: Seconds | None = None

    def takes_labels(self, labels: Mapping[str, str]) -> bool:
        return all(labels.get(name, "") in values for name, values in self.match_labels.items())
