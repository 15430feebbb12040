"""The [mqtt] table of the configuration file."""

import re
from functools import cached_property
from importlib.util import find_spec
from itertools import combinations
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)

from detector_core.settings import Settings
from service.connectors.mqtt import topics
from service.connectors.mqtt.host_state import state_topic
from service.connectors.tables import (
    OutletConfig,
    Peer,
    Table,
    as_list,
    is_host_and_port,
    split_url,
)
from service.formats import ReadOptions
from service.options import Seconds
from service.secret import Secret
from service.streams.names import check_stream_name


class Publication(OutletConfig):
    topic: str
    retain: bool = False

    @field_validator("topic")
    @classmethod
    def _check_topic(cls, topic: str) -> str:
        topics.check_topic(topic)
        topics.check_template(topic, ("stream", "type"))
        return topic


class Subscription(Table):
    topic: str
    stream: str = "{topic}"
    settings: Settings | None = None
    read: ReadOptions = Field(default_factory=ReadOptions)
    channel: Annotated[str, Field(min_length=1)] | None = None
    value: Annotated[str, Field(min_length=1)] | None = None
    time: Annotated[str, Field(min_length=1)] | None = None
    readings: bool = False
    format: Literal["sparkplug"] | None = None
    rebirth: bool = False

    @model_validator(mode="after")
    def _check_templates(self) -> Self:
        topics.check_filter(self.topic)
        if self.format == "sparkplug":
            return self._check_sparkplug()
        if self.rebirth:
            raise ValueError('rebirth needs format = "sparkplug"')
        wildcards = range(1, self.topic.count("+") + self.topic.count("#") + 1)
        for template in (self.stream, self.channel or ""):
            topics.check_template(template, ("topic", *map(str, wildcards)))
        check_stream_name(self.stream)
        if self.channel is not None and "stream" not in self.model_fields_set:
            raise ValueError("channel needs stream, or each topic would be a stream by itself")
        if (self.value and self.read.columns) or (self.time and self.read.time_column):
            raise ValueError("value and time stand for read's columns and time_column; give one")
        return self

    def _check_sparkplug(self) -> Self:
        if not re.fullmatch(r"spBv1\.0/([^/]+/(\+/[^/]+/)?)?#", self.topic):
            raise ValueError(
                "a node numbers all its messages together, so expected the topic spBv1.0/#, "
                f"spBv1.0/GROUP/# or spBv1.0/GROUP/+/NODE/#; got {self.topic!r}"
            )
        if "stream" not in self.model_fields_set:
            object.__setattr__(self, "stream", "{group}.{node}.{device}")
        topics.check_template(self.stream, ("group", "node", "device"))
        check_stream_name(self.stream)
        if self.joins or self.value or self.time:
            raise ValueError(
                "births name Sparkplug's channels; drop channel, value, time, readings"
            )
        if find_spec("google") is None or find_spec("google.protobuf") is None:
            raise ValueError("Sparkplug needs an extra: in a clone, pip install '.[sparkplug]'")
        return self

    @property
    def joins(self) -> bool:
        """Whether its messages are separate readings, rather than whole rows."""
        return self.readings or self.channel is not None

    @cached_property
    def options(self) -> ReadOptions:
        chosen: dict[str, Any] = {"time_column": self.time} if self.time else {}
        if self.value:
            chosen["columns"] = (self.value,)
        if self.value and self.channel and self.read.channel_column is None:
            chosen["channel_column"] = ("none",)
        return self.read.model_copy(update=chosen) if chosen else self.read

    def stream_for(self, topic: str) -> str | None:
        """None unless the topic matches. The name is not yet known to be valid."""
        return self._filled(self.stream, topic)

    def channel_for(self, topic: str) -> str | None:
        return None if self.channel is None else self._filled(self.channel, topic)

    def _filled(self, template: str, topic: str) -> str | None:
        if (found := topics.captures(self.topic, topic)) is None:
            return None
        values = {str(number): text for number, text in enumerate(found, 1)}
        return topics.fill(template, values | {"topic": topic}).replace("/", ".")


class MqttConfig(Peer):
    username: Secret | None = None
    password: Secret | None = None
    client_id: Annotated[str, Field(pattern=r"^[!-~]{1,200}$")] | None = None
    protocol: Annotated[Literal["5", "3.1.1"], BeforeValidator(str)] = "5"
    keepalive: Annotated[Seconds, Field(ge=1, le=65535)] = 30.0
    session_expiry: Annotated[Seconds, Field(ge=1, lt=2**32)] = 30 * 86400.0
    max_in_flight: Annotated[int, Field(ge=1, le=65535)] = 1000
    host_id: Annotated[str, Field(pattern=r"^[^/+#\x00-\x1f]{1,200}$")] | None = None
    subscribe: Annotated[tuple[Subscription, ...], BeforeValidator(as_list)] = ()
    publish: Publication | None = None

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        if not is_host_and_port(split_url(url, "mqtt", "mqtts")):
            raise ValueError("expected only a host and port; use username, password and topic")
        return url

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.password and not self.username:
            raise ValueError("password needs username")
        if not self.subscribe and not self.publish:
            raise ValueError("expected [[mqtt.subscribe]] or [mqtt.publish]")
        if self.host_id and not any(rule.format for rule in self.subscribe):
            raise ValueError('host_id needs a rule with format = "sparkplug"')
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
        every += [state_topic(self.host_id)] if self.host_id else []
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
