"""Coefficients that follow the user's time ``Constant``."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from fem_drift._typing import Floats
from fem_drift.discrete.parallel import anywhere


def snapshots(snapshot: Callable[[], Any], clock: fem.Constant, times: Iterable[float]) -> list:
    """Set the clock to each time, and collect what ``snapshot`` returns. Then set it back."""
    rows, value = [], clock.value  # a view, which is faster to set
    before = value.copy()
    try:
        for time in times:
            value[...] = time
            rows.append(np.array(snapshot()))
    finally:
        value[...] = before
    return rows


def constants_read_by(
    function: Callable[[Floats], Any], domain: mesh.Mesh, clock: fem.Constant | None
) -> list[fem.Constant]:
    """Find the constants that a callable depends on.

    Args:
        function: Any callable of x.
        domain: The mesh, at some of whose points it is tried.
        clock: A constant that counts however the callable reaches it.

    Returns:
        The constants that it names, and ``clock`` if it reads that or reacts to it.
    """
    named: list[Any] = []
    with contextlib.suppress(TypeError, ValueError):  # not a plain function
        scopes = inspect.getclosurevars(function)
        named = [*scopes.nonlocals.values(), *scopes.globals.values()]
    constants = [each for each in named if isinstance(each, fem.Constant)]
    if clock is None:
        return constants
    x = domain.geometry.x[:: 1 + len(domain.geometry.x) // 100].T
    reads: list[bool] = []

    def snapshot() -> Any:
        with _noting_reads(clock, reads):
            return function(x.copy())

    try:
        with np.errstate(all="ignore"):
            first, *others = snapshots(snapshot, clock, [0, np.inf, np.nan])
        # Compiled code reacts to the clock without reading it in Python.
        reacts = any(reads) or any(other.tobytes() != first.tobytes() for other in others)
    except Exception:  # at such times; any other fault will show when it is called in earnest
        reacts = True
    return constants + [clock] * anywhere(domain.comm, reacts)


@contextlib.contextmanager
def _noting_reads(constant: Any, reads: list[bool]) -> Iterator[None]:
    """Note each use of a constant's value in the block. No few times would reveal every pulse."""
    usual = constant.__class__
    constant.__class__, constant.reads = _with_noted_reads(usual), reads
    try:
        yield
    finally:
        constant.__class__ = usual
        del constant.reads


@functools.cache
def _with_noted_reads(usual: Any) -> type:
    """Derive a class of constants that note each use of their value in their list ``reads``."""

    def read(self: Any) -> Floats:
        self.reads.append(True)
        return usual.value.fget(self)

    members = {"__slots__": (), "value": property(read, usual.value.fset)}
    return type(usual.__name__, (usual,), members)
