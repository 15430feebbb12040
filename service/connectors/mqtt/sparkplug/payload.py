"""The fields of a Sparkplug B payload that matter here. Protobuf passes over the others."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from service.connectors.held import Value
from service.problems import ProblemError

# Each field's name, number and type; a star marks a list. Text is taken as bytes, since the
# library would otherwise give either, depending on whether it is valid.
_SCHEMA = {
    "Payload": "timestamp 1 uint64, metrics 2 *Metric, seq 3 uint64, uuid 4 bytes",
    "Metric": "name 1 bytes, alias 2 uint64, timestamp 3 uint64, datatype 4 uint32, "
    "is_historical 5 bool, is_null 7 bool, properties 9 Properties, int_value 10 uint32, "
    "long_value 11 uint64, float_value 12 float, double_value 13 double, boolean_value 14 bool, "
    "string_value 15 bytes, template_value 18 Template",
    "Template": "metrics 2 *Metric, is_definition 5 bool",
    "Properties": "keys 1 *bytes, values 2 *Property",
    "Property": "int_value 3 uint32, long_value 4 uint64, string_value 8 bytes",
}
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
NUMBERS = range(1, 11)
_BOOLEAN, _STRING, _TEXT = 11, 12, 14
SWITCHES = (_BOOLEAN, _STRING, _TEXT)
_GOOD = range(192, 256)  # 192, and the kinds of good that OPC's quality codes add to it
_LATEST_MILLISECOND = 2**62 // 10**6
_OF_THE_PROTOCOL = ("bdSeq", "Node Control/", "Device Control/")


def _payload_class() -> Any:
    file, field = (
        descriptor_pb2.FileDescriptorProto(name="spb"),
        descriptor_pb2.FieldDescriptorProto,
    )
    for name, fields in _SCHEMA.items():
        message = file.message_type.add(name=name)
        if name == "Metric":
            message.oneof_decl.add(name="value")
        for own, number, kind in map(str.split, fields.split(",")):
            label = field.LABEL_REPEATED if kind.startswith("*") else field.LABEL_OPTIONAL
            added, kind = (
                message.field.add(name=own, number=int(number), label=label),
                kind.strip("*"),
            )
            if kind in _SCHEMA:
                added.type, added.type_name = field.TYPE_MESSAGE, kind
            else:
                added.type = field.Type.Value(f"TYPE_{kind.upper()}")
            if message.oneof_decl and own.endswith("_value"):
                added.oneof_index = 0
    (pool := descriptor_pool.DescriptorPool()).Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


_Payload = _payload_class()


class Tag(NamedTuple):
    """What a birth says of a metric."""

    name: str
    alias: int | None
    datatype: int
    unit: str | None

    @property
    def channel(self) -> str | None:
        """None for what is no measurement."""
        is_kept = self.datatype in NUMBERS or self.datatype in SWITCHES
        if is_kept and self.name and not self.name.startswith(_OF_THE_PROTOCOL):
            return self.name.replace("/", ".")
        return None


def decode(body: bytes) -> Any:
    try:
        payload = _Payload.FromString(body)
    except DecodeError:
        raise ProblemError("invalid_samples", "expected a Sparkplug B payload") from None
    if b"COMPRESSED" in payload.uuid:
        raise ProblemError(
            "invalid_samples", "the payload is compressed; turn that off at the node"
        )
    return payload


def rebirth_request(now: int) -> bytes:
    payload = _Payload(timestamp=now // 10**6)
    payload.metrics.add(
        name=b"Node Control/Rebirth", timestamp=now // 10**6, datatype=_BOOLEAN, boolean_value=True
    )
    return bytes(payload.SerializeToString())


def time_of(item: Any, otherwise: int) -> int:
    """Of a payload or a metric, in nanoseconds."""
    return int(item.timestamp) * 10**6 if 0 < item.timestamp < _LATEST_MILLISECOND else otherwise


def text(raw: bytes) -> str:
    return raw.decode(errors="replace")


def flattened(name: str, metric: Any) -> Iterator[tuple[str, Any]]:
    """The metric, and a template's members under their full names, with its time and its flag."""
    yield name, metric
    if metric.HasField("template_value") and not metric.template_value.is_definition:
        for member in metric.template_value.metrics:
            member.timestamp = member.timestamp or metric.timestamp
            member.is_historical |= metric.is_historical
            yield from flattened(f"{name}/{text(member.name)}", member)


def tags_of(birth: Any) -> list[Tag]:
    return [
        Tag(
            name,
            metric.alias if metric.HasField("alias") else None,
            metric.datatype,
            (unit := _property(metric, b"engunit")) and text(unit.string_value)[:64],
        )
        for each in birth.metrics
        for name, metric in flattened(text(each.name), each)
    ]


def birth_number(payload: Any) -> int | None:
    """Its bdSeq, which ties a death to the birth of the same connection."""
    numbers = (
        each.long_value or each.int_value for each in payload.metrics if each.name == b"bdSeq"
    )
    return next(numbers, None)


def value_of(metric: Any, datatype: int) -> Value:
    """NaN if it is null or its quality is not good."""
    field, quality = metric.WhichOneof("value"), _property(metric, b"quality")
    if quality is not None and (quality.int_value or quality.long_value) not in _GOOD:
        return math.nan
    if metric.is_null or field in (None, "template_value"):
        return math.nan
    value = getattr(metric, field)
    if isinstance(value, bytes):
        return text(value) if datatype in SWITCHES else math.nan
    if isinstance(value, int) and (bits := _SIGNED_BITS.get(datatype)):
        bits = min(bits, 32) if field == "int_value" else bits
        value = (value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
    return float(value)


def _property(metric: Any, key: bytes) -> Any:
    if not metric.HasField("properties"):
        return None
    pairs = zip(metric.properties.keys, metric.properties.values, strict=False)
    return next((value for own, value in pairs if own.lower() == key), None)
