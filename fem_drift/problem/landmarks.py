"""The times at which a formula switches or peaks, read from its parts that depend on t alone.

Sampling a formula would miss a short pulse. But ``a < t and t < b`` has two comparisons that each
change once and for all, and the centre of a bell is where ``t - c`` changes its sign.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fem_drift._typing import Floats

#: The even times between which a change of sign is sought.
_GRID = 8192
#: Bisection then places it within this share of the final time.
_PRECISION = 1e-13
NONE: Floats = np.empty((0, 2))


def sign_changes(parts: Callable[[Floats], Sequence[Floats]], end: float) -> Floats:
    """Find the times from zero to ``end`` at which any part of a formula changes its sign.

    Args:
        parts: Takes times to the values of each part at those times.
        end: The final time.

    Returns:
        For each change, the times just before and just after it: (change, 2).
    """

    def is_positive(times: Floats) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.reshape(parts(times), (-1, len(times))) > 0

    # Many parts leave zero at the start, as t itself does. An early time spares their bisection.
    times, brackets = np.insert(np.linspace(0, end, _GRID), 1, _PRECISION * end), NONE
    for _ in range(2):  # a pulse may start where another part changes, as in t - floor(t) < 0.001
        times = np.union1d(times, brackets) if len(brackets) else times
        signs = is_positive(times)
        part, index = np.nonzero(signs[:, 1:] != signs[:, :-1])
        if len(part) == len(brackets):
            break
        brackets, rows = times[np.add.outer(index, [0, 1])], np.arange(len(part))
        while np.diff(brackets).max(initial=0) > _PRECISION * end:
            middles = brackets.mean(axis=1)
            has_changed = is_positive(middles)[part, rows] != signs[part, index]
            brackets[rows, has_changed.astype(int)] = middles
    return brackets
