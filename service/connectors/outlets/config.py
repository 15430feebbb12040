"""The [[webhooks]], [[notify]] and [[alertmanager]] tables of the configuration file."""

import base64
import hashlib
import re
from importlib.util import find_spec
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, SecretStr, field_validator, model_validator

from service.connectors.tables import ConnectorName, OutletConfig, Peer, as_list, split_url
from service.options import Seconds
from service.secret import Secret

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
        *("too_many_channels", "speed_unusable", "runs_too_short", "readings_refused"),
    )
)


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
    name: ConnectorName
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
    name: ConnectorName = ""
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
        from service.connectors.outlets.apprise_urls import service_at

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
