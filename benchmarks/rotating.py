"""Bearing and gear faults on a simulated machine whose speed varies, sampled in snapshots."""

from time import process_time

from benchmarks.kernel_timing import print_table
from detector_core import Detector
from tests.machines import Machine

_RATE, _WARMUP, _HEALTHY, _FAULTY = 25_600, 30, 30, 50
_CASES = {
    "outer race": {},
    "outer race, ringing at 9 kHz": {"resonance": 9000, "order": 2.32},
    "inner race, with sidebands": {"resonance": 2100, "order": 5.41, "modulation": 1.0},
    "speed sweeping by 20% in a snapshot": {"sweep": 0.2},
    "the same, reported 5 times a second": {"sweep": 0.2, "reports": 5},
    "a gear's mesh": {"fault": "mesh", "order": 23},
    "sidebands of that mesh": {"fault": "sidebands", "order": 23},
    "a broken tooth": {"order": 1},
    "broadband noise": {"fault": "noise", "order": None},
}


def _size(number):
    """In g. It grows from 0.02 to 3."""
    return 0.0 if number < 0 else 0.02 * 150 ** (number / (_FAULTY - 1))


def run(seed=0, **case):
    machine = Machine(_RATE, channels=4, seed=seed, **case)
    detector, events = Detector(**machine.settings(_WARMUP)), []
    for number in range(_WARMUP + _HEALTHY + _FAULTY):
        size = _size(number - _WARMUP - _HEALTHY)
        events += [(size, event) for event in machine.feed(detector, size)]
    rows, start = [machine.snapshot(1.0) for _ in range(5)], process_time()
    for each in rows:
        detector.update(each)
    speed = len(rows) / (process_time() - start)
    alarms = [(size, event) for size, event in events if event.type == "alarm"]
    size, first = next(((size, alarm) for size, alarm in alarms if size), (0.0, None))
    return (
        f"{size:.2f}" if first else "never",
        f"{machine.order or ''}",
        f"{first.order:.3f}" if first and first.order else "",
        sum(not size for size, _ in alarms),
        sum(bool(size) for size, _ in alarms),
        sum(event.type == "warning" for _, event in events),
        f"{speed:.0f}",
        f"{len(detector.snapshot()) / 1e6:.1f}",
    )


def main():
    columns = "fault", "found at, g", "its order", "order given", "false alarms", "true alarms"
    columns += "warnings", "times real time", "snapshot, MB"
    rows = ((name, *run(seed, **case)) for seed, (name, case) in enumerate(_CASES.items()))
    print_table("Four channels at 25.6 kHz, with `speed`", columns, rows)


if __name__ == "__main__":
    main()
