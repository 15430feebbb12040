"""One small recording, to be saved in many ways and read back."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from service.formats import DecodeLimits, FormatError, ReadOptions, decode_body

NAMES = ("vib x", "Température °C", "pressure")
VALUES = np.round(np.random.default_rng(1).normal(size=(40, 3)) * [1, 1500, 20], 4)
MOMENTS = [datetime(2024, 3, 17, 23, 59, 50) + timedelta(seconds=n) for n in range(len(VALUES))]
TIMES = np.array(MOMENTS, "datetime64[ns]")


def table(delimiter=",", number=str, time=datetime.isoformat, header=("time", *NAMES)):
    """The recording as text. `time=None` leaves out its column, and `header=None` its row."""
    rows = [
        [*([time(moment)] if time else []), *map(number, values)]
        for moment, values in zip(MOMENTS, VALUES.tolist(), strict=True)
    ]
    return "".join(delimiter.join(row) + "\n" for row in ([header] if header else []) + rows)


def read(body, limits=None, **options):
    body = body.encode() if isinstance(body, str) else body
    return decode_body(body, None, ReadOptions(**options), limits and DecodeLimits(**limits))


def refusal(body, code, limits=None, **options):
    """The message with which a body is refused."""
    with pytest.raises(FormatError) as caught:
        read(body, limits, **options)
    assert caught.value.code == code, caught.value
    return str(caught.value)


def assert_is_the_recording(batch, names=NAMES, times=TIMES):
    assert batch.names == names
    np.testing.assert_array_equal(batch.values, VALUES)
    assert batch.values.flags.c_contiguous
    if times is None:
        assert batch.times is None
    else:
        np.testing.assert_array_equal(batch.times, times)
