"""The server's options. Flags beat SUBSPACE_CUSUM_* variables, which beat the TOML file."""

import difflib
import os
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import orjson
from pydantic_settings import (
    BaseSettings,
    InitSettingsSource,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
)

from service.api.options import ApiOptions
from service.cluster.options import ClusterOptions
from service.connectors.config import ConnectorOptions, with_paths_from
from service.options import option
from service.store.options import RETENTION_OPTIONS
from service.text_files import read_text

ENV_PREFIX = "SUBSPACE_CUSUM_"
_OF_ONE_SERVER = ("host", "port", "data_dir", "database", "ray", "tls_cert", "tls_key")


class _ProcessOptions(BaseSettings):
    config: Path | None = option(None, "A TOML file of options, streams and connectors.")
    log_format: Literal["auto", "json", "text"] = option(
        "auto", "json, text, or auto for text on a terminal and JSON elsewhere."
    )
    log_level: Literal["debug", "info", "warning", "error"] = option(
        "info", "debug (adds every request), info, warning or error."
    )


class ServerConfig(ConnectorOptions, ClusterOptions, ApiOptions, _ProcessOptions):
    """Every part's options together."""

    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX, env_ignore_empty=True, extra="forbid", hide_input_in_errors=True
    )

    def for_the_record(self) -> dict[str, Any]:
        """What was given, without secrets, and without what differs between a cluster's servers."""
        own = {*_ProcessOptions.model_fields, *_OF_ONE_SERVER}
        return dict(_leaves(self.model_dump(exclude_unset=True, exclude=own), ""))

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        path = init_settings().get("config") or os.environ.get(f"{ENV_PREFIX}CONFIG")
        from_file = _read_file(Path(path)) if path else {}
        return init_settings, env_settings, InitSettingsSource(settings_cls, from_file)


def _leaves(value: Any, place: str) -> Iterator[tuple[str, Any]]:
    """By places such as users.ada.role."""
    if isinstance(value, tuple | list) and any(isinstance(each, dict) for each in value):
        value = dict(enumerate(value, 1))
    if isinstance(value, dict) and value:
        for name, inner in value.items():
            yield from _leaves(inner, f"{place}.{name}".removeprefix("."))
    elif place:
        yield place, orjson.loads(orjson.dumps(value, _in_public))


def _in_public(value: Any) -> Any:
    """A secret's text is a row of stars."""
    return sorted(value) if isinstance(value, set | frozenset) else str(value)


def _read_file(path: Path) -> dict[str, Any]:
    try:
        options = tomllib.loads(read_text(path))
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise ValueError(f"{path} is not valid TOML in UTF-8: {error}") from error
    options = {name.replace("-", "_"): value for name, value in options.items()}
    for name in options.keys() - ServerConfig.model_fields.keys():
        # By name only, since the value of a misspelt option may be a secret.
        close = difflib.get_close_matches(name, ServerConfig.model_fields, n=1)
        mend = f"did you mean {close[0]!r}?" if close else "see serve --help"
        raise ValueError(f"{path} has an unknown option {name!r}; {mend}")
    for name in options.keys() & RETENTION_OPTIONS:
        options[name] = str(options[name])
    for name in options.keys() & ConnectorOptions.model_fields.keys():
        options[name] = with_paths_from(path.parent, options[name])
    if isinstance(users := options.get("users"), dict):
        options["users"] = {name: with_paths_from(path.parent, own) for name, own in users.items()}
    for name in ("data_dir", "tls_cert", "tls_key"):
        if isinstance(options.get(name), str):
            options[name] = path.parent / Path(options[name]).expanduser()
    return options
