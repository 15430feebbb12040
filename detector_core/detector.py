"""Samples in, events out."""

from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from detector_core import snapshot
from detector_core.arrays import Floats
from detector_core.design import Design, design_for
from detector_core.errors import DetectorError
from detector_core.events import Alarm, ChannelShare, Clear, Event, Ready
from detector_core.methods import build_method
from detector_core.methods.protocol import Rule
from detector_core.settings import Settings


class Update(NamedTuple):
    """What one call of `update` found."""

    events: list[Event]
    statistic: Floats
    threshold: Floats


class Detector:
    """Watches one stream of samples for a new correlated pattern."""

    def __init__(self, settings: Settings | None = None, /, **keywords: Any) -> None:
        self.settings = settings.changed(**keywords) if settings else Settings(**keywords)
        self.design: Design | None = None
        self.channel_names: tuple[str, ...] | None = None
        self._s: dict[str, Any] = {"position": 0, "sum": 0.0, "alarm": None, "clock": None}
        if self.settings.channel_count:
            self._start(self.settings.channel_count)

    @property
    def position(self) -> int:
        return int(self._s["position"])

    @property
    def state(self) -> str:
        if self.settings.noise_power is None and "whiten" not in self._s:
            return "learning"
        return "monitoring" if self._s["alarm"] is None else "alarm"

    def _start(self, width: int) -> None:
        names = self.settings.channels
        self.channel_names = names if isinstance(names, tuple) else tuple(map(str, range(width)))
        self.design = design_for(self.settings, width)
        direction = self.settings.direction and np.array(self.settings.direction)
        self._method = build_method(self.settings, self.design, width, direction)
        self._s.setdefault("recent", np.zeros((0, width)))
        if self.settings.noise_power:
            self._s.update(
                mean=np.zeros(width), whiten=np.eye(width) / self.settings.noise_power**0.5
            )

    def update(self, x: ArrayLike, times: Any = None, start_time: Any = None) -> Update:
        rows = np.atleast_2d(np.asarray(x, dtype=float))
        width = len(self.channel_names or rows[0])
        if rows.ndim != 2 or rows.shape[1] != width:
            raise DetectorError("wrong_width", f"expected {width} channels, got {rows.shape[-1]}")
        if np.isinf(rows).any():
            raise DetectorError("infinite_value", "expected finite numbers, got infinity")
        if self.design is None:
            self._start(width)
        assert self.design is not None
        assert self.channel_names is not None
        s, design = self._s, self.design
        if start_time is not None:
            s["clock"] = [int(np.datetime64(start_time, "ns").astype(int)), s["position"]]
        events: list[Event] = []
        statistic = np.full(len(rows), np.nan)
        for i, row in enumerate(rows):
            index, time = s["position"], None
            s["position"] += 1
            if times is not None:
                time = datetime.fromtimestamp(np.datetime64(times[i], "ns").astype(int) / 1e9, UTC)
            elif s["clock"] and self.settings.sample_rate:
                seconds = s["clock"][0] / 1e9 + (index - s["clock"][1]) / self.settings.sample_rate
                time = datetime.fromtimestamp(seconds, UTC)
            if "whiten" not in s:
                s["recent"] = np.vstack([s["recent"], np.nan_to_num(row)])
                if len(s["recent"]) == (self.settings.warmup or 1000):
                    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(s["recent"].T)))
                    s["mean"] = s["recent"].mean(axis=0)
                    s["whiten"] = vectors / np.sqrt(np.abs(values) + 1e-12) @ vectors.T
                    events.append(
                        Ready(
                            index,
                            time,
                            len(s["recent"]),
                            design.window,
                            design.drift,
                            design.threshold,
                        )
                    )
                continue
            white = np.nan_to_num(row - s["mean"])[None] @ s["whiten"]
            s["recent"] = np.vstack([s["recent"][-40:], white])
            score = float(self._method.score(white)[0])
            if np.isnan(score):
                continue
            kept = (
                max(s["sum"], 0.0)
                if self._method.rule == Rule.CUSUM
                else float(np.logaddexp(0, s["sum"]))
            )
            value = score if self._method.rule == Rule.CHART else kept + score - design.drift
            statistic[i] = value
            s["sum"] = min(value, 2 * design.threshold)
            if s["alarm"] is None and value >= design.threshold:
                values, vectors = np.linalg.eigh(s["recent"].T @ s["recent"] / len(s["recent"]))
                top = vectors[:, -1].tolist()
                shares = sorted(
                    map(ChannelShare, self.channel_names, [v * v for v in top]),
                    key=lambda c: -c.share,
                )
                events.append(
                    Alarm(
                        index,
                        time,
                        index,
                        time,
                        value,
                        design.threshold,
                        float(values[-1] - 1),
                        tuple(top),
                        tuple(shares),
                    )
                )
                s.update(alarm=index) if self.settings.after_alarm == "hold" else s.update(sum=0.0)
            elif s["alarm"] is not None and value <= 0:
                events.append(
                    Clear(index, time, s["alarm"], index - s["alarm"], None, 2 * design.threshold)
                )
                s["alarm"] = None
        return Update(events, statistic, np.full(len(rows), design.threshold))

    def rearm(self) -> list[Event]:
        alarm = self._s["alarm"]
        self._s.update(sum=0.0, alarm=None)
        return (
            []
            if alarm is None
            else [Clear(self.position - 1, None, alarm, self.position - 1 - alarm, None, 0.0)]
        )

    def relearn(self) -> list[Event]:
        if self.settings.noise_power:
            raise DetectorError(
                "nothing_to_relearn", "noise_power is given, so no baseline is learned"
            )
        if self._s.pop("whiten", None) is not None:
            self._s["recent"] = self._s["recent"][:0]
        return self.rearm()

    def retune(self, **changes: Any) -> list[Event]:
        self.settings = self.settings.changed(**changes)
        if self.channel_names:
            self._start(len(self.channel_names))
        return self.rearm()

    def status(self) -> dict[str, Any]:
        design = self.design and asdict(self.design)
        warmup = {"seen": len(self._s.get("recent", ())), "needed": self.settings.warmup or 1000}
        return {
            "design": design,
            "model_design": design,
            "calibration": None,
            "warmup": warmup if self.state == "learning" else None,
            "channels": [{"name": name, "health": "ok"} for name in self.channel_names or ()],
            "statistic": self._s["sum"],
        }

    def snapshot(self) -> bytes:
        method = self._method.state() if self.design else None
        settings = self.settings.model_dump(exclude_defaults=True)
        return snapshot.pack({"settings": settings, "state": self._s, "method": method})

    @classmethod
    def restore(cls, data: bytes) -> Self:
        saved = snapshot.unpack(data)
        detector = cls(**saved["settings"])
        detector._s = saved["state"]
        if saved["method"] is not None:
            detector._start(saved["state"]["recent"].shape[1])
            detector._method.load(saved["method"])
        return detector
