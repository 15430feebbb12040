"""Small simulated situations that plants and machines bring, each with the right outcome."""

from typing import NamedTuple

import numpy as np

from detector_core import Detector


class Case(NamedTuple):
    samples: np.ndarray
    settings: dict
    event: tuple[int, int] | None = None  # exactly one new alarm in these rows, or just after
    other_alarms: int = 0  # allowed outside them
    percent_in_alarm: float = 1.0  # allowed outside them
    warning_will_do: bool = False
    times: np.ndarray | None = None


def shake(random, x, start, stop, size, pattern):
    x[start:stop] += size * np.outer(
        random.standard_normal(stop - start), pattern / np.linalg.norm(pattern)
    )


def wander(random, shape, memory, step):
    x = step * random.standard_normal(shape)
    for row in range(1, len(x)):
        x[row] += memory * x[row - 1]
    return x


def room(random, days, jitter):
    x = 21 + np.outer(np.sin(2 * np.pi * np.arange(1440 * days) / 1440), [1.5, 1.2, 1.0])
    return x + wander(random, x.shape, 0.999, 0.01) + jitter * random.standard_normal(x.shape)


def machine(random, duty):
    """Three vibration channels and the current, in cycles of 20 minutes."""
    running = np.arange(48000) % 1200 < 1200 * duty
    x = random.standard_normal((48000, 4)) * np.where(running, 1, 0.1)[:, None]
    x[:, 3] += 10 * running
    return x, {
        "channels": ["x", "y", "z", "current"],
        "sample_rate": 1,
        "warmup": 12000,
        "false_alarm_every": "30d",
    }


EACH_MINUTE = {"sample_rate": 1 / 60, "warmup": 4320, "false_alarm_every": "1y"}


def case_whole_degree_thermometers(random):
    """One of three climbs 30 degrees in half an hour: an alarm."""
    x = room(random, 8, 0.01)[:10300]
    x[10080:, 0] += np.minimum(np.arange(220), 30)
    return Case(x.round(), EACH_MINUTE, (10080, 10300))


def case_half_degree_thermometers(random):
    """Nothing is wrong: no alarm."""
    return Case((2 * room(random, 20, 0.05)).round() / 2, EACH_MINUTE)


def case_relay_chatters(random):
    """A 0/1 channel that flips every 300 samples starts to flip every third: an alarm."""
    flips, x = np.full(12000, 1 / 300), random.standard_normal((12000, 4))
    flips[10000:11000] = 0.3
    x[:, 3] = np.cumsum(random.random(12000) < flips) % 2
    return Case(x, {"warmup": 6000}, (10000, 11000), percent_in_alarm=5)


def case_rare_counts(random):
    """Steady counts, one in 500 samples: no alarm."""
    return Case(random.poisson(0.002, (60000, 4)).astype(float), {"warmup": 5000})


def case_steady_counters(random):
    """Totals that rise at a steady rate: no alarm."""
    return Case(np.cumsum(random.poisson(100, (30000, 3)), axis=0).astype(float), {})


def case_clipped_event(random):
    """A swing that hits the rail at once is an event, not a stuck sensor: one alarm."""
    x = random.standard_normal((8000, 3))
    x[5000:6000] += 1000 * np.outer(np.sin(2 * np.pi * np.arange(1000) / 100 + 0.3), [1, 0.8, -0.7])
    return Case(np.clip(x, -100, 100), {"sample_rate": 100}, (5000, 6000), percent_in_alarm=5)


def case_errors_begin(random):
    """A count that was always zero goes to 50: an alarm."""
    x = random.standard_normal((7000, 3))
    x[:6000, 2], x[6000:, 2] = 0, random.poisson(50, 1000)
    return Case(x, {}, (6000, 7000))


def case_lull(random):
    """The noise drops for a while, and is then as in the warm-up again: no alarm."""
    x = random.standard_normal((30000, 4))
    x[5000:6500] *= 0.3
    return Case(x, {})


def case_sensor_comes_loose(random):
    """One channel falls to 2% of its amplitude: an alarm or a warning."""
    x = random.standard_normal((8000, 4))
    x[5000:, 0] *= 0.02
    return Case(x, {}, (5000, 8000), warning_will_do=True)


def case_slow_creep(random):
    """One channel creeps up by 20 standard deviations: an alarm."""
    x = random.standard_normal((45000, 4))
    x[5000:, 0] += np.linspace(0, 20, 40000)
    return Case(x, {}, (5000, 45000))


def case_event_during_a_lasting_one(random):
    """One channel has shifted for good; a later event on the others gets its own alarm."""
    x = random.standard_normal((26000, 4))
    x[5000:, 0] += 10
    shake(random, x, 25000, 26000, 8, np.array([0, 1, 1, 1]))
    return Case(x, {}, (25000, 26000), other_alarms=1, percent_in_alarm=100)


