"""Format 2 to format 3, in which the watcher of residuals has taken the slow watch's place.

Drift keeps the limits that the warm-up gave it. The memory begins empty, and raises no alarm until
it has seen half as many samples as the warm-up had.
"""

import numpy as np

from detector_core.snapshot.fields import State

_LENGTHS, _ROOM, _BLOCKS = np.array([2, 8, 32, 128]), 256, 16


def migrate(state: State) -> State:
    """The same detector's state in format 3."""
    for lifecycle in (state["lifecycle"], state.get("successor")):
        if lifecycle and lifecycle["monitoring"]:
            _monitoring(lifecycle["monitoring"], state["settings"])
    return state


def _monitoring(saved: State, settings: State) -> None:
    direction, stages = saved.pop("coordinates")["direction"], saved["baseline"].get("stages")
    saved["directions"] = np.zeros((11, len(direction)))
    saved["directions"][0], saved["directions"][1], saved["deviation"] = direction, 1.0, 0.0
    none: State = {"coincidence": None, "beams": [], "spectral": None}
    watchers = saved["watchers"] = (saved.get("watchers") or none) | {"residuals": None}
    for name in ("fading", "caution", "near") if watchers["coincidence"] else ():
        del watchers["coincidence"]["clock"][name]
    for _, beam in watchers["beams"]:
        beam["past"] = np.tile(beam["past"], 2)
    for bins in watchers["spectral"]["resolutions"] if watchers["spectral"] else ():
        bins["span"], bins["pace"] = bins.pop("watched"), bins["pace"][:1]
        del bins["cells"]["peak"], bins["bands"]["caution"], bins["bands"]["most_caution"]
        for name in ("matrices", "previous", "directions"):
            bins[name] = bins[name][..., 0] + 1j * bins[name][..., 1]
    if evidence := saved["evidence"]:
        evidence["count"] = max(sum(evidence.pop("counts")), 1)
        evidence["total"], peaks = sum(evidence.pop("sums")), [*evidence.pop("peaks"), 0, 0, 0, 0]
        evidence["highest"] = [max(peak, 1e-9) for peak in sorted(peaks, reverse=True)[:4]]
        del evidence["slot_length"]
    if finding := saved["ledger"].get("finding"):
        shares = finding["description"]["shares"]
        carriers = np.flatnonzero(shares > shares.max() / 8).tolist()
        saved["ledger"] |= {"origin": carriers, "involved": carriers}
    if stages:
        if not settings.get("known_subspace"):
            watchers["residuals"] = _residuals(stages, saved, settings.get("min_sensors", 1) - 1)
        _stages(stages)


def _stages(stages: State) -> None:
    predictor, gain, whitening = stages["autoregression"], stages["gain"], stages["whitening"]
    parts = [predictor.pop(name).T for name in ("weights", "past", "past_variance")]
    channels, width = predictor["channels"], len(parts[0])
    predictor["predictors"] = np.ascontiguousarray(parts)
    spread = np.sqrt(channels["variance"]) / np.maximum(channels["inverse_scale"], 1e-290)
    channels["range"] = np.full(width, 5.0)
    channels["magnitude"] = np.abs(channels["centre"]) + 5 * spread
    weights = gain.pop("weights")  # which move from the gain into the whitening
    gain["gains"] = np.stack([gain["gains"], gain.pop("inverse_power") / weights**2])
    whitening["matrix"] = whitening["matrix"] * weights
    whitening["patterns"] /= weights[:, None]
    if regimes := stages.get("accepted"):
        sizes = np.linalg.norm(regimes["axes"] * weights, axis=1)
        regimes["axes"] *= weights / sizes[:, None]
        regimes["powers"] *= sizes**2
    if band := stages.get("band"):
        terms = np.r_[band["gain"], band["decay"], band["feedback"].ravel()]
        stages["band"] = {"terms": terms, "memory": np.vstack([band["past"], band["uncertainty"]])}
    if notches := stages.get("notches"):
        notches["memory"] = notches.pop("memory").reshape(-1, 2, width)
        notches["outage"] = np.zeros((1, width))
    if level := stages.get("expected_level"):
        ends = [curve[-1] - curve[0] for curve in level["curves"][: len(level["columns"])]]
        level |= {"terms": np.zeros((0, 5), np.int64), "weights": np.zeros((0, width))}
        level |= {"hull": np.zeros((0, 0)), "lags": np.zeros((4, width))}
        level |= {"words": np.full(len(ends), np.nan), "transients": np.zeros((3, width))}
        level["slopes"] = np.reshape(ends, (-1, width))
    if noise := stages.get("expected_noise"):
        curves, scales = [np.hstack([one, 0 * one]) for one in noise["curves"]], np.c_[[1, 0, 0]]
        moves = np.zeros((2, width))
        stages["expected_noise"] = {"curves": curves, "scales": scales / spread, "moves": moves}


