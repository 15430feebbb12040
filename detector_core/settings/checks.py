"""Whether the settings fit each other, and a number of channels."""

import math
from zoneinfo import ZoneInfo

from detector_core.inputs.per_channel import check_condition, check_per_channel, resolved
from detector_core.inputs.sensors import check_sensors
from detector_core.inputs.signature import LONGEST_DELAY, columns_of, shared_band, time_scale
from detector_core.methods.table import METHODS
from detector_core.settings.durations import SECONDS, parse_duration
from detector_core.settings.fields import MOST_CHANNELS, Fields

_FINEST_BAND = 1e-7  # of the sample rate; below it, rounding makes the filter unstable


def check_together(settings: Fields) -> None:
    """Raise ValueError if any settings contradict each other."""
    _check_baseline(settings)
    _check_method(settings)
    _check_cycles(settings)
    _check_speed(settings)
    _check_watchers(settings)
    for name, duration in (("max_lateness", settings.max_lateness), ("settle", settings.settle)):
        if duration is not None and parse_duration(duration) > SECONDS["y"]:
            raise ValueError(f"expected a {name} of at most 1y, got {duration!r:.60}")
    if settings.settle is not None and settings.active_when is None:
        raise ValueError("settle counts from each start, so it needs active_when")
    if isinstance(names := settings.channels, tuple) and len(set(names)) < len(names):
        raise ValueError("channels holds a name twice; give each channel its own name")
    if settings.channel_count is not None:
        check_width(settings, settings.channel_count)


def check_width(settings: Fields, channels: int) -> None:
    """Raise ValueError unless the settings fit this many channels."""
    vectors = [("known_subspace", vector) for vector in settings.known_subspace or ()]
    if settings.direction is not None:
        vectors.append(("direction", settings.direction))
    for name, vector in vectors:
        if len(vector) != channels:
            raise ValueError(f"{name} needs {channels} numbers a vector, got {len(vector)}")
        if not any(vector):
            raise ValueError(f"{name} holds a vector of zeros, which points nowhere")
    if settings.names_channels and channels > MOST_CHANNELS:  # before a name is made for each
        raise ValueError(f"expected at most {MOST_CHANNELS} channels, got {channels}")
    if settings.unwatched:
        _check_unwatched(settings, channels)
    if settings.per_channel:
        check_per_channel(settings.per_channel, settings.names_of(channels), settings.unwatched)
    if settings.sensors or settings.watcher_count:
        _check_sensors_and_patterns(settings, channels)
    free = channels - len(settings.known_subspace or ())
    if settings.rank > free:
        raise ValueError(
            f"rank {settings.rank} needs as many channels outside known_subspace, but there are "
            f"{max(free, 0)}; lower rank or shorten known_subspace"
        )
    if settings.known_subspace is None:
        return
    if not _independent(settings.known_subspace):
        raise ValueError("a vector of known_subspace is a blend of the others; drop it")
    if settings.direction and not _independent((*settings.known_subspace, settings.direction)):
        raise ValueError("direction lies inside known_subspace, which is projected out")


def _check_unwatched(settings: Fields, channels: int) -> None:
    names, context = settings.names_of(channels), settings.context or ()
    for name in settings.unwatched:
        if name not in names:
            setting = "context" if name in context else "active_when"
            setting = "speed" if name == settings.speed else setting
            raise ValueError(f"{setting} names {name!r:.60}, which is not among the channels")
    if len(set(context)) < len(context):
        raise ValueError("context holds a name twice; give each once")
    columns = settings.unwatched_columns(channels)
    if settings.direction and any(settings.direction[c] for c in columns):
        raise ValueError("direction must be 0 on context channels, which are not watched")
    if len(settings.unwatched) == channels:
        own = "active_when" if settings.active_when else "speed"
        setting = "context" if len(context) == channels else f"with any context, {own}"
        raise ValueError(f"{setting} names every channel, which leaves none to watch")
    if gate := settings.active_when:
        check_condition(gate, resolved(settings.per_channel, [gate["channel"]])[0])


def _check_sensors_and_patterns(settings: Fields, channels: int) -> None:
    names = settings.names_of(channels)
    check_sensors(settings.sensors or {}, set(names))
    sensors = settings.sensors_among(channels)
    if settings.min_sensors > len(sensors):
        raise ValueError(
            f"min_sensors is {settings.min_sensors}, but the channels make up only {len(sensors)}; "
            "lower it, or group the channels otherwise with sensors"
        )
    for name, signature in (settings.patterns or {}).items():
        columns = set(columns_of(signature, names).values())
        reached = sum(not columns.isdisjoint(sensor.columns) for sensor in sensors)
        if reached < settings.min_sensors:
            raise ValueError(
                f"pattern {name!r:.60} lies on {reached} of this stream's sensors, and an "
                f"alarm needs {settings.min_sensors}; it was remembered on channels such as "
                f"{signature['channels'][0]!r:.60}"
            )