def case_daily_job(random):
    """A job runs at six each morning, seven times in the warm-up: no alarm."""
    x, minute = 10 + random.standard_normal((1440 * 21, 3)), np.arange(1440 * 21) % 1440
    x[(minute >= 360) & (minute < 375)] += [20, 15, 10]
    return Case(x, EACH_MINUTE | {"warmup": 1440 * 7})


def case_daily_job_at_the_wrong_time(random):
    """Told of the daily cycle, the same job at three in the afternoon is an alarm."""
    x, settings, *_ = case_daily_job(random)
    start = 1440 * 15 + 900
    x[start : start + 15] += [20, 15, 10]
    return Case(x, settings | {"cycles": ["1d"]}, (start, start + 15))


def case_machine_mostly_off(random):
    """A healthy machine runs 30% of the time: no alarm, with no setting to say so."""
    return Case(*machine(random, 0.3))


def case_machine_shakes(random):
    """It runs 80% of the time, and once shakes at SNR 9. With the current as context: an alarm."""
    x, settings = machine(random, 0.8)
    shake(random, x, 42020, 42320, 3, np.array([1, 1, 1, 0]))
    return Case(x, settings | {"context": ["current"]}, (42020, 42320))


def case_mostly_empty_rows(random):
    """Only one row in ten has values: the warm-up ends, and an event is an alarm."""
    x = random.standard_normal((27000, 3))
    shake(random, x, 25000, 27000, 5, np.ones(3))
    x[random.random(27000) > 0.1] = np.nan
    return Case(x, {}, (25000, 27000))


