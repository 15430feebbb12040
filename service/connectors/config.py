"""The connectors' part of the configuration file."""

import base64
import re
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any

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
)

from service.connectors.credentials import Secret
from service.connectors.mqtt.config import MqttConfig
from service.connectors.seedlink.config import SeedLinkConfig
from service.connectors.tables import OutletConfig, Peer, as_list, split_url
from service.problems import explain

_PATH_KEYS = ("file", "ca_file", "cert_file", "key_file")
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_OWN_HEADERS = re.compile(
    "webhook-(id|timestamp|signature)|content-length|transfer-encoding", re.IGNORECASE
)
_SHORTEST_KEY_BYTES = 24


def _without_input(given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """Pydantic's errors carry the whole table, secrets included, to whoever reports them."""
    try:
        return validate(given)
    except ValidationError as error:
        raise ValueError(explain(error, quote_input=False)) from None


class WebhookConfig(Peer, OutletConfig):
    name: Annotated[str, Field(pattern=r"^[\w.-]{1,100}$")]
    secret: Annotated[tuple[Secret, ...], BeforeValidator(as_list)] = ()
    headers: dict[str, Secret] = Field(default_factory=dict)
    proxy: Secret | None = None

    @field_validator("url", "proxy")
    @classmethod
    def _check_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            split_url(url, "https", "http")
        return url

    @field_validator("secret")
    @classmethod
    def _check_secrets(cls, secrets: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        for secret in secrets:
            signing_key(secret)
        return secrets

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


def _check_names(webhooks: tuple[WebhookConfig, ...]) -> tuple[WebhookConfig, ...]:
    for one, other in combinations(webhooks, 2):
        if one.name == other.name:
            raise ValueError(f"two are named {one.name!r}; each keeps its place under its name")
    return webhooks


class ConnectorOptions(BaseModel):
    mqtt: Annotated[MqttConfig | None, WrapValidator(_without_input)] = None
    seedlink: Annotated[
        tuple[SeedLinkConfig, ...], BeforeValidator(as_list), WrapValidator(_without_input)
    ] = ()
    webhooks: Annotated[
        tuple[WebhookConfig, ...],
        BeforeValidator(as_list),
        AfterValidator(_check_names),
        WrapValidator(_without_input),
    ] = ()


def with_paths_from(folder: Path, value: Any) -> Any:
    """A connector's tables, with their relative paths counted from the file's folder."""
    if isinstance(value, list):
        return [with_paths_from(folder, item) for item in value]
    if not isinstance(value, dict):
        return value
    anchored: dict[str, Any] = {}
    for name, item in value.items():
        if name == "headers" and isinstance(item, dict):
            anchored[name] = {key: with_paths_from(folder, each) for key, each in item.items()}
        elif name.replace("-", "_") in _PATH_KEYS and isinstance(item, str):
            anchored[name] = folder / Path(item).expanduser()
        else:
            anchored[name] = with_paths_from(folder, item)
    return anchored
