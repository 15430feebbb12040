"""The demo's pumps, for the service's tests."""

import numpy as np

from service.runtime.simulated_fleet import pump, settings_of

DAY = 288
START = np.datetime64("2026-03-01T00:00:00")
SETTINGS = settings_of("pump-4").model_dump(mode="json", exclude_unset=True)
FAULTY, HEALTHY = pump(3, True, 34), pump(1, False, 34)


def add_pump(server, name, rows, **changes):
    server.create(name, **SETTINGS | changes)
    return server.post(name, rows, start_time=f"{START}Z")


def as_csv(rows):
    """With a row of units, and the state in words."""
    times = START + np.arange(len(rows)) * np.timedelta64(5, "m")
    lines = ["time,flow,Current [A],winding,vibration,speed,mode", ",m³/h,,°C,mm/s,rpm,"]
    lines += [
        ",".join([str(time), *map(str, row[:5]), "AUTO" if row[5] else "STANDBY"])
        for time, row in zip(times, rows.tolist(), strict=True)
    ]
    return "\n".join(lines) + "\n"
