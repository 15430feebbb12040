"""The demo's fleet: variable-speed pumps that stop now and then, of which one loses its cooling."""

import asyncio
import time

import numpy as np
import orjson
from scipy.signal import lfilter

from detector_core import Settings
from detector_core.numerics.arrays import Floats
from service.api.backend import Backend
from service.formats import Batch
from service.runtime.simulated_array import say, send, wait_until_ready

PUMPS = {
    "pump-1": "north",
    "pump-2": "north",
    "pump-3": "north",
    "pump-4": "south",
    "pump-5": "south",
}
FAILING = "pump-4"
_MINUTES = 5  # between rows
_DAY = 24 * 60 // _MINUTES
# In days. The history is there at once; the rest is played in half a minute, and ends now.
_WARMUP, _HISTORY, _FAULT, _END = 20, 29, 29, 32
_SECONDS_A_DAY, _ROWS_AT_ONCE = 10, 12
_UNITS = {"flow": "m³/h", "current": "A", "winding temperature": "°C", "vibration": "mm/s"}
_UNITS |= {"speed": "rpm", "running": ""}


def settings_of(name: str) -> Settings:
    return Settings.model_validate(
        {
            "channels": list(_UNITS),
            "per_channel": {channel: {"unit": unit} for channel, unit in _UNITS.items() if unit},
            "context": ["speed"],
            "active_when": {"channel": "running", "above": 0.5},
            "settle": "1h",
            "sample_rate": 1 / (60 * _MINUTES),
            "warmup": _WARMUP * _DAY,
            "false_alarm_every": "10y",
            "labels": {"site": PUMPS[name]},
        }
    )


def pump(seed: int, fails: bool, days: int = 2 * _END) -> Floats:
    """Its speed is set every few hours, and it rests for a night every third day."""
    random, count = np.random.default_rng(seed), days * _DAY
    day, noise = np.arange(count) / _DAY, random.standard_normal((4, count))
    speed = random.choice(np.arange(1100.0, 1481, 20), count).repeat(random.integers(24, 96, count))
    running = ((day + 0.6 * seed) % 3 > 0.3) * 1.0
    load = speed[:count] * running / 1480
    cooling = 1 + fails * 0.1 * np.clip(day - _FAULT, 0, 4)
    keep = np.exp(-_MINUTES / 20)
    winding = 22 + lfilter([1 - keep], [1, -keep], 52 * load**2 * cooling)
    flow, current = 220 * load + 2 * noise[0], 18 + 60 * load**3 + 0.5 * noise[1]
    vibration = 0.05 + 2.2 * load**1.5 * (1 + 0.04 * noise[3])
    columns = flow * running, current * running, winding + 0.9 * noise[2], vibration, 1480 * load
    return np.column_stack([*columns, running]).round(2)


async def run_simulated_fleet(backend: Backend, url: str) -> None:
    say(f"Dashboard: {url}/#/?group=site")
    say(
        f"The data is SIMULATED: {len(PUMPS)} pumps, with a row every {_MINUTES} minutes. The last "
        f"{_END - _HISTORY} days are played\nin {(_END - _HISTORY) * _SECONDS_A_DAY} s, while the "
        f"cooling of {FAILING} fails. Nothing is kept; Ctrl-C stops.\n"
    )
    await wait_until_ready(backend)
    fleet = {name: pump(seed, name == FAILING) for seed, name in enumerate(PUMPS)}
    step = np.timedelta64(_MINUTES, "m")
    start = np.datetime64(int(time.time()), "s").astype("datetime64[m]") - _END * _DAY * step
    played = range(_HISTORY * _DAY, _END * _DAY, _ROWS_AT_ONCE)
    first = 0
    for stop in (*played, *range(_END * _DAY, len(fleet[FAILING]))):
        for name, rows in fleet.items():
            batch = Batch(rows[first:stop], start_time=(start + first * step).astype("M8[ns]"))
            reply = await send(backend, name, settings_of(name), batch)
            for event in (orjson.loads(stored.body) for stored in reply.events) if reply else ():
                if event["type"] == "alarm":
                    say(f"ALARM  {name}: {event['explanation']}")
                    say(f"       {url}/#/alarms/{event['id']}")
        first = stop
        await asyncio.sleep(
            _SECONDS_A_DAY * _ROWS_AT_ONCE / _DAY if stop in played else 60 * _MINUTES
        )
