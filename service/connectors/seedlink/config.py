"""A [[seedlink]] table of the configuration file."""

import re
from importlib.util import find_spec
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)

from detector_core.settings import Settings
from service.connectors.tables import Table, as_list, is_host_and_port, split_url
from service.formats import ReadOptions
from service.options import Seconds
from service.secret import Secret
from service.streams.names import check_stream_name

# A station sends a record once it is full, which at 20 Hz takes up to half a minute.
_LATENESS = "60s"
_STATION = re.compile(r"([A-Z0-9*?]{1,8})[_.]([A-Z0-9*?-]{1,8})(?::([!-~ ]{1,200}))?")
_SELECTORS = r"^[!-~ ]{0,200}$"


class SeedLinkConfig(Table):
    url: Secret
    stream: str
    stations: Annotated[tuple[str, ...], BeforeValidator(as_list), Field(min_length=1)]
    select: Annotated[str, Field(pattern=_SELECTORS)] = ""
    protocol: Annotated[Literal["3", "4"], BeforeValidator(str)] | None = None
    timeout: Seconds = 600.0
    settings: Settings = Settings()
    read: ReadOptions = Field(default_factory=ReadOptions)

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        if not is_host_and_port(split_url(url, "seedlink", "seedlinks")):
            raise ValueError("expected only a host and port")
        return url

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        check_stream_name(self.stream)
        for station in self.stations:
            if not _STATION.fullmatch(station):
                raise ValueError(
                    f"expected a station such as 'GE_WLF' or 'GE_WLF:BH?', got {station!r:.60}"
                )
        if find_spec("seedlink_client") is None:
            raise ValueError(
                "SeedLink needs the seedlink extra; add it with: pip install seedlink-client"
            )
        return self

    @property
    def selectors(self) -> dict[str, list[str]]:
        """By station, as NET_STA."""
        chosen: dict[str, list[str]] = {}
        for found in filter(None, map(_STATION.fullmatch, self.stations)):
            chosen.setdefault(f"{found[1]}_{found[2]}", []).extend(
                (found[3] or self.select).split()
            )
        return chosen

    @property
    def stream_settings(self) -> Settings:
        return self.settings.changed(max_lateness=self.settings.max_lateness or _LATENESS)
