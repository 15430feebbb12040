"""The table of connectors, which is also their part of the configuration file."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, TypeVar

from prometheus_client import CollectorRegistry
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from service.connectors.mqtt.config import MqttConfig
from service.connectors.mqtt.metrics import MqttMetrics
from service.connectors.opcua.config import OpcUaConfig
from service.connectors.opcua.metrics import OpcUaMetrics
from service.connectors.outlets.config import AlertmanagerConfig, NotifyConfig, WebhookConfig
from service.connectors.outlets.metrics import OutletMetrics
from service.connectors.seedlink.config import SeedLinkConfig
from service.connectors.seedlink.metrics import SeedLinkMetrics
from service.connectors.tables import as_list
from service.problems import explain

_PATH_KEYS = ("file", "ca_file", "cert_file", "key_file", "server_cert_file")
# Tables whose keys are the user's own words.
_FREE_TABLES = ("headers", "labels", "match_labels", "match-labels", "nodes")


@dataclass(frozen=True)
class Kind:
    """`module` is imported only if the kind is configured. It has `connectors(table, host)`, and
    `history(table, host, stream, times)` if its source keeps one."""

    module: str
    metrics: Callable[[CollectorRegistry], object]


def _without_input(given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """Pydantic's errors carry the whole table, secrets included, to whoever reports them."""
    try:
        return validate(given)
    except ValidationError as error:
        raise ValueError(explain(error, quote_input=False)) from None


def _check_names(tables: tuple[Any, ...]) -> tuple[Any, ...]:
    for one, other in combinations(tables, 2):
        if one.name == other.name:
            raise ValueError(f"two are named {one.name!r}; each keeps its place under its name")
    return tables


Table = TypeVar("Table")
One = Annotated[Table | None, WrapValidator(_without_input)]
Several = Annotated[tuple[Table, ...], BeforeValidator(as_list), WrapValidator(_without_input)]
Named = Annotated[
    tuple[Table, ...],
    BeforeValidator(as_list),
    AfterValidator(_check_names),
    WrapValidator(_without_input),
]


class ConnectorOptions(BaseModel):
    """A row for each kind. They start in this order and stop in reverse, so outlets come first."""

    webhooks: Annotated[Named[WebhookConfig], Kind("outlets.webhooks", OutletMetrics)] = ()
    notify: Annotated[Named[NotifyConfig], Kind("outlets.notify", OutletMetrics)] = ()
    alertmanager: Annotated[
        Named[AlertmanagerConfig], Kind("outlets.alertmanager", OutletMetrics)
    ] = ()
    mqtt: Annotated[One[MqttConfig], Kind("mqtt.subscriber", MqttMetrics)] = None
    seedlink: Annotated[Several[SeedLinkConfig], Kind("seedlink.feed", SeedLinkMetrics)] = ()
    opcua: Annotated[Named[OpcUaConfig], Kind("opcua.feed", OpcUaMetrics)] = ()


KINDS = {
    key: next(each for each in row.metadata if isinstance(each, Kind))
    for key, row in ConnectorOptions.model_fields.items()
}


def with_paths_from(folder: Path, value: Any) -> Any:
    """A connector's tables, with their relative paths counted from the file's folder."""
    if isinstance(value, list):
        return [with_paths_from(folder, item) for item in value]
    if not isinstance(value, dict):
        return value
    anchored: dict[str, Any] = {}
    for name, item in value.items():
        if name in _FREE_TABLES and isinstance(item, dict):
            anchored[name] = {key: with_paths_from(folder, each) for key, each in item.items()}
        elif name.replace("-", "_") in _PATH_KEYS and isinstance(item, str):
            anchored[name] = folder / Path(item).expanduser()
        else:
            anchored[name] = with_paths_from(folder, item)
    return anchored
