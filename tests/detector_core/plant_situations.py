"""More situations, of plants with set points, duty cycles and historians."""

import numpy as np

from tests.detector_core.situations import Case, shake, wander


def follow(target, share):
    """A first-order lag."""
    x = np.array(target, float)
    for row in range(1, len(x)):
        x[row] = x[row - 1] + share * (target[row] - x[row - 1])
    return x


def every(seconds, warmup, **more):
    return {"sample_rate": 1 / seconds, "warmup": warmup, "false_alarm_every": "1y"} | more


def vanes(random):
    """Three vanes on one mast, in a wind that turns all round the compass."""
    return np.cumsum(4 * random.standard_normal(12000))[:, None] + 2 * random.standard_normal(
        (12000, 3)
    )


def air_handler(random):
    """Two temperatures lag by ten minutes behind a set point, which moves every four hours."""
    wanted = random.choice([16.0, 18.0, 20.0, 22.0], 84).repeat(240)
    x = follow(wanted, 0.1)[:, None] + [0, 0.5] + 0.1 * random.standard_normal((len(wanted), 2))
    return np.column_stack([x, wanted]), every(
        60, 10080, channels=["supply", "duct", "set"], context=["set"]
    )


def fridge(random, rows, on, off, start=None, then=None):
    """Power and current of a compressor. From row `start`, its on and off times are `then`."""
    running = []
    while len(running) < rows:
        spans = then if start and len(running) >= start else (on, off)
        for state, span in zip((1, 0), spans, strict=True):
            running += [state] * round(span * random.uniform(0.8, 1.2))
    running = np.array(running[:rows])[:, None]
    return (
        [3, 0.05]
        + running * [90, 0.6]
        + (0.2 + running) * [1.5, 0.01] * random.standard_normal((rows, 2))
    )


def meters(random):
    return np.array([13000, 5200, 800]) + np.cumsum(random.gamma(20, 0.001, (15000, 3)), axis=0)


def case_vane_slips_unwrapped(random):
    """One of the vanes slips by 30 degrees, ten times their disagreement: an alarm."""
    x = vanes(random)
    x[10000:, 0] += 30
    return Case(x[:10144], every(600, 6000), (10000, 10144))


