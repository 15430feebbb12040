"""The rates at which a rolling bearing's defects strike, from its geometry."""

import math

from service.cli.failure import CommandError


def bearing_orders(
    elements: int, diameter: float, pitch: float, degrees: float
) -> dict[str, float]:
    """In multiples of the shaft's rate, where the inner race turns and the outer stands still."""
    if not 0 < diameter < pitch < math.inf or not 0 <= degrees <= 90:
        raise CommandError(
            "expected a --ball-diameter above 0 and below --pitch-diameter, in the same unit, and "
            "a --contact-angle of 0 to 90 degrees"
        )
    ratio = diameter / pitch * math.cos(math.radians(degrees))
    orders = {
        "outer race": elements / 2 * (1 - ratio),
        "inner race": elements / 2 * (1 + ratio),
        "rolling element": pitch / diameter * (1 - ratio**2),  # it strikes both races in a spin
        "cage": (1 - ratio) / 2,
    }
    return {name: round(order, 4) for name, order in orders.items()}
