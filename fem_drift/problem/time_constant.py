"""Coefficients that follow the user's time ``Constant``."""

import contextlib
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from fem_drift._typing import Floats
from fem_drift.discrete.parallel import anywhere


def snapshots(snapshot: Callable[[], Any], clock: fem.Constant, times: Iterable[float]) -> list:
    """What ``snapshot`` returns at each time. The clock is left as it was."""
    rows, before = [], clock.value.copy()
    try:
        for time in times:
            clock.value = time
            rows.append(np.array(snapshot()))
    finally:
        clock.value = before
    return rows


def constants_read_by(
    function: Callable[[Floats], Any], domain: mesh.Mesh, clock: fem.Constant | None
) -> list[fem.Constant]:
    """The constants that a callable names, and the clock if it reaches that in some other way."""
    named: list[Any] = []
    with contextlib.suppress(TypeError, ValueError):  # not a plain function
        scopes = inspect.getclosurevars(function)
        named = [*scopes.nonlocals.values(), *scopes.globals.values()]
    constants = [each for each in named if isinstance(each, fem.Constant)]
    if clock is None:
        return constants
    x = domain.geometry.x[:: 1 + len(domain.geometry.x) // 100].T
    try:
        with np.errstate(all="ignore"):
            first, *others = snapshots(lambda: function(x.copy()), clock, [0, np.inf, np.nan])
        reacts = any(other.tobytes() != first.tobytes() for other in others)
    except Exception:  # at such times; any other fault will show when it is called in earnest
        reacts = True
    return constants + [clock] * anywhere(domain.comm, reacts)
