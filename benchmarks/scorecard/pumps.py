"""Seven simulated pumps whose speed varies, with six faults among them."""

import numpy as np
from scipy.signal import lfilter

DAY, TRAINING_DAYS, DAYS = 1440, 30, 90
CHANNELS = ["flow", "suction", "discharge", "current", "bearing", "winding", "vibration"]
CHANNELS += ["speed", "ambient", "running"]
TOLD_OF_STOPS = {"active_when": {"channel": "running", "above": 0.5}, "settle": "2h"}
FAULTS = {  # by pump: the kind, its first day, and the day of the repair
    1: [],
    2: [],
    3: [("bearing", 50, 70)],
    4: [("impeller", 45, 80)],
    5: [("cooling", 55, 75)],
    6: [("cavitation", 52, 53), ("cavitation", 66, 66.25)],
    7: [("bearing", 62, 76)],
}


def lag(x, rows):
    keep = np.exp(-1 / rows)
    return lfilter([1 - keep], [1, -keep], x - x[0]) + x[0]


def wander(random, count, rows):
    keep = np.exp(-1 / rows)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], random.standard_normal(count))


def pump(faults, seed, thermal_minutes=(25, 40)):
    """A row a minute. The speed moves about four times a day, and it stops every fourth day."""
    random, count = np.random.default_rng(seed), DAYS * DAY
    day = np.arange(count) / DAY
    noise = lambda size: size * random.standard_normal(count)  # noqa: E731
    ambient = lag(
        10
        + 0.1 * day
        + 5 * np.sin(2 * np.pi * (day - 0.375))
        + 2.5 * wander(random, count, 2 * DAY),
        10,
    )
    holds = (random.exponential(360, DAYS * 12) + 30).astype(int)
    speed = random.choice(np.arange(1000.0, 1481, 20), len(holds)).repeat(holds)[:count]
    running = np.ones(count)
    for start in random.uniform(1, DAYS, DAYS // 4):
        running[(day >= start) & (day < start + random.uniform(1, 8) / 24)] = 0
    fault = {kind: np.zeros(count) for kind in ("bearing", "impeller", "cooling", "cavitation")}
    for kind, first, last in faults:
        inside = (day >= first) & (day < last)
        fault[kind][inside] = (
            1 if kind == "cavitation" else ((day[inside] - first) / (last - first)) ** 2
        )
        running[(day >= last) & (day < last + 0.33) & (kind != "cavitation")] = 0
    s, demand = speed * running / 1480, 1 + 0.02 * wander(random, count, 120)
    own, rough = 1 + 0.04 * random.standard_normal(6), 1 + 3 * fault["cavitation"]
    flow = 220 * own[0] * s * demand * (1 - 0.08 * fault["impeller"])
    suction = (
        1.6
        - 0.35 * (flow / 220) ** 2
        + 0.03 * wander(random, count, 330)
        - 0.25 * fault["cavitation"] * s
    )
    head = 6 * own[1] * s**2 * (1.25 - 0.25 * demand**2) * (1 - 0.1 * fault["impeller"])
    current = (18 + 62 * own[2] * s**3 * demand**0.5) * running * (1 + 0.02 * fault["bearing"])
    bearing = lag(ambient + 32 * own[3] * s**1.5 + 18 * fault["bearing"] * s, thermal_minutes[0])
    winding = lag(
        ambient + 55 * own[4] * (current / 80) ** 2 * (1 + 0.4 * fault["cooling"]),
        thermal_minutes[1],
    )
    vibration = (
        2.2
        * own[5]
        * s**1.5
        * (1 + 1.8 * fault["bearing"] + 0.5 * fault["cavitation"])
        * np.exp(noise(0.05))
    )
    columns = [
        (running * (flow + noise(1.2) * rough)).round(1),
        (suction + noise(0.01) * rough).round(3),
        (suction + head + noise(0.02) * (0.3 + s) * rough).round(3),
        (running * (current + noise(0.3))).round(1),
        (bearing + noise(0.1)).round(1),
        (winding + noise(0.15)).round(1),
        (0.05 + vibration + noise(0.005)).round(3),
        speed,
        (ambient + noise(0.05)).round(1),
        running,
    ]
    return {
        "samples": np.column_stack(columns),
        "times": 1772323200 + 60.0 * np.arange(count),
        "events": np.array([[first * DAY, last * DAY] for _, first, last in faults], int).reshape(
            -1, 2
        ),
        "ignore": np.zeros((0, 2), int),
        "grace": DAY // 2,
        "settings": {
            "channels": CHANNELS,
            "context": CHANNELS[-3:],
            "sample_rate": 1 / 60,
            "warmup": TRAINING_DAYS * DAY,
            "false_alarm_every": "1y",
        },
    }


def fleet():
    return [pump(faults, seed) for seed, faults in FAULTS.items()]
