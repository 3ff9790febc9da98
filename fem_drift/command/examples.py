"""The six examples of Cen, Zhang and Zhang (arXiv:2510.10940) and a streambed, as problem files."""

from typing import NamedTuple


class Example(NamedTuple):
    """A true drift, and the time at which the paper measures."""

    description: str
    drift: str
    final_time: float


EXAMPLES = {
    "a": Example("a smooth drift", "sin(x)", 1.0),
    "b": Example("a drift whose curvature jumps", "where(x <= 0.5, x^2, 2*x - x^2 - 0.5)", 1.0),
    "c": Example("a drift with one kink", "min(x, 1 - x)", 0.5),
    "d": Example("a sawtooth drift", "20*abs(x - 0.2*floor(x/0.2) - 0.1) - 1", 0.5),
    "e": Example("a drift in steps", "where(0.25 < x <= 0.5 or x > 0.75, 1, 0)", 1.0),
    "f": Example("a drift with jumps and a slope", "where(0.2 <= x <= 0.8, 0.5*x, -1)", 1.0),
}

_PROBLEM = """\
# Example ({name}) of Cen, Zhang and Zhang (arXiv:2510.10940): {description}.
# The data were made with q = {drift}

[domain]
interval = [0.0, 1.0]

[equation]  # u_t - (D u_x)_x + q u_x + c u = f
diffusivity = 1  # D
reaction = 5  # c
source = "10 + 10*x"  # f
initial = "sin(pi*x)"
final_time = {final_time}  # or "steady"

[boundary]  # gradient, flux or value; value = "fit" takes it from the data
left = {{ gradient = 1 }}
right = {{ gradient = "1 + t" }}
"""


STREAMBED = "streambed"
FLOOD = "-0.1 + 0.6*exp(-((t - 6)/1.2)^2)"
#: The logger: its sensors' depths in m, its readings of each, and their noise in K.
SENSORS, READINGS, NOISE = "0,0.05,0.1,0.2,0.3", 14 * 96 + 1, 0.02
#: What each of its sensors adds to the true temperature, in K.
OFFSETS = (0.04, -0.06, 0.08, -0.05, 0.02)
#: In m/day: the flood over the head gradient that the example's piezometers log.
HYDRAULIC_CONDUCTIVITY = 5.0

_SAND = """\
[units]
length = "m"
time = "day"

[heat]  # with these, the drift is the Darcy flux
conductivity = 1.5  # W/m/K
heat_capacity = 2.9e6  # J/m³/K, of the saturated bed
"""

_STREAMBED = f"""\
# Five temperature sensors in a streambed, through a flood that reverses the flow.
# The data were made with q = {FLOOD}
# and with sensors that are off by {", ".join(map(str, OFFSETS))} K.

{_SAND}
[domain]
interval = [0, 0.3]  # depth, from the first sensor to the last

[equation]
initial = "data"  # from the first readings

[boundary]  # from the outer sensors
left = {{ value = "data" }}
right = {{ value = "data" }}

[sensors]  # how far each may be off; its errors are fitted with the flux
offset = 0.1  # K
position = "3 mm"
delay = "5 min"
"""

#: What the logger is set in: a deeper bed, between the stream and the groundwater.
RIVER = f"""\
{_SAND}
[domain]
interval = [0, 1]

[equation]
start = 2024-06-01T00:00:00
final_time = 14
initial = "steady"

[boundary]
left = {{ value = "16 + 3*sin(2*pi*t) + 0.6*sin(4*pi*t) + 1.5*sin(0.7*t)" }}
right = {{ value = 11 }}
"""


def problem_text(name: str) -> str:
    """Return the problem file of an example."""
    if name == STREAMBED:
        return _STREAMBED
    return _PROBLEM.format(name=name, **EXAMPLES[name]._asdict())
