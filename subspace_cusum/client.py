"""A server's routes as methods."""

import os
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from types import EllipsisType
from typing import IO, Any, Literal, Self, TypeAlias, cast

import numpy as np
import orjson
from numpy.typing import NDArray

from subspace_cusum.connection import Address, Connection, stream_path
from subspace_cusum.errors import ClientError
from subspace_cusum.producer import Producer
from subspace_cusum.replies import AuditEntry, Backtest, Event, Reviewed, Sent, Silence, Verdict
from subspace_cusum.rows import Rows
from subspace_cusum.subscription import follow

DEFAULT_URL = "http://127.0.0.1:8000"
# A time, in UTC unless it has a zone; or how long ago, as "-7d".
Moment: TypeAlias = str | date | np.datetime64
Place: TypeAlias = Moment | int  # an integer is a sample's position
Destination: TypeAlias = str | os.PathLike[str] | IO[bytes]
FileFormat: TypeAlias = Literal["csv", "json", "npy"]


@dataclass(frozen=True)
class Samples:
    """Stored samples, a row each. `index` jumps where retention has removed some."""

    values: NDArray[np.float64]
    channels: list[str]
    index: NDArray[np.int64]
    times: NDArray[np.datetime64]
    expected: NDArray[np.float64] | None = None  # these two only if asked for
    spread: NDArray[np.float64] | None = None