def _residuals(stages: State, monitoring: State, spared: int) -> State:
    """Format 1 had no slow watch, and so has no views."""
    predictor, length = stages["autoregression"], monitoring["evidence"]["fitted"]
    channels, examples = predictor["channels"], len(monitoring.get("accepted", ()))
    width, scales = len(channels["centre"]), 3 * (not spared)
    features, allowances = np.zeros((4, 5, 2 * width)), np.zeros((examples, 2, 3, width))
    views: State = {"limit": np.full((3, width), np.inf), "seen": length, "highest": 1.0}
    views |= {"areas": (0.0, 100.0, 100.0), "is_noise": np.c_[[0, 0, 1]]}
    features[:, 1], features[-1, 0], maker = 1.0, 1.0, np.zeros((0, width))
    if slow := stages.pop("slow_watch", None):
        old, age = slow["views"], slow["clock"]["taken"] / length
        features[-1, 0, width:] = _usual_step(predictor, old["usual_power"], "band" in stages)
        with np.errstate(all="ignore"):  # `unit` is that of the old levels, in spreads
            unit = channels["inverse_scale"] / channels["variance"] ** 0.5 / old["inverse_scale"]
            unit = np.nan_to_num(unit, posinf=0.0)
            level = old["limit"].T + old["drift"].T * age**0.5 + old["trend"].T * age
            ends = np.array([old["highest_power"], old["lowest_power"]]) / old["usual_power"]
            limits = np.vstack([level * unit, np.maximum(ends[0], 1 / ends[1]) ** 0.5 - 1])
            power = np.maximum((slow["accepted"][..., 4] / old["usual_power"]) ** 0.5 - 1, 0.0)
        watched = (limits > 0) & (limits < np.inf)
        limits, units = np.where(watched, limits, 1.0), np.where(unit > 0, unit, 1.0)
        views |= {"spread": 1.0 * watched, "least": limits, "highest": limits[..., None] / 5}
        views["holds"] = watched & (old["departure"] != 0)
        views["age"] = views["holds"] * (16 * old["looks_out"] + 1)
        views["since"], maker = np.iinfo(np.int64).min, slow["fellows"] * units
        maker /= units[: len(maker), None]
        sides = slow["accepted"][..., :4].swapaxes(1, 2)
        allowances[:, :, :2] = sides.reshape(-1, 2, 2, width) * unit
        allowances[:, 1, 2] = np.nan_to_num(power, posinf=0.0)
        views["below"], views["above"] = allowances.max(axis=0, initial=0.0)
    ranges = np.zeros((scales, examples, 2, 2 * width), np.float32)
    if regimes := stages.get("accepted"):  # four times the RMS of each at its ceiling
        owners = np.repeat(np.eye(examples), regimes["regimes"]["rank"], axis=1)
        patterns = regimes["axes"] @ stages["whitening"]["patterns"]
        peaks = 4 * np.sqrt(
            regimes["regimes"]["ceiling"] @ owners * regimes["powers"] * owners @ patterns**2
        )
        ranges[:] = np.tile(peaks + allowances.max(axis=(1, 2)), 2)[:, None] * [[-1], [1]]
    drifting = np.any(views.get("holds", [0]), axis=0).sum() > spared
    block = max(length // _BLOCKS, 64)
    return {
        "clock": {"spared": spared, "drifting": drifting},
        "scales": {"length": _LENGTHS, "block": block, "limit": np.inf, "highest": 1e-9, "seen": 1},
        "features": features,
        "last": np.full(width, np.nan),
        "states": np.zeros((scales, _ROOM, 2 * width), np.float32),
        "stored": {"born": np.zeros((scales, _ROOM), np.int64)},
        "ranges": ranges,
        "views": views,
        "maker": maker,
        "owners": stages["bursts"]["owners"] if spared else np.arange(width),
        "allowances": allowances,
    }


def _usual_step(predictor: State, power: np.ndarray, is_band: bool) -> np.ndarray:
    """The mean size of a step, for Gaussian innovations of this power."""
    taps = np.vstack([np.ones(len(power)), -predictor["weights"][::-1]])
    turns = np.exp(-1j * np.pi * np.outer(np.arange(0.5, 512) / 512, np.arange(len(taps))))
    gain = (np.abs((1 - turns[:, [1]]) / (turns @ taps)) ** 2).mean(axis=0)
    gain = 2.0 if is_band else gain / predictor["channels"]["variance"]
    return np.asarray(np.sqrt(2 / np.pi * power * gain))
