"""The six examples of Cen, Zhang and Zhang (arXiv:2510.10940), as problem files."""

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


def problem_text(name: str) -> str:
    """The problem file of an example."""
    return _PROBLEM.format(name=name, **EXAMPLES[name]._asdict())
