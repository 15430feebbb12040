"""Format 1 to format 2. Format 1 held the kernels' own arrays, with their padding and layout.

The sizes here are those of the release that wrote format 1, and never follow the kernels' own.
"""

import numpy as np

from detector_core.numerics.arrays import Floats
from detector_core.snapshot.fields import State

_GROUP = 8
_CHANNEL_FIELDS_RENAMED = {"careful": "settling", "owed": "backlog"}
_BANK_ROWS = ("snr", "memory", "odds", "retained", "trace", "along", "across")
_EPISODE_FIELDS = ("open", "length", "peak", "level", "level_at_peak", "fall", "surge", "resting")
_COORDINATES = {"power": 0.0, "surge": 0.0, "direction": 1.0}
_QUIET_FIELDS = (
    "excursion",
    *(f"{part}_{of}" for part in ("block", "waiting", "quiet") for of in ("count", "sum", "peak")),
)


def migrate(state: State) -> State:
    """The same detector's state in format 2."""
    clock, pipeline = state["clock"], state["pipeline"]
    return {
        "settings": state["settings"],
        "position": state["position"],
        "clock": clock | {"rhythm": {name: value[0] for name, value in clock["rhythm"].items()}},
        "width": state["width"],
        "channel_order": None,
        "lifecycle": pipeline and _lifecycle(pipeline, state["width"]),
    }


def _lifecycle(pipeline: State, width: int) -> State:
    monitor, rows = pipeline["monitor"], pipeline["warmup"]
    plan = {"needed": pipeline["needed"], "stride": pipeline["stride"]}
    return {
        "faults": pipeline["faults"],
        "warmup": None if rows is None else {"rows": rows, "times": None, "spacing": 1.0, **plan},
        "monitoring": monitor and _monitoring(monitor, width),
        "held_out": pipeline["held_out"],
    }


def _monitoring(monitor: State, width: int) -> State:
    model, conditioner, evidence = monitor["model"], monitor["conditioner"], monitor["calibration"]
    record = {name: value[0] for name, value in monitor["episode"].items()}
    ring, times, taken = monitor["recent"], monitor["recent_times"], int(record["taken"])
    slots = np.arange(max(taken - len(ring), 0), taken) % len(ring)
    followed = model["dimension"] if conditioner else 0
    if evidence:
        evidence["volatility_clustering"] = evidence.pop("unrest")
    return {
        "baseline": _learned(conditioner, width) if conditioner else {"basis": monitor["basis"]},
        "model": model,
        "evidence": evidence,
        "method": _method(monitor["method"], model),
        "statistic": {"value": record["statistic"], "rise": record["rise"], "age": record["age"]},
        "episode": {name: record[name] for name in _EPISODE_FIELDS},
        "quiet": {name: record[name] for name in _QUIET_FIELDS},
        "strong": {},
        "coordinates": {name: np.full(followed, start) for name, start in _COORDINATES.items()},
        "ledger": {"alarm": monitor["alarm"]},
        "spacing": 1.0,
        "shown": monitor["shown"],
        "recent": {"samples": ring[slots], "times": None if times is None else times[slots]},
    }


def _learned(conditioner: State, width: int) -> State:
    dimension = len(conditioner["patterns"])
    weights, past, past_variance = conditioner["predictors"][:, :, :width]
    gains, inverse_power = conditioner["gains"][:, :dimension]
    columns = conditioner["channels"].items()
    channels = {_CHANNEL_FIELDS_RENAMED.get(name, name): column for name, column in columns}
    predictor = {"weights": weights, "past": past, "past_variance": past_variance}
    matrix = np.hstack(conditioner["slabs"])[:, :dimension]
    stages = {
        "autoregression": {"channels": channels, **predictor, "release": conditioner["repay"]},
        "whitening": {"matrix": matrix, "patterns": conditioner["patterns"]},
        "gain": {"gains": gains, "inverse_power": inverse_power, "weights": np.ones(dimension)},
    }
    if len(terms := conditioner["band_terms"]):
        memory = conditioner["band_memory"][:, :width]
        stages["band"] = {"gain": terms[0], "decay": terms[1], "feedback": terms[2:].reshape(-1, 2)}
        stages["band"] |= {"past": memory[:-1], "uncertainty": memory[-1]}
    return {name: conditioner[name] for name in ("stride", "until_kept")} | {"stages": stages}


def _method(saved: State, model: State) -> State:
    if "recent" in saved:
        return _sliding_window(saved, model["dimension"], model["window"], model["hop"])
    if "bank" not in saved:
        return saved
    members, rest = np.split(saved["bank"], [len(_BANK_ROWS)])
    directions, scatter = np.split(rest, [model["dimension"]])
    named = dict(zip(_BANK_ROWS, members, strict=True))
    return named | {"directions": directions, "scatter": scatter}


def _sliding_window(saved: State, dimension: int, window: int, hop: int) -> State:
    """The state of Subspace-CUSUM and of the chart, from either of the kernel's two paths."""
    position, samples, covariance = int(saved["position"]), saved["recent"], saved["covariance"]
    state = {"position": saved["position"], "samples": samples}
    if hop > 1:
        state["directions"] = saved["directions"]
    lag, first = window + hop - 1, position - len(samples)
    if position <= lag or not len(covariance):
        return state
    if "directions" in saved:
        together = 1 if hop > window else min(_GROUP, 1 + max(dimension, 64) // (4 * hop))
        first += hop * together if len(samples) > lag else 0
        count, covariance = window + hop - hop * together, _from_panels(covariance, dimension)
    else:
        first, count = first + int(saved["anchor"]) + 1, window
    return state | {
        "scatter": covariance[np.tri(dimension, dtype=bool)],
        "scatter_span": np.array([first, first + count]),
        "scatter_wear": saved["wear"].reshape(()),
    }


def _from_panels(panels: Floats, dimension: int) -> Floats:
    """The lower half of a matrix that was kept as transposed panels of eight rows."""
    width = -(-dimension // _GROUP) * _GROUP
    matrix, start = np.zeros((width, width)), 0
    for stop in range(_GROUP, width + 1, _GROUP):
        matrix[stop - _GROUP : stop, :stop] = panels[start : start + stop].T
        start += stop
    return matrix[:dimension, :dimension]
