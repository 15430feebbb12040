"""Says what the evidence means: the fundamental and not its harmonic, and the fault's name."""

from collections.abc import Mapping

import numpy as np

from detector_core.numerics.arrays import Floats
from detector_core.watchers.envelope.normal import SPEED_ERROR
from detector_core.watchers.envelope.spectra import LOWEST_BIN

_PLAIN = 5.0  # empirical: times what is normal, lately
_SIDEBANDS = 4  # on either side
SLIP = 0.025  # rolling elements slip by 1 to 2% (Randall and Antoni 2011), and the speed errs too


def _peak_near(values: Floats, place: float) -> int:
    reach = 1 + SPEED_ERROR * place
    first = min(max(round(place - reach), 0), len(values) - 1)
    return first + int(np.argmax(values[first : round(place + reach) + 1]))


def fundamental(excess: Floats, found: int) -> float:
    """The lowest whole fraction of a bin that has a plain line too, to a fraction of a bin."""
    peak = _peak_near(excess, found)
    for divisor in (4, 3, 2, 1):
        lower = _peak_near(excess, peak / divisor)
        if divisor == 1 or (lower >= LOWEST_BIN and excess[lower] > max(_PLAIN, excess[peak] / 4)):
            break
    near = np.arange(max(lower - 2, 0), min(lower + 3, len(excess)))
    return float(np.average(near, weights=excess[near] + 1e-9))


def has_harmonics(excess: Floats) -> bool:
    """Whether the highest line has two, as impacts do. Two tones that beat make a line too."""
    row, found = np.unravel_index(np.argmax(excess), excess.shape)
    lowest = fundamental(excess[row], int(found))
    return all(excess[row, _peak_near(excess[row], lowest * n)] > _PLAIN for n in (2, 3))


def carrier(power: Floats, found: float, shaft: float) -> float:
    """The far stronger line of which a bin is a sideband, if any is; `shaft` is in bins."""
    own = _peak_near(power, found)
    steps = np.arange(-_SIDEBANDS, _SIDEBANDS + 1) * shaft
    # Among the first orders, neighbours are harmonics of the shaft.
    peaks = [
        _peak_near(power, found + step) for step in steps if found + step > 2 * _SIDEBANDS * shaft
    ]
    strongest = max([own, *peaks], key=lambda peak: power[peak])
    return float(strongest) if power[strongest] > 2 * power[own] else found


def fault_at(order: float, named: Mapping[str, float]) -> str | None:
    """The nearest that it matches."""
    errors = {name: abs(order / own - 1) for name, own in named.items()}
    return min(
        (name for name in errors if errors[name] <= SLIP), key=errors.__getitem__, default=None
    )
