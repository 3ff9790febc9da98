"""Heat in a porous medium, C u_t − ∇·(k∇u) + C_w q·∇u = 0, divided by C_w.

That leaves the Darcy flux q as the drift, with D = k/C_w and θ = C/C_w.
"""

from collections.abc import Callable

import numpy as np

from fem_drift._typing import Floats
from fem_drift.errors import InputError
from fem_drift.problem.coefficients import Formula
from fem_drift.problem.units import Units

#: C_w of water, in J/m³/K.
WATER = 4.18e6
#: In J/m³/K: below those of insulating foam and of air, and above a value in MJ/m³/K. The first is
#: also above any value per kilogram.
_LEAST = {"heat_capacity": 1e4, "fluid_heat_capacity": 100.0}
#: Water's heat capacity per kilogram lies between these. No usual fluid's per volume does.
_WATER_PER_KILOGRAM = 3900, 4300


class _Ratio(Formula):
    """A factor times one formula over another."""

    def __init__(self, factor: float, above: Formula, below: Formula) -> None:
        self._factor, self._above, self._below = factor, above, below
        self.variables = above.variables | below.variables
        self.constants = above.constants + below.constants

    def at(self, x: Floats) -> Callable[[Floats], Floats]:
        above, below = self._above.at(x), self._below.at(x)
        return lambda times: self._factor * above(times) / below(times)


def coefficients_of(properties: dict[str, Formula], units: Units | None) -> dict[str, Formula]:
    """Convert thermal properties into the equation's coefficients.

    Args:
        properties: The entries of [heat], in SI units.
        units: The problem's units of length and time.

    Returns:
        The diffusivity, and the capacity if the bulk heat capacity is given.

    Raises:
        InputError: If the problem's units are not known.
    """
    if units is None or units.metres is None or units.seconds is None:
        raise InputError(
            '[heat] needs the units of the problem. Add [units] with, say, length = "m" and '
            'time = "day".'
        )
    fluid, factor = properties["fluid_heat_capacity"], units.seconds / units.metres**2
    found: dict[str, Formula] = {"diffusivity": _Ratio(factor, properties["conductivity"], fluid)}
    if "heat_capacity" in properties:
        found["capacity"] = _Ratio(1.0, properties["heat_capacity"], fluid)
    return found


def require_plausible(name: str, values: Floats) -> None:
    """Refuse values of a thermal property that are not positive, or are in other units.

    Args:
        name: The property's key in [heat].
        values: Its values, which should be in SI units.

    Raises:
        InputError: If they are implausible.
    """
    least = float(np.min(values))
    if not least > 0:
        raise InputError(f"{name} must be positive, but is {least:g}.")
    is_per_kilogram = _WATER_PER_KILOGRAM[0] < least < _WATER_PER_KILOGRAM[1]
    if name in _LEAST and (least < _LEAST[name] or is_per_kilogram):
        raise InputError(
            f"{name} is {least:g}, but must be in J/m³/K, in which water has 4.18e6. Multiply a "
            "value in MJ/m³/K by 1e6, and one in J/kg/K by the density."
        )