def awkward(random, n):
    """Four sound channels, then pulses, a relay, counts and noise that comes and goes."""
    t = np.arange(n)
    x = random.standard_normal((n, 8))
    x[:, 4] += 30 * (t % 500 < 20)
    x[:, 5] = np.cumsum(random.random(n) < 0.005) % 2
    x[:, 6] = random.poisson(0.01, n)
    x[:, 7] *= np.exp(1.0 * np.repeat(random.standard_normal(n // 100 + 1), 100)[:n])
    return x


def case_job_jitter(random):
    """The daily job varies in time, length and size: no alarm."""
    x = 10 + random.standard_normal((1440 * 30, 3))
    for d in range(30):
        s = d * 1440 + 360 + random.integers(-20, 20)
        x[s : s + random.integers(12, 18)] += np.array([20, 15, 10]) * random.uniform(0.85, 1.15)
    return Case(x, EACH_MINUTE | {"warmup": 1440 * 7})


def case_parting(random):
    """One of four thermometers in a room parts from the others by 2 degrees: an alarm."""
    x = room(random, 3 + 14, 0.05)
    x = x[:, [0]] + 0.05 * random.standard_normal((len(x), 4))
    x[7000:, 1] += np.linspace(0, 2, len(x) - 7000)
    return Case(x, EACH_MINUTE, (7000, len(x)))


def case_wear(random):
    """Two channels grow slowly to six times their noise: one alarm."""
    x = random.standard_normal((60000, 4))
    x[10000:, :2] *= np.geomspace(1, 6, 50000)[:, None]
    return Case(x, {}, (10000, 60000))


def case_seasons(random):
    """Rooms follow the seasons, each in its own way: no alarm."""
    x = room(random, 100, 0.05) + 8 * np.sin(
        2 * np.pi * np.arange(144000) / 1440 / 365 + random.uniform(0, 6)
    )[:, None] * [1, 0.9, 1.1]
    return Case(x, EACH_MINUTE)


def case_walk_noise(random):
    """Levels wander under the noise: no alarm."""
    return Case(
        np.cumsum(random.standard_normal((100000, 4)), 0) * 0.02
        + random.standard_normal((100000, 4)),
        {"warmup": 4000},
    )


def case_trend(random):
    """Levels go on rising as in the warm-up: no alarm."""
    return Case(
        np.arange(60000)[:, None] * [1e-3, 2e-3, 0] + random.standard_normal((60000, 3)),
        {"warmup": 4000},
    )


def case_resets(random):
    """Totals are reset each day: no alarm."""
    x = np.cumsum(random.poisson(20, (30, 1440, 3)), 1).reshape(-1, 3).astype(float)
    return Case(x, EACH_MINUTE | {"warmup": 1440 * 5})


def case_rate_doubles(random):
    """A total rises twice as fast: an alarm."""
    rates = np.full((12000, 3), 20.0)
    rates[10000:11000, 1] = 40
    return Case(
        np.cumsum(random.poisson(rates), 0).astype(float), {}, (10000, 11000), percent_in_alarm=3
    )


def case_held_random(random):
    """Values are held until their next report: no alarm."""
    x = wander(random, (60000, 4), 0.99, 1)
    i = np.maximum.accumulate(np.where(random.random(x.shape) < 0.05, np.arange(60000)[:, None], 0))
    return Case(np.take_along_axis(x, i, 0), {"warmup": 6000})


def case_zero_when_off(random):
    """Flows are exactly zero while off: no alarm."""
    on = np.cumsum(random.random(60000) < 1 / 300) % 2
    x = (50 + random.standard_normal((60000, 3))) * on[:, None]
    return Case(x, {"warmup": 10000})


def case_awkward_mild(random):
    """Pulses, a relay and counts leave a weak pattern on the other channels visible."""
    x = awkward(random, 22000)[:, :7]
    shake(random, x, 20000, 20400, 1.3, np.array([1, 1, 1, 1, 0, 0, 0]))
    return Case(x, {"warmup": 6000}, (20000, 20400), percent_in_alarm=3)


def case_snap_back(random):
    """A level creeps a little, and then returns at once: no alarm."""
    x = random.standard_normal((40000, 4))
    x[5000:30000, 0] += np.linspace(0, 4, 25000)
    return Case(x, {})


def case_intermittent(random):
    """A bearing knocks a hundred times a second: one episode."""
    x = random.standard_normal((60000, 2))
    t = np.arange(60000)
    x *= np.where((t >= 30000) & (t % 250 < 25), 12, 1)[:, None]
    return Case(
        x,
        {"warmup": 10000, "sample_rate": 25600, "false_alarm_every": "1d"},
        (30000, 60000),
        other_alarms=0,
    )


def case_fades(random):
    """A sensor fades slowly: an alarm or a warning."""
    x = random.standard_normal((40000, 4))
    x[5000:, 0] *= np.geomspace(1, 0.05, 35000)
    return Case(x, {}, (5000, 40000), warning_will_do=True)


def case_valve_opens(random):
    """A constant channel takes another value: an alarm."""
    x = random.standard_normal((7000, 3))
    x[:, 2] = np.arange(7000) >= 6000
    return Case(x, {}, (6000, 7000))


def case_job_jitter_cycles(random):
    """The daily job starts up to 20 minutes early or late: no alarm."""
    c = case_job_jitter(random)
    return Case(c.samples, c.settings | {"cycles": ["1d"]})


def case_load(random):
    """A small offset, which only the load shows to be wrong: an alarm."""
    load = 50 + wander(random, (30000, 1), 0.995, 1)
    x = np.c_[
        load * [2, 0.5, 1] + 0.01 * load**2 * [1, 0, 0] + random.standard_normal((30000, 3)), load
    ]
    x[25000:26000, 0] += 4
    return Case(
        x,
        {"channels": list("abcL"), "context": ["L"], "warmup": 10000},
        (25000, 26000),
        percent_in_alarm=3,
    )


def case_starts(random):
    """Each start of a machine rings: no alarm."""
    t = np.arange(80000)
    x = random.standard_normal((80000, 4))
    k = t % 2000
    x *= (1 + 15 * np.exp(-k / 30) * np.repeat(random.uniform(0.7, 1.3, 40), 2000))[:, None]
    return Case(x, {"warmup": 16000})


def case_sparse_smooth(random):
    """One row in ten of smooth channels: no alarm."""
    x = wander(random, (40000, 3), 0.999, 0.05) + 0.1 * random.standard_normal((40000, 3))
    x[random.random(40000) > 0.1] = np.nan
    return Case(x, {"warmup": 10000})


def case_clip_one(random):
    """One channel swings from rail to rail: one alarm."""
    x = random.standard_normal((8000, 3))
    x[5000:6000, 0] += 500 * np.sin(np.arange(1000) / 30)
    return Case(np.clip(x, -60, 60), {}, (5000, 6000), percent_in_alarm=5)


def case_deep_lull(random):
    """Smooth noise all but stops for a while: no alarm."""
    x = wander(random, (30000, 4), 0.9, 1)
    x[5000:15000] *= 0.05
    return Case(x, {})


def case_walk_step(random):
    """A random walk jumps and stays: one alarm."""
    x = np.cumsum(random.standard_normal((20000, 3)), 0)
    x[10000:, 0] += 3000
    return Case(x, {"warmup": 3000}, (10000, 20000))


def is_right(case, method):
    events = Detector(method=method, **case.settings).update(case.samples, case.times).events
    start, stop = (case.event[0], case.event[1] + 100) if case.event else (0, 0)
    open_episodes, outside = np.zeros(len(case.samples)), np.zeros(len(case.samples), bool)
    for event in events:
        open_episodes[event.index :] += {"alarm": 1, "clear": -1}.get(event.type, 0)
        outside[event.index :] |= event.type == "ready"
    outside[start:stop] = False
    kinds = [event.type for event in events if start <= event.index < stop]
    others = sum(event.type == "alarm" for event in events) - kinds.count("alarm")
    told = (
        not case.event or kinds.count("alarm") == 1 or (case.warning_will_do and "warning" in kinds)
    )
    calm = outside.any() and 100 * (open_episodes[outside] > 0).mean() <= case.percent_in_alarm
    return told and calm and others <= case.other_alarms
