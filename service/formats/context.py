"""The state of one pass over one file or body."""

from collections.abc import Collection
from dataclasses import dataclass, field

from service.formats.column_names import tidy_unit
from service.formats.errors import FormatError
from service.formats.options import DecodeLimits, ReadOptions


@dataclass(slots=True)
class DecodeContext:
    """The options and limits in force, and what has been assumed or left out so far."""

    options: ReadOptions
    limits: DecodeLimits
    # The encoding that a Content-Type header claims.
    charset: str | None = None
    notes: list[str] = field(default_factory=list)
    # A program that sends an envelope means the order that it sends.
    keeps_order: bool = False
    # Progress, from the decoders that do not read their file from start to end.
    share_read: float | None = None
    # A file may end in the middle of a write. A body that does is a sender's fault.
    is_file: bool = False
    # Whether the text's last line has no end, and then its number, once that has been reached.
    ends_mid_line: bool = False
    open_line: int | None = None
    # Whether the sender has said that these are separate readings.
    separately: bool = False
    # A feed's sender cannot mend a body, so its bad lines are skipped. These are their faults.
    skipped: list[FormatError] | None = None
    # Whether a topic has named their sensor already.
    has_sensor_name: bool = False
    # For joining such readings: in Hz and in nanoseconds, if the user gave them.
    sample_rate: float | None = None
    max_lateness: int | None = None
    # Whether `columns` names no column of a table, and so must name sensors within it.
    picks_sensors: bool = False
    # The start and the place of each record that was taken as missing, since it fails its check.
    damaged_records: set[tuple[int, int]] = field(default_factory=set)
    # The channels that may hold words; None if only the stream knows. See `formats.words`.
    worded: Collection[str] | None = ()
    # The units that the file states apart from the names, by channel.
    units: dict[str, str] = field(default_factory=dict)
    _rows: int = 0

    @property
    def keeps_words(self) -> bool:
        return self.worded is None or bool(self.worded)

    def note_unit(self, name: str, unit: object) -> None:
        if unit := tidy_unit(unit):
            self.units[name] = unit

    def refuse_line(self, fault: FormatError) -> None:
        if self.skipped is None:
            raise fault
        self.skipped.append(fault)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def admit(self, rows: int, channels: int) -> None:
        """Count rows against the limits, before they are built."""
        self._rows += rows
        self.limits.check_shape(self._rows, channels)
