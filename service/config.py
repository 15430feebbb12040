"""The server's options. Flags beat SUBSPACE_CUSUM_* variables, which beat the TOML file."""

import difflib
import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ByteSize, Field, SecretStr, field_validator, model_validator
from pydantic_settings import (
    BaseSettings,
    InitSettingsSource,
    NoDecode,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
)

from detector_core.settings import Settings
from service.connectors.config import Mqtt, Webhooks, with_paths_from
from service.durations import Seconds
from service.formats import DecodeLimits
from service.streams.names import check_stream_name
from service.text_files import read_text

ENV_PREFIX = "SUBSPACE_CUSUM_"
_RETENTION = ("keep_samples", "keep_samples_size", "keep_events", "keep_events_size")


def _split_at_commas(given: Any) -> Any:
    return [part.strip() for part in given.split(",")] if isinstance(given, str) else given


Size = Annotated[ByteSize, Field(gt=0)]
Count = Annotated[int, Field(gt=0)]
Names = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split_at_commas)]
Tokens = Annotated[tuple[SecretStr, ...], NoDecode, BeforeValidator(_split_at_commas)]


def _option(default: Any, description: str) -> Any:
    return Field(default, description=description, validate_default=True)


class ServerConfig(BaseSettings):
    """Every field with a description is also a flag of `serve`."""

    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX, env_ignore_empty=True, extra="forbid", hide_input_in_errors=True
    )

    config: Path | None = _option(None, "A TOML file of options, streams and connectors.")
    host: str = _option("127.0.0.1", "The address to listen on.")
    port: Annotated[int, Field(ge=0, le=65535)] = _option(8000, "The port; 0 picks a free one.")
    data_dir: Path = _option("subspace-cusum-data", "Where streams, samples and events are kept.")
    database: SecretStr | None = _option(
        None, "A postgresql:// address to keep them in instead. Prefer the variable."
    )
    ray: str | None = _option(None, "The address of a Ray cluster to run streams on.")
    ray_actors: Count = _option(4, "How many Ray actors share the streams.")
    sync: bool = _option(
        True, "Flush to disk before replying. Without it, a power cut can lose the last batches."
    )
    log_format: Literal["auto", "json", "text"] = _option(
        "auto", "json, text, or auto for text on a terminal and JSON elsewhere."
    )
    log_level: Literal["debug", "info", "warning", "error"] = _option(
        "info", "debug (adds every request), info, warning or error."
    )

    token: Tokens = _option((), "Admin tokens, with commas between. Prefer the variable.")
    ingest_token: Tokens = _option((), "Tokens that can only send samples.")
    read_token: Tokens = _option((), "Tokens that can only read.")
    allow_anonymous: bool = _option(False, "Need no token even when listening beyond loopback.")
    allowed_hosts: Names = _option((), "Host names that the server answers to, with commas.")
    allowed_origins: Names = _option((), "Other web origins whose pages may call the server.")
    tls_cert: Path | None = _option(None, "A PEM certificate chain; turns on HTTPS.")
    tls_key: Path | None = _option(None, "The certificate's PEM private key.")
    root_path: str = _option("", "The path prefix under which a reverse proxy offers the server.")

    keep_samples: Seconds = _option("7d", "How long samples and their trace are kept.")
    keep_samples_size: Size = _option("10GiB", "The most space for samples and their trace.")
    keep_events: Seconds = _option("1y", "How long events and the samples around alarms are kept.")
    keep_events_size: Size = _option("1GiB", "The most space for events and those samples.")
    alarm_margin: Count = _option(1000, "Samples kept before an alarm's onset and after the alarm.")
    idle_after: Seconds = _option("10m", "A stream unused for this long leaves memory.")
    silent_after: Seconds = _option("60s", "The shortest pause in a stream that raises a warning.")

    max_body: Size = _option("64MiB", "The largest request body or socket frame.")
    max_json_depth: Count = _option(16, "The deepest nesting in a JSON body.")
    max_channels: Count = _option(4096, "The most channels in a stream.")
    max_window: Count = _option(100_000, "The longest window.")
    max_stream_memory: Size = _option("2GiB", "The most memory that a stream's settings may imply.")
    max_loaded_memory: Size = _option("8GiB", "The most memory for all loaded streams together.")
    max_pending: Size = _option("256MiB", "The most bytes of bodies in progress at once.")
    max_streams: Count = _option(100_000, "The most streams.")
    max_subscribers: Count = _option(5000, "The most open alarm sockets.")
    client_timeout: Seconds = _option(
        "30s", "How long a client may stall while sending or reading."
    )

    streams: dict[str, Settings] = {}
    mqtt: Mqtt = None
    webhooks: Webhooks = ()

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

    @field_validator("token", "ingest_token", "read_token")
    @classmethod
    def _check_tokens(cls, tokens: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        for token in tokens:
            if not (text := token.get_secret_value()) or not all("!" <= c <= "~" for c in text):
                raise ValueError("a token must be printable ASCII without spaces, and not empty")
        return tokens

    @field_validator(*_RETENTION, mode="before")
    @classmethod
    def _require_unit(cls, given: Any) -> Any:
        """Someone who writes 30 means days or gigabytes, and would lose their history."""
        if isinstance(given, str) and not given.strip()[-1:].isalpha():
            raise ValueError(f"expected a unit, as in 30d or 10GiB, got {given!r}")
        return given

    @field_validator("root_path")
    @classmethod
    def _check_root_path(cls, path: str) -> str:
        path = path.strip("/")
        if not all(c.isascii() and (c.isalnum() or c in "/-_.~") for c in path):
            raise ValueError(f"expected a path such as /cusum, got {path!r}")
        return path and f"/{path}"

    @field_validator("streams")
    @classmethod
    def _check_stream_names(cls, streams: dict[str, Settings]) -> dict[str, Settings]:
        for name in streams:
            check_stream_name(name)
        return streams

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key needs tls_cert")
        if self.ray and not self.database:
            raise ValueError("ray needs database, since actors recover from PostgreSQL")
        if self.allow_anonymous and self.has_tokens:
            raise ValueError("allow_anonymous contradicts the tokens; drop one of the two")
        return self

    @property
    def has_tokens(self) -> bool:
        return bool(self.token or self.ingest_token or self.read_token)

    @property
    def decode_limits(self) -> DecodeLimits:
        return DecodeLimits(
            max_bytes=self.max_body,
            max_channels=self.max_channels,
            max_depth=self.max_json_depth,
            # A value takes at least two bytes of text, so this only binds denser formats.
            max_values=self.max_body // 2,
        )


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
    for name in options.keys() & _RETENTION:
        options[name] = str(options[name])
    for name in options.keys() & {"mqtt", "webhooks"}:
        options[name] = with_paths_from(path.parent, options[name])
    for name in ("data_dir", "tls_cert", "tls_key"):
        if isinstance(options.get(name), str):
            options[name] = path.parent / Path(options[name]).expanduser()
    return options
