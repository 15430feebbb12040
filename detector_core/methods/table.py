"""The methods, a row each. Settings, the command and the dashboard all go by this table."""

from typing import NamedTuple


class MethodRow(NamedTuple):
    """`module` lies in this package and has a `RECIPE`. It is imported when first used."""

    title: str
    module: str
    takes: tuple[str, ...] = ()  # the settings that not every method has
    needs: tuple[str, ...] = ()  # those of them that must be given
    by_frequency: bool = False  # whether the bins of a transform are watched beside its scores


METHODS = {
    "subspace": MethodRow(
        "Subspace-CUSUM", "subspace.recipe", ("snr", "window", "drift", "rank", "hop")
    ),
    "adaptive": MethodRow("Adaptive", "adaptive.recipe"),
    "spectral": MethodRow(
        "Spectral", "spectral", ("snr", "speed", "fault_orders"), by_frequency=True
    ),
    "exact": MethodRow("Exact CUSUM", "exact", ("direction", "snr", "drift"), ("direction",)),
    "largest-eigenvalue": MethodRow(
        "Largest eigenvalue", "largest_eigenvalue.recipe", ("snr", "window")
    ),
}
