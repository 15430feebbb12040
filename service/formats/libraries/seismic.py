"""The seismic formats other than miniSEED, read through ObsPy."""

from collections import Counter
from collections.abc import Iterator
from pathlib import PurePath
from typing import IO

from service.formats.context import DecodeContext
from service.formats.traces.archive import Waveform

_DAY = 86400 * 10**9


def read(code: str, file: IO[bytes], context: DecodeContext) -> Iterator[Waveform]:
    import obspy

    # Without a format, ObsPy tries each that it knows, and a pickle is one of them.
    traces = obspy.read(file, format=code, check_compression=False)
    at_once = Counter[int]()
    for trace in traces:
        start, name = trace.stats.starttime.ns, trace.id
        if not trace.stats.station:
            # A shot's traces are its channels. A file with one trace is one of several files.
            alone = len(traces) == 1 and isinstance(path := getattr(file, "name", None), str)
            name = PurePath(path).name if alone and path else str(at_once[start] + 1)
        at_once[start] += 1
        rate = float(f"{trace.stats.sampling_rate:.7g}")  # SAC keeps the period in single precision
        yield Waveform(name, rate, start, abs(start) > _DAY, trace.data)
