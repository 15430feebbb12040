"""A simulated gearbox on a variable-speed drive, sampled for a second in every ten minutes."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import iirpeak, lfilter

START = 1_780_000_000
_LINES = {1: 0.15, 2: 0.05, 6: 0.08, 23: 0.1, 46: 0.03}  # by order, in g at full speed


@dataclass
class Machine:
    """Besides its lines it has mains hum, and noise that rings at the `resonance`."""

    rate: int = 8000
    channels: int = 2
    seed: int = 0
    fault: str = "impacts"  # or mesh, sidebands or noise
    order: float | None = 3.57
    resonance: float | None = None  # in Hz
    modulation: float = 0.0  # of the impacts by the shaft's angle, as on an inner race
    sweep: float = 0.0  # of the speed within a snapshot, at most
    reports: int | None = None  # of the speed in a snapshot; by default with every row

    def __post_init__(self):
        self.random, self.count = np.random.default_rng(self.seed), 0
        self.names = [*"abcd"[: self.channels], "rpm"]
        self.resonance = self.resonance or 0.17 * self.rate
        self._paths = np.linspace(1, 0.2, self.channels)
        self._shapes = self.random.uniform(0.5, 1, (len(_LINES), self.channels))

    def settings(self, warmup=16, **more):
        own = {"method": "spectral", "sample_rate": self.rate, "channels": self.names}
        return (
            own | {"speed": "rpm", "false_alarm_every": "30d", "warmup": warmup * self.rate} | more
        )

    def snapshot(self, size=0.0, rpm=None):
        """With a fault of so many g at full speed."""
        random, seconds = self.random, np.arange(self.rate) / self.rate
        rpm = random.uniform(1050, 1500) if rpm is None else rpm
        speeds = rpm * (1 + self.sweep * random.uniform(-1, 1) * (seconds - 0.5))
        turns, load = np.cumsum(speeds) / 60 / self.rate + random.random(), speeds[:, None] / 1500
        noise = random.standard_normal((self.rate, self.channels + 1))
        ringing = lfilter(*iirpeak(self.resonance, 15, self.rate), noise[:, -1])
        values = load * (0.08 * noise[:, :-1] + 0.2 * np.outer(ringing, self._paths))
        values += 0.03 * np.sin(2 * np.pi * 100 * seconds + random.uniform(0, 7))[:, None]
        for (order, level), shape in zip(_LINES.items(), self._shapes, strict=True):
            values += level * load**2 * np.outer(np.sin(2 * np.pi * order * turns), shape)
        values += size * load * np.outer(self._fault(turns), self._paths)
        is_reported = np.arange(self.rate) % (self.rate // (self.reports or self.rate)) == 0
        reported = speeds * (1 + 0.001 * random.standard_normal())
        return np.column_stack([values, np.where(is_reported, reported, np.nan)])

    def _fault(self, turns):
        random = self.random
        if self.fault == "noise":
            return random.standard_normal(self.rate)
        if self.fault != "impacts":
            modulation = np.cos(2 * np.pi * turns) if self.fault == "sidebands" else 1
            return modulation * np.sin(2 * np.pi * self.order * turns)
        at = turns[0] + np.cumsum(1 + 0.01 * random.standard_normal(400)) / self.order
        at = at[at < turns[-1]]
        impacts = np.zeros(self.rate)
        impacts[np.searchsorted(turns, at)] = 1 + self.modulation * np.cos(2 * np.pi * at)
        after = np.arange(self.rate // 100) / self.rate
        ring = np.exp(-np.pi * self.resonance / 15 * after) * np.sin(
            2 * np.pi * self.resonance * after
        )
        return lfilter(ring, 1, impacts / (1 + self.modulation))

    def feed(self, detector, size=0.0, count=1, *, rpm=None, told=lambda speeds: speeds):
        """The events of so many snapshots, whose speeds reach the detector as `told`."""
        events = []
        for _ in range(count):
            rows, self.count = self.snapshot(size, rpm), self.count + 1
            rows[:, -1] = told(rows[:, -1])
            events += detector.update(rows, start_time=START + 600 * self.count).events
        return events