class Client:
    """Talks to one server, and repeats each call until it is answered.

    The address and the token default to SUBSPACE_CUSUM_URL and SUBSPACE_CUSUM_TOKEN. A server that
    has answered once is waited for without end, unless `retry_for` gives the most seconds.
    Refusals raise `RefusedError`, and other failures `ClientError`.
    """

    def __init__(
        self, url: str | None = None, token: str | None = None, *, retry_for: float | None = None
    ) -> None:
        url = url or os.environ.get("SUBSPACE_CUSUM_URL") or DEFAULT_URL
        self._connection = Connection(Address(url, token), retry_for)
        self._producers: dict[str, Producer] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the connections."""
        self._connection.http.close()

    def create(self, stream: str, /, **settings: Any) -> dict[str, Any]:
        """Create the stream, or check that it has these settings. Returns its description."""
        self._producer(stream).forget_position()
        return self._send_json("PUT", stream_path(stream), settings)

    def describe(self, stream: str) -> dict[str, Any]:
        """Its state, settings, design, channels and false alarms so far."""
        return self._connection.request("GET", stream_path(stream))

    def streams(
        self,
        *,
        search: str | None = None,
        state: str | None = None,
        labels: Mapping[str, str] | None = None,
        sort: str | None = None,
    ) -> Iterator[dict[str, Any]]:
        """A summary of each stream, in order of name; or worst first, for "-deviation"."""
        label = [f"{name}={value}" for name, value in (labels or {}).items()] or None
        query = {"search": search, "state": state, "label": label, "sort": sort}
        return self._pages("/streams", "streams", "after", query)

    def retune(self, stream: str, /, **changes: Any) -> dict[str, Any]:
        """Change settings; None puts one back to its default."""
        return self._send_json("PATCH", stream_path(stream), changes)

    def rearm(self, stream: str) -> dict[str, Any]:
        """Put the statistic to zero, and clear an open alarm."""
        return self._connection.request("POST", f"{stream_path(stream)}/rearm")

    def relearn(self, stream: str) -> dict[str, Any]:
        """Learn a new baseline from the samples that follow."""
        return self._connection.request("POST", f"{stream_path(stream)}/relearn")

    def train(
        self,
        stream: str,
        samples: Any = None,
        times: Any = None,
        *,
        channels: Sequence[str] | None = None,
        start: Place | None = None,
        stop: Place | None = None,
        exclude: Iterable[tuple[Place, Place]] = (),
        keep_real: bool = False,
        source_history: bool = False,
    ) -> dict[str, Any]:
        """Put a baseline in force from these samples, given as to `send`, or from the stored ones.

        `exclude` has periods (start, stop) to leave out. So are alarms that were judged real.
        With `source_history`, the server reads the samples from the stream's OPC UA server.
        """
        path, periods = f"{stream_path(stream)}/train", [list(map(_text, each)) for each in exclude]
        asked: dict[str, Any] = {"from": _text(start), "to": _text(stop), "keep_real": keep_real}
        if source_history:
            asked["source_history"] = True
        if samples is None:
            return self._send_json("POST", path, asked | {"exclude": periods}, timeout=None)
        query = asked | {"without": [f"{first}/{last}" for first, last in periods]}
        body = Rows.of(samples, times, channels).body()
        return self._connection.request("POST", path, content=body, params=query, timeout=None)

    def baselines(self, stream: str) -> list[dict[str, Any]]:
        """The last few, oldest first."""
        return list(
            self._connection.request("GET", f"{stream_path(stream)}/baselines")["baselines"]
        )

    def activate(self, stream: str, baseline: int) -> dict[str, Any]:
        """Put the baseline of this number back in force."""
        path = f"{stream_path(stream)}/baselines/{baseline:d}/activate"
        return self._connection.request("POST", path)

    def delete(self, stream: str) -> None:
        """Remove the stream with its samples and events."""
        self._producer(stream).forget_position()
        self._connection.request("DELETE", stream_path(stream))

    def send(
        self,
        stream: str,
        samples: Any,
        times: Any = None,
        *,
        channels: Sequence[str] | None = None,
        offset: int | None = None,
    ) -> Sent:
        """Store one sample (k,), a batch (n, k) or a DataFrame, once each, with NaN for missing.

        They go after what the stream holds. Given the first one's position as `offset`, those
        that it holds already are skipped, so a program can start its input again after a crash.
        """
        if offset is not None and offset < 0:
            raise ClientError(f"expected an offset of 0 or more, got {offset}")
        return self._producer(stream).send(Rows.of(samples, times, channels), offset)

    def send_readings(self, stream: str, readings: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
        """Separate readings, each with `channel`, `time` and `value`. Repeats are harmless."""
        return self._send_json("POST", f"{stream_path(stream)}/readings", list(readings))

    def watch(
        self, stream: str | None = None, *, since: int | None = None, types: str = "alarm,clear"
    ) -> Generator[Event, None, None]:
        """Each event after the id `since`, or from this call on: once, in order, for ever."""
        if since is None:
            query = {"before": 0, "stream": stream}
            since = self._connection.request("GET", "/alarms", params=query)["last_id"]
        return follow(self._connection, stream, since, types)

    def events(
        self,
        stream: str | None = None,
        *,
        types: str = "alarm,clear",
        start: Moment | None = None,
        stop: Moment | None = None,
        verdict: Verdict | Literal["none"] | None = None,
        acknowledged: bool | None = None,
        newest_first: bool = False,
    ) -> Iterator[Event]:
        """Those that are stored. `types` is any of alarm, clear, ready and warning; or all."""
        query = _filters(stream, types, start, stop, verdict, acknowledged)
        query["order"] = "newest" if newest_first else None
        return self._pages("/alarms", "events", "before" if newest_first else "since", query)

    def audit(
        self,
        stream: str | None = None,
        *,
        user: str | None = None,
        action: str | None = None,
        start: Moment | None = None,
        stop: Moment | None = None,
    ) -> Iterator[AuditEntry]:
        """Who changed what, newest first."""
        query = {"stream": stream, "user": user, "from": _text(start), "to": _text(stop)}
        return self._pages("/audit", "entries", "before", query | {"action": action})

    def event(self, event_id: int) -> Event:
        """One stored event."""
        return cast("Event", self._connection.request("GET", f"/alarms/{event_id:d}"))

    def review(
        self,
        alarm: int,
        *,
        acknowledged: bool | EllipsisType = ...,
        verdict: Verdict | EllipsisType | None = ...,
        note: str | EllipsisType | None = ...,
        remember: str | EllipsisType = ...,
    ) -> Reviewed:
        """Change what is given. The verdict "normal" teaches the stream, and None undoes that."""
        fields = {
            "acknowledged": acknowledged,
            "verdict": verdict,
            "note": note,
            "remember": remember,
        }
        given = {name: value for name, value in fields.items() if value is not ...}
        return cast("Reviewed", self._send_json("PATCH", f"/alarms/{alarm:d}", given))

    def silence(
        self,
        streams: str | Sequence[str],
        duration: str | float | timedelta,
        *,
        start: Moment | None = None,
        reason: str | None = None,
    ) -> Silence:
        """For a duration such as "2h", or seconds. In the names, * stands for any text."""
        asked = {
            "streams": [streams] if isinstance(streams, str) else list(streams),
            "duration": duration.total_seconds() if isinstance(duration, timedelta) else duration,
            "start": _text(start),
            "reason": reason,
        }
        return cast("Silence", self._send_json("POST", "/silences", asked, once=True))

    def silences(self) -> list[Silence]:
        """Those that are in force or still to come."""
        return list(self._connection.request("GET", "/silences")["silences"])

    def end_silence(self, silence_id: int) -> None:
        """An alarm that it has held back, and that is still open, is then sent."""
        self._connection.request("DELETE", f"/silences/{silence_id:d}")

    def backtest(
        self,
        stream: str,
        /,
        *,
        start: Place | None = None,
        stop: Place | None = None,
        baseline: int | Literal["in_force"] | None = None,
        **changes: Any,
    ) -> Backtest:
        """What a detector with these changes finds in the stored samples. Nothing changes.

        It warms up on their start, unless it is given one of the stream's baselines.
        """
        asked: dict[str, Any] = {"settings": changes, "from": _text(start), "to": _text(stop)}
        asked |= {} if baseline is None else {"baseline": baseline}
        path = f"{stream_path(stream)}/backtest"
        return cast("Backtest", self._send_json("POST", path, asked, timeout=None))

    def samples(
        self,
        stream: str,
        start: Place | None = None,
        stop: Place | None = None,
        *,
        expected: bool = False,
    ) -> Samples:
        """The stored samples of a span, in memory. `export` takes spans of any length."""
        span = {"from": _text(start), "to": _text(stop), "expected": expected or None}
        return _as_samples(
            self._connection.request("GET", f"{stream_path(stream)}/samples", params=span)
        )

    def position(self, stream: str, time: Moment) -> int:
        """Of the first stored sample at or after this time."""
        path, query = f"{stream_path(stream)}/position", {"time": _text(time)}
        return int(self._connection.request("GET", path, params=query)["index"])

    def episode(self, alarm: int) -> Samples:
        """The stored samples of an alarm's whole episode, with a margin on either side."""
        path = f"/alarms/{alarm:d}/samples"
        return _as_samples(self._connection.request("GET", path, params={"whole": True}))

    def export(
        self,
        stream: str,
        file: Destination,
        start: Place | None = None,
        stop: Place | None = None,
        *,
        format: FileFormat | None = None,
        expected: bool = False,
    ) -> None:
        """Write a span's samples. By default the file's name gives the format, or it is CSV."""
        query = {"from": _text(start), "to": _text(stop), "format": format or _format_of(file)}
        self._download(
            f"{stream_path(stream)}/samples", query | {"expected": expected or None}, file
        )

    def export_episode(
        self,
        alarm: int,
        file: Destination,
        *,
        format: FileFormat | None = None,
        expected: bool = False,
    ) -> None:
        """The same for the samples of `episode`."""
        self._download(
            f"/alarms/{alarm:d}/samples",
            {"whole": True, "format": format or _format_of(file), "expected": expected or None},
            file,
        )

    def export_events(
        self,
        file: Destination,
        stream: str | None = None,
        *,
        types: str = "alarm,clear",
        start: Moment | None = None,
        stop: Moment | None = None,
        verdict: Verdict | Literal["none"] | None = None,
        acknowledged: bool | None = None,
    ) -> None:
        """Write `events` as CSV that is safe to open in a spreadsheet."""
        query = _filters(stream, types, start, stop, verdict, acknowledged)
        self._download("/alarms", query | {"format": "csv"}, file)

    def report(
        self,
        file: Destination,
        *,
        start: Moment | None = None,
        stop: Moment | None = None,
        labels: Mapping[str, str] | Sequence[str] = (),
    ) -> None:
        """Write an HTML page on the streams with these labels; by default, on the last 30 days."""
        label = [f"{k}={v}" for k, v in labels.items()] if isinstance(labels, Mapping) else labels
        self._download("/report", {"from": _text(start), "to": _text(stop), "label": label}, file)

    def _producer(self, stream: str) -> Producer:
        return self._producers.get(stream) or self._producers.setdefault(
            stream, Producer(self._connection, stream)
        )

    def _send_json(
        self, method: str, path: str, content: object, **arguments: Any
    ) -> dict[str, Any]:
        try:
            body = orjson.dumps(content, _plain, orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NAIVE_UTC)
        except TypeError as error:
            raise ClientError(f"expected values that JSON can hold: {error}") from None
        headers = {"Content-Type": "application/json"}
        return self._connection.request(method, path, content=body, headers=headers, **arguments)

    def _pages(self, path: str, items: str, cursor: str, query: dict[str, Any]) -> Iterator[Any]:
        page: dict[str, Any] = {"next": None}
        while True:
            page = self._connection.request(
                "GET", path, params=query | {cursor: page["next"], "limit": 1000}
            )
            yield from page[items]
            if page["next"] is None:
                return

    def _download(self, path: str, query: dict[str, Any], file: Destination) -> None:
        """A file of that name is replaced only by a whole download."""
        with self._connection.download(path, params=query) as pieces:
            if not isinstance(file, str | os.PathLike):
                file.writelines(pieces)
                return
            target = Path(file).resolve()
            is_device = target.exists() and not target.is_file()
            draft = target if is_device else target.with_name(f".{target.name}.{os.getpid()}")
            try:
                with draft.open("wb") as written:
                    written.writelines(pieces)
                draft.replace(target)
            finally:
                if not is_device:
                    draft.unlink(missing_ok=True)


