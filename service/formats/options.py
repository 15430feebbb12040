"""What a user may say about a file, and how much of one the service will take."""

import codecs
from dataclasses import dataclass
from typing import Any, Literal
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, field_validator

from service.formats.errors import FormatError
from service.wording import names_in, size

_DELIMITER_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "pipe": "|",
}
# Python counts these as text encodings, but no file is saved in one, and some take quadratic time.
_NOT_FILE_ENCODINGS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined"}


class ReadOptions(BaseModel):
    """Settles what a file leaves open. The same names are flags and query parameters."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    columns: tuple[str, ...] | None = Field(
        None, description="Read only these channels: names, patterns with *, or positions from 0."
    )
    exclude: tuple[str, ...] | None = Field(
        None, description="Leave out these columns: names, patterns with *, or positions from 0."
    )
    encoding: str | None = Field(None, description="Text encoding, such as cp1251 or shift_jis.")
    delimiter: str | None = Field(
        None, description="What parts the cells: one character, or tab or space."
    )
    decimal: Literal["point", "comma"] | None = Field(None, description="The decimal mark.")
    header: bool | None = Field(None, description="Whether a table's first row names its columns.")
    skip_lines: int = Field(0, ge=0, description="Lines to ignore at the top of a table.")
    missing: tuple[str, ...] | None = Field(
        None, description="More spellings of a missing value, such as -9999."
    )
    transpose: bool | None = Field(
        None, description="Whether each row is a channel and each column a sample."
    )
    channel_column: tuple[str, ...] | None = Field(
        None, description="The columns that say which sensor a row is from; none if none does."
    )
    time_column: str | None = Field(
        None, description="The column of times, by name or position; none if there is none."
    )
    time_format: str | None = Field(
        None, max_length=100, description="A strptime pattern for unusual times."
    )
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d", "excel"] | None = Field(
        None, description="The unit of times that are plain numbers."
    )
    time_zone: str | None = Field(
        None, description="Zone of times that state none, such as Europe/Berlin; UTC by default."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="How to read a date such as 01/02/2024."
    )
    resample: float | None = Field(
        None,
        ge=1e-6,
        le=1e6,
        description="Common rate in Hz for miniSEED channels; by default their lowest.",
    )

    @field_validator("columns", "exclude", "missing", "channel_column", mode="before")
    @classmethod
    def _split_at_commas(cls, given: Any) -> Any:
        parts = [given] if isinstance(given, str) else given
        if not isinstance(parts, list | tuple):
            return given
        return tuple(name for part in parts for name in names_in(str(part))) or None

    @field_validator("decimal", mode="before")
    @classmethod
    def _name_the_mark(cls, given: Any) -> Any:
        return {".": "point", ",": "comma"}.get(given, given) if isinstance(given, str) else given

    @field_validator("delimiter")
    @classmethod
    def _check_delimiter(cls, given: str | None) -> str | None:
        if given is None:
            return None
        delimiter = _DELIMITER_NAMES.get(given, given)
        if len(delimiter) != 1 or delimiter.isalnum() or delimiter in '"\r\n\0.+-':
            raise ValueError(f"expected one punctuation character, tab or space, got {given!r}")
        return delimiter

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, given: str | None) -> str | None:
        if given is None:
            return None
        name = text_encoding(given)
        if name is None:
            raise ValueError(f"expected an encoding such as utf-8 or cp1252, got {given!r}")
        return name

    @field_validator("time_zone")
    @classmethod
    def check_time_zone(cls, given: str | None) -> str | None:
        try:
            if given is not None:
                ZoneInfo(given)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"expected a time zone such as Europe/Berlin, got {given!r}") from None
        return given


def text_encoding(label: str) -> str | None:
    """Python's name for an encoding that text files are saved in, or None if it is not one."""
    try:
        name = codecs.lookup(label).name
        "a".encode(name)
    except (LookupError, ValueError):
        return None
    return None if name in _NOT_FILE_ENCODINGS else name


@dataclass(frozen=True, slots=True)
class DecodeLimits:
    """Bounds on one body. `max_bytes` also bounds what a gzipped one may expand to."""

    max_bytes: int = 256 * 2**20
    max_channels: int = 4096
    max_depth: int = 16
    max_values: int = 2**25

    def check_bytes(self, count: int, what: str = "the body is") -> None:
        if count > self.max_bytes:
            raise FormatError(
                "too_large", f"{what} more than {size(self.max_bytes)}; send it in smaller batches"
            )

    def check_shape(self, rows: int, channels: int) -> None:
        if channels > self.max_channels:
            raise FormatError(
                "too_large", f"expected at most {self.max_channels} channels, got {channels}"
            )
        self.check_values(rows * max(channels, 1))

    def check_values(self, count: int) -> None:
        if count > self.max_values:
            raise FormatError(
                "too_large",
                f"expected at most {self.max_values} values in one batch, got {count} or more; "
                "send smaller batches",
            )