def case_bank_holiday(random):
    """A Monday is like a Sunday. A context channel says which days are worked. No alarm."""
    row = np.arange(96 * 56)
    worked = (row // 96 % 7 < 5) & (row // 96 != 42)
    busy = worked * np.maximum(np.sin(np.pi * (row % 96 / 4 - 7) / 12), 0)
    x = 20 + np.outer(busy, [60, 40, 30]) + 2 * random.standard_normal((len(row), 3))
    settings = every(
        900, 96 * 28, channels=["a", "b", "c", "worked"], context=["worked"], cycles=["1d", "1w"]
    )
    return Case(np.column_stack([x, worked]), settings)


def case_error_codes_in_the_warmup(random):
    """Thermometers read 85 in one sample of 100. One then truly rises by 5 degrees: an alarm."""
    x = 12 + wander(random, (8300, 3), 0.99, 0.02) + 0.05 * random.standard_normal((8300, 3))
    x[8000:, 0] += np.minimum(np.arange(300) / 6, 5)
    x[random.random(x.shape) < 0.01] = 85
    return Case(x, every(60, 4320), (8000, 8300))


def case_set_point_moves(random):
    """Healthy settling after each new set point: no alarm."""
    return Case(*air_handler(random))


def case_set_point_not_reached(random):
    """The air drifts to 15 deviations over its set point: an alarm within 12 hours."""
    x, settings = air_handler(random)
    x[15000:, :2] += np.minimum(np.arange(len(x) - 15000) / 40, 1.5)[:, None]
    return Case(x[:15720], settings, (15000, 15720))


def case_bursts_of_samples(random):
    """A mooring takes 60 samples each hour as the tide moves. Only a later shake is an alarm."""
    times = 1767225600 + (3600 * np.arange(300)[:, None] + np.arange(60)).ravel()
    x = np.outer(np.sin(2 * np.pi * times / 44712), [1, 0.6, 0.3]) + 0.01 * random.standard_normal(
        (18000, 3)
    )
    shake(random, x, 15000, 15180, 0.08, np.array([1, -1, 1]))
    return Case(x, {"sample_rate": 1, "warmup": 6000}, (15000, 15180), times=times)


def case_toilet_runs(random):
    """A flow that is zero nine minutes in ten never returns to zero: an alarm within a day."""
    flow = (random.random(1440 * 11) < 0.1) * random.gamma(2, 3, 1440 * 11)
    flow[14400:] += 0.3 + 0.02 * random.standard_normal(1440)
    x = np.column_stack([flow, 4 - 0.02 * flow + 0.03 * random.standard_normal(len(flow))]).round(2)
    return Case(x, every(60, 10080), (14400, 15840))


def case_meter_ticks_back(random):
    """Totals in tenths now and then tick back by one. One's rate triples: an alarm."""
    x = meters(random)
    x[12000:, 0] += 0.04 * np.arange(3000)
    x = x.round(1) - 0.1 * (random.random(x.shape) < 0.002)
    return Case(x[:12720], every(60, 4320), (12000, 12720))


def case_fridge_cycles(random):
    """A healthy compressor is on for 15 minutes and off for 30: no alarm."""
    return Case(fridge(random, 20000, 15, 30), every(60, 4320))


def case_fridge_never_stops(random):
    """It runs for twelve hours on end: an alarm or a warning."""
    return Case(
        fridge(random, 8780, 15, 30, 8000, (2000, 0)),
        every(60, 4320),
        (8000, 8780),
        warning_will_do=True,
    )


def case_short_cycling(random):
    """It starts every 9 minutes instead of every 45, for a day: an alarm."""
    return Case(fridge(random, 9500, 15, 30, 8000, (3, 6)), every(60, 4320), (8000, 9500))


def case_turbine_underperforms(random):
    """With the wind as context, the power falls 25% under its curve: an alarm within three days."""
    wind = np.hypot(*(wander(random, (9072, 2), 0.98, 1.0) + np.array([4, 0])).T)
    power = 2000 * np.clip((wind**3 - 27) / (12**3 - 27), 0, 1)
    power[8640:] *= 0.75
    x = np.column_stack([power, np.clip(1.3 * wind, 0, 15)]) * (
        1 + 0.02 * random.standard_normal((9072, 2))
    )
    x = np.column_stack([x, wind + 0.15 * random.standard_normal(9072)])
    return Case(
        x, every(600, 144 * 30, channels=["power", "rotor", "wind"], context=["wind"]), (8640, 9072)
    )


def case_overheats_under_a_day_and_night_set_point(random):
    """Air is held at 55 by day and 72 by night. One day it climbs to 104: an alarm."""
    row, x = np.arange(1440 * 6), random.standard_normal((1440 * 6, 4))
    aim = 72 - 17.0 * ((row % 1440 > 360) & (row % 1440 < 1080))
    aim[7200:] = 104 - 32 * np.exp(-np.arange(1440) / 200)
    x[:, 0] = follow(aim, 0.03) + 0.1 * x[:, 0]
    return Case(x, {"warmup": 2304}, (7200, 8640))


def case_deep_dip_long_after_the_warmup(random):
    """A level that wanders slowly sinks by 20 of its deviations: an alarm."""
    x = wander(random, (17000, 1), 0.99, 0.141)[1000:]
    x[15000:15700, 0] -= 20 * np.interp(np.arange(700), [0, 200, 500, 700], [0, 1, 1, 0])
    return Case(x, {"warmup": 750}, (15000, 15700))


def case_historian_draws_straight_lines(random):
    """Steady sensors are stored about every 100 rows, and joined by lines: no alarm."""
    stored = np.cumsum(random.geometric(1 / 100, (5, 400)), axis=1) - 100
    x = np.column_stack(
        [np.interp(np.arange(16000), at, 100 + random.standard_normal(400)) for at in stored]
    )
    return Case(x.round(5), {"warmup": 6000})


def case_rhythm_gives_way_to_a_smaller_one(random):
    """A swing of 10 with a knock in each cycle becomes a quick tremor of 3: an alarm."""
    row = np.arange(8000)[:, None]
    x = 10 * np.sin(2 * np.pi * row / 64) + random.standard_normal((8000, 3)) * (
        1 + 10 * (row % 64 < 6)
    )
    x[7000:7512] = 3 * np.sin(2 * np.pi * 6 * row[:512] / 64) + random.standard_normal((512, 3))
    return Case(x, {"warmup": 5000}, (7000, 7512))


def case_told_wind_crosses_north(random):
    """Healthy vanes wrap at 360: no alarm."""
    return Case(vanes(random) % 360, every(600, 6000, per_channel={"*": {"wraps_at": 360}}))


def case_told_vane_slips(random):
    """One of three vanes slips by 30 degrees, ten times their disagreement: an alarm in a day."""
    x = vanes(random)
    x[10000:, 0] += 30
    return Case(
        x[:10144] % 360, every(600, 6000, per_channel={"*": {"wraps_at": 360}}), (10000, 10144)
    )


def case_told_phase_wraps(random):
    """Three phases drift as in the warm-up, and one first passes 180 degrees later: no alarm."""
    x = np.cumsum(0.05 * random.standard_normal((20000, 3)), axis=0) + 0.3 * random.standard_normal(
        (20000, 3)
    )
    x[:, 0] += 120 + 0.005 * np.arange(20000)
    return Case((x + 180) % 360 - 180, {"warmup": 5000, "per_channel": {"*": {"wraps_at": 360}}})


def case_told_errors_fall(random):
    """OpenSearch anomaly-detection 616. Errors fall for a while: no alarm. Only a rise matters."""
    rate = np.full((10000, 3), 100.0)
    rate[8000:8300] = 30
    return Case(
        random.poisson(rate).astype(float), every(60, 4320, per_channel={"*": {"watch": "rise"}})
    )


def case_told_too_small_to_matter(random):
    """A level moves by 0.1, in noise of 0.01: no alarm. Under 1 is nothing."""
    x = 40 + 0.01 * random.standard_normal((12000, 3))
    x[8000:, 0] += 0.1
    return Case(x, every(60, 4320, per_channel={"*": {"ignore_below": 1}}))