def _plain(value: Any) -> Any:
    return value.isoformat() if isinstance(value, date) else value.tolist()


def _text(place: Place | None) -> str | None:
    return None if place is None else place.isoformat() if isinstance(place, date) else str(place)


def _filters(
    stream: str | None,
    types: str,
    start: Moment | None,
    stop: Moment | None,
    verdict: str | None,
    acknowledged: bool | None,
) -> dict[str, Any]:
    span = {"from": _text(start), "to": _text(stop)}
    said = {"verdict": verdict, "acknowledged": acknowledged}
    return {"stream": stream, "types": types.replace(" ", ""), **said, **span}


def _format_of(file: Destination) -> str:
    suffix = Path(file).suffix.lower()[1:] if isinstance(file, str | os.PathLike) else ""
    return suffix if suffix in ("json", "npy") else "csv"


def _as_samples(reply: dict[str, Any]) -> Samples:
    shape = len(reply["index"]), len(reply["channels"])
    times = np.array([time.removesuffix("Z") for time in reply["time"]], "datetime64[ns]")
    held = (reply[name] for name in ("samples", "expected", "spread") if name in reply)
    values, *band = (np.array(rows, float).reshape(shape) for rows in held)
    return Samples(values, reply["channels"], np.array(reply["index"], np.int64), times, *band)