def _check_watchers(settings: Fields) -> None:
    if settings.min_sensors > 1 and settings.by_frequency:
        raise ValueError(
            f"method {settings.method!r} blends the sensors at each frequency, and min_sensors "
            "must keep them apart; drop min_sensors, or use method 'subspace'"
        )
    if settings.min_sensors > 1 and settings.known_subspace:
        raise ValueError(
            "known_subspace blends the sensors, which min_sensors must keep apart; drop one"
        )
    for name, signature in (settings.patterns or {}).items():
        low, high = shared_band(signature, settings.sample_rate, settings.band)
        if low >= high:
            raise ValueError(
                f"pattern {name!r:.60} lies outside the frequencies that are watched, "
                f"since its band is {signature['band']} cycles a sample; change band, or "
                "remember it again"
            )
        if max(signature["delays"]) * time_scale(signature, settings.sample_rate) > LONGEST_DELAY:
            raise ValueError(
                f"pattern {name!r:.60} has delays over {LONGEST_DELAY} samples at this rate"
            )


def _check_speed(settings: Fields) -> None:
    if settings.fault_orders and not settings.speed:
        raise ValueError("fault_orders are multiples of the shaft's rate, so they need speed")
    if settings.speed and not settings.sample_rate:
        raise ValueError("speed is in rpm, so it needs sample_rate")
    for name in ("noise_power", "band", "known_subspace", "threshold") if settings.speed else ():
        if getattr(settings, name):
            raise ValueError(f"speed learns every order by itself, so it takes no {name}; drop one")


def _check_cycles(settings: Fields) -> None:
    if settings.cycle_zone is not None:
        if settings.cycles is None:
            raise ValueError("cycle_zone needs cycles; give them, or drop it")
        try:
            ZoneInfo(settings.cycle_zone)
        except (LookupError, ValueError, OSError):
            raise ValueError(
                f"expected a cycle_zone such as 'Europe/Berlin', got {settings.cycle_zone!r:.60}"
            ) from None
    for cycle in settings.cycles or ():
        seconds = parse_duration(cycle)
        samples = seconds * (settings.sample_rate or math.inf)
        if not SECONDS["ms"] <= seconds <= 100 * SECONDS["y"] or samples < 2:
            raise ValueError(
                f"expected cycles of two samples or more, from 1ms to 100y; got {cycle!r:.60}"
            )
        if settings.sample_rate and settings.warmup and settings.warmup < 2 * samples:
            raise ValueError(
                f"the warmup must hold the cycle {cycle!r} at least twice, which takes "
                f"{math.ceil(2 * samples)} samples; got {settings.warmup}"
            )


def _check_baseline(settings: Fields) -> None:
    if settings.noise_power is not None:
        learning = {
            "warmup": settings.warmup is not None,
            "band": settings.band is not None,
            "context": settings.context is not None,
            "cycles": settings.cycles is not None,
            "wraps_at": any("wraps_at" in own for own in (settings.per_channel or {}).values()),
            "after_alarm='relearn'": settings.after_alarm == "relearn",
        }
        for name, given in learning.items():
            if given:
                raise ValueError(
                    f"{name} needs a learned baseline, which noise_power turns off; "
                    "drop one of the two"
                )
    if settings.band is not None:
        _check_band(*settings.band, settings.sample_rate)


def _check_band(low: float, high: float, sample_rate: float | None) -> None:
    if sample_rate is None:
        raise ValueError("band is in Hz, so it needs sample_rate")
    if not low < high < sample_rate / 2:
        raise ValueError(
            f"band must be [low, high] with low < high < {sample_rate / 2:g} Hz "
            f"(half the sample_rate), got {[low, high]}"
        )
    if min(low, high - low) < _FINEST_BAND * sample_rate:
        raise ValueError(
            f"the low edge and the width of band must be at least "
            f"{_FINEST_BAND * sample_rate:g} Hz at this sample_rate; widen it, or resample"
        )


def _check_method(settings: Fields) -> None:
    row = METHODS[settings.method]
    for name, field in type(settings).model_fields.items():
        given = getattr(settings, name) != field.default
        if name in row.needs and not given:
            raise ValueError(
                f"method {settings.method!r} needs {name}; give it, or use method 'subspace'"
            )
        if given and name not in row.takes:
            for other in (method for method in METHODS if name in METHODS[method].takes):
                raise ValueError(
                    f"method {settings.method!r} takes no {name}; drop it, or use method {other!r}"
                )
    if settings.window is not None and settings.window < settings.rank:
        raise ValueError(
            f"window must be at least the rank, {settings.rank}; got {settings.window}"
        )
    if settings.drift is not None and settings.drift <= settings.rank:
        raise ValueError(
            f"drift must exceed {settings.rank}, the mean score of noise, or the statistic climbs "
            f"with no change; got {settings.drift:g}"
        )


def _independent(vectors: tuple[tuple[float, ...], ...]) -> bool:
    import numpy as np  # here, so that the command starts without it

    matrix = np.array(vectors, float)
    for axis in (1, 0):  # channels may differ in units by any factor
        largest = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(largest > 0, largest, 1.0)
    return int(np.linalg.matrix_rank(matrix, rtol=1e-10)) == len(matrix)
