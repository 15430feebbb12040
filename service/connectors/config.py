"""The connectors' part of the configuration file."""

import base64
import re
from importlib.util import find_spec
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args
from urllib.parse import SplitResult, urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from detector_core.settings import Settings
from service.connectors.credentials import Secret, tls_context
from service.connectors.mqtt import topics
from service.durations import Seconds
from service.formats import ReadOptions
from service.problems import explain
from service.streams.names import check_stream_name

if TYPE_CHECKING:
    import ssl

EventType = Literal["alarm", "clear", "ready", "warning"]
_PATH_KEYS = ("file", "ca_file", "cert_file", "key_file")
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_OWN_HEADERS = re.compile(
    "webhook-(id|timestamp|signature)|content-length|transfer-encoding", re.IGNORECASE
)
_SHORTEST_KEY_BYTES = 24


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _as_types(given: Any) -> Any:
    names = [name.strip() for name in given.split(",")] if isinstance(given, str) else given
    return get_args(EventType) if isinstance(names, list) and "all" in names else names


def _without_input(given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """Pydantic's errors carry the whole table, secrets included, to whoever reports them."""
    try:
        return validate(given)
    except ValidationError as error:
        raise ValueError(explain(error, quote_input=False)) from None


def _split_url(url: SecretStr, *schemes: str) -> SplitResult:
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


class _Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, hide_input_in_errors=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _take_dashes(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {str(name).replace("-", "_"): value for name, value in given.items()}


class _Peer(_Table):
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

    def tls(self) -> "ssl.SSLContext":
        return tls_context(self.ca_file, self.cert_file, self.key_file)


class OutletConfig(_Table):
    """Which events go out, and how hard they are tried."""

    types: Annotated[frozenset[EventType], BeforeValidator(_as_types), Field(min_length=1)] = (
        frozenset(("alarm", "clear"))
    )
    streams: Annotated[tuple[str, ...], BeforeValidator(_as_list), Field(min_length=1)] = ("*",)
    timeout: Seconds = 15.0
    max_backoff: Seconds = 60.0
    give_up_after: Seconds | None = None


class Publication(OutletConfig):
    topic: str
    retain: bool = False

    @field_validator("topic")
    @classmethod
    def _check_topic(cls, topic: str) -> str:
        topics.check_topic(topic)
        topics.check_template(topic, ("stream", "type"))
        return topic


class Subscription(_Table):
    topic: str
    stream: str = "{topic}"
    settings: Settings | None = None
    read: ReadOptions = Field(default_factory=ReadOptions)

    @model_validator(mode="after")
    def _check_templates(self) -> Self:
        topics.check_filter(self.topic)
        wildcards = range(1, self.topic.count("+") + self.topic.count("#") + 1)
        topics.check_template(self.stream, ("topic", *map(str, wildcards)))
        check_stream_name(self.stream)
        return self

    def stream_for(self, topic: str) -> str | None:
        """None unless the topic matches. The name is not yet known to be valid."""
        if (found := topics.captures(self.topic, topic)) is None:
            return None
        values = {str(number): text for number, text in enumerate(found, 1)}
        return topics.fill(self.stream, values | {"topic": topic}).replace("/", ".")


class MqttConfig(_Peer):
    username: Secret | None = None
    password: Secret | None = None
    client_id: Annotated[str, Field(pattern=r"^[!-~]{1,200}$")] | None = None
    protocol: Annotated[Literal["5", "3.1.1"], BeforeValidator(str)] = "5"
    keepalive: Annotated[Seconds, Field(ge=1, le=65535)] = 30.0
    session_expiry: Annotated[Seconds, Field(ge=1, lt=2**32)] = 30 * 86400.0
    max_in_flight: Annotated[int, Field(ge=1, le=65535)] = 1000
    subscribe: Annotated[tuple[Subscription, ...], BeforeValidator(_as_list)] = ()
    publish: Publication | None = None

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        parts = _split_url(url, "mqtt", "mqtts")
        if "@" in parts.netloc or parts.path.strip("/") or parts.query or parts.fragment:
            raise ValueError("expected only a host and port; use username, password and topic")
        return url

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.password and not self.username:
            raise ValueError("password needs username")
        if not self.subscribe and not self.publish:
            raise ValueError("expected [[mqtt.subscribe]] or [mqtt.publish]")
        self._check_overlaps()
        if self.publish:
            self._check_loops(self.publish)
        if find_spec("paho") is None or find_spec("paho.mqtt") is None:
            raise ValueError("MQTT needs the mqtt extra; add it with: pip install paho-mqtt")
        return self

    @property
    def filters(self) -> list[str]:
        """What to ask of the broker, which may send a copy for each filter that matches."""
        every = [rule.topic for rule in self.subscribe]
        return [
            narrow
            for narrow in every
            if not any(wide != narrow and topics.covers(wide, narrow) for wide in every)
        ]

    def _check_overlaps(self) -> None:
        for earlier, later in combinations([rule.topic for rule in self.subscribe], 2):
            if topics.covers(earlier, later):
                raise ValueError(
                    f"the topic {later!r} would never apply, since {earlier!r} comes first"
                )
        for one, other in combinations(self.filters, 2):
            if topics.overlap(one, other):
                raise ValueError(
                    f"the topics {one!r} and {other!r} partly overlap, so some messages would "
                    "come twice; narrow one of them"
                )

    def _check_loops(self, publish: Publication) -> None:
        for kind in publish.types:
            published = topics.fill(publish.topic, {"stream": topics.ANY_NAME, "type": kind})
            for topic_filter in self.filters:
                if topics.overlap(topic_filter, published):
                    raise ValueError(
                        f"events published to {publish.topic!r} would come back as samples "
                        f"through {topic_filter!r}; publish them elsewhere"
                    )


class WebhookConfig(_Peer, OutletConfig):
    name: Annotated[str, Field(pattern=r"^[\w.-]{1,100}$")]
    secret: Annotated[tuple[Secret, ...], BeforeValidator(_as_list)] = ()
    headers: dict[str, Secret] = {}
    proxy: Secret | None = None

    @field_validator("url", "proxy")
    @classmethod
    def _check_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            _split_url(url, "https", "http")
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


# The types of ServerConfig's two fields.
Mqtt = Annotated[MqttConfig | None, WrapValidator(_without_input)]
Webhooks = Annotated[
    tuple[WebhookConfig, ...],
    BeforeValidator(_as_list),
    AfterValidator(_check_names),
    WrapValidator(_without_input),
]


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
