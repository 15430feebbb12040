"""The connectors' part of the configuration file."""

import base64
import hashlib
import re
from importlib.util import find_spec
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    SecretStr,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from service.connectors.mqtt.config import MqttConfig
from service.connectors.seedlink.config import SeedLinkConfig
from service.connectors.tables import OutletConfig, Peer, as_list, split_url
from service.options import Seconds
from service.problems import explain
from service.secret import Secret

_PATH_KEYS = ("file", "ca_file", "cert_file", "key_file")
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_OWN_HEADERS = re.compile(
    "webhook-(id|timestamp|signature)|content-length|transfer-encoding", re.IGNORECASE
)
_SHORTEST_KEY_BYTES = 24
# The warnings that say that a stream is silent, deaf or back, or that alarms are lost.
TROUBLES = frozenset(
    (
        *("stream_silent", "stream_resumed", "stream_damaged", "warmup_stalled"),
        *("low_sensitivity", "channel_flat", "channel_faded", "too_few_sensors"),
        *("database_rewound", "undeliverable", "baseline_dropped", "feed_gap"),
        *("too_many_channels", "speed_unusable", "runs_too_short"),
    )
)
OutletName = Annotated[str, Field(pattern=r"^[\w.-]{1,100}$")]


def _without_input(given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """Pydantic's errors carry the whole table, secrets included, to whoever reports them."""
    try:
        return validate(given)
    except ValidationError as error:
        raise ValueError(explain(error, quote_input=False)) from None


class HttpPeer(Peer):
    headers: dict[str, Secret] = Field(default_factory=dict)
    proxy: Secret | None = None

    @field_validator("url", "proxy")
    @classmethod
    def _check_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            split_url(url, "https", "http")
        return url

    @field_validator("headers")
    @classmethod
    def _check_headers(cls, headers: dict[str, SecretStr]) -> dict[str, SecretStr]:
        for name, value in headers.items():
            if not _HEADER_NAME.fullmatch(name) or _OWN_HEADERS.fullmatch(name):
                raise ValueError(f"cannot set a header named {name!r:.30}")
            if not re.fullmatch(r"[!-~]([ -~]*[!-~])?", value.get_secret_value()):
                raise ValueError(
                    f"expected {name} to be printable ASCII, with no space at its ends"
                )
        return headers


class WebhookConfig(HttpPeer, OutletConfig):
    name: OutletName
    secret: Annotated[tuple[Secret, ...], BeforeValidator(as_list)] = ()

    @field_validator("secret")
    @classmethod
    def _check_secrets(cls, secrets: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        for secret in secrets:
            signing_key(secret)
        return secrets


class ForPeople(OutletConfig):
    """Without a name, it keeps its place under one that comes from its URL."""

    url: Secret
    name: OutletName = ""
    warnings: Annotated[frozenset[str], BeforeValidator(as_list)] = TROUBLES

    @model_validator(mode="after")
    def _name_by_url(self) -> Self:
        url = self.url.get_secret_value()
        scheme, digest = re.findall(r"^\w*", url)[0][:20], hashlib.sha256(url.encode()).hexdigest()
        object.__setattr__(self, "name", self.name or f"{scheme}-{digest[:6]}")
        return self


class NotifyConfig(ForPeople):
    group_wait: Seconds = 2.0
    timeout: Seconds = 60.0

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        if find_spec("apprise") is None:
            raise ValueError("notify needs an extra: in a clone, pip install '.[notify]'")
        from service.connectors.apprise_urls import service_at

        service_at(url)
        return url


class AlertmanagerConfig(HttpPeer, ForPeople):
    labels: dict[Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")], str] = Field(
        default_factory=dict
    )
    repeat: Seconds = 60.0
    min_duration: Seconds = 60.0

    @field_validator("labels")
    @classmethod
    def _check_labels(cls, labels: dict[str, str]) -> dict[str, str]:
        for name in labels.keys() & {"alertname", "stream", "code"}:
            raise ValueError(f"the label {name} is the server's own")
        return labels


def signing_key(secret: SecretStr) -> bytes:
    text = secret.get_secret_value().strip().removeprefix("whsec_").rstrip("=")
    try:
        key = base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except ValueError:
        key = b""
    if len(key) < _SHORTEST_KEY_BYTES:
        raise ValueError(
            f"expected whsec_ and at least {_SHORTEST_KEY_BYTES} random bytes in base64, such as "
            "`openssl rand -base64 32` gives"
        )
    return key


def _check_names(outlets: tuple[Any, ...]) -> tuple[Any, ...]:
    for one, other in combinations(outlets, 2):
        if one.name == other.name:
            raise ValueError(f"two are named {one.name!r}; each keeps its place under its name")
    return outlets


Table = TypeVar("Table")
Outlets = Annotated[
    tuple[Table, ...],
    BeforeValidator(as_list),
    AfterValidator(_check_names),
    WrapValidator(_without_input),
]


class ConnectorOptions(BaseModel):
    mqtt: Annotated[MqttConfig | None, WrapValidator(_without_input)] = None
    seedlink: Annotated[
        tuple[SeedLinkConfig, ...], BeforeValidator(as_list), WrapValidator(_without_input)
    ] = ()
    webhooks: Outlets[WebhookConfig] = ()
    notify: Outlets[NotifyConfig] = ()
    alertmanager: Outlets[AlertmanagerConfig] = ()


def with_paths_from(folder: Path, value: Any) -> Any:
    """A connector's tables, with their relative paths counted from the file's folder."""
    if isinstance(value, list):
        return [with_paths_from(folder, item) for item in value]
    if not isinstance(value, dict):
        return value
    anchored: dict[str, Any] = {}
    for name, item in value.items():
        if name in ("headers", "labels", "match_labels", "match-labels") and isinstance(item, dict):
            anchored[name] = {key: with_paths_from(folder, each) for key, each in item.items()}
        elif name.replace("-", "_") in _PATH_KEYS and isinstance(item, str):
            anchored[name] = folder / Path(item).expanduser()
        else:
            anchored[name] = with_paths_from(folder, item)
    return anchored
