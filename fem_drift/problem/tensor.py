"""A diffusivity that depends on the direction: a symmetric, positive definite matrix."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from fem_drift._typing import Coefficient, Floats
from fem_drift.discrete.geometry import Sites, describe_point
from fem_drift.discrete.parallel import anywhere, collectively
from fem_drift.errors import InputError
from fem_drift.problem.coefficients import Field, Sampler

#: Mirrored entries may differ by this share of the largest entry, as with six printed digits.
_ASYMMETRY = 1e-5
#: A principal value below this share of the largest one is a zero, up to rounding.
_SINGULAR = 1e-14
#: A callable is tried at so many points, which is the length of no matrix, flat or in rows.
_TRIAL_POINTS = 5


class Tensor(Field):
    """A matrix D. Used as a ``Field``, it gives the geometric mean of its principal values.

    That mean is the D of scales and tolerances. The equation itself takes ``matrices``.
    """

    def __init__(self, name: str, entries: list[Field], domain: mesh.Mesh) -> None:
        super().__init__(name, 1, domain)
        self._entries = entries
        self.constants = [constant for entry in entries for constant in entry.constants]
        self.varies = any(entry.varies for entry in entries)

    def within(
        self, setting: Callable[[], AbstractContextManager[None]], factor: float = 1.0
    ) -> "Tensor":
        other = copy.copy(self)
        other._entries = [entry.within(setting, factor) for entry in self._entries]
        return other

    def holds(self, constant: fem.Constant) -> bool:
        return any(entry.holds(constant) for entry in self._entries)

    def sampler(self, sites: Sites) -> Sampler:
        mean = geometric_mean(self.matrices(sites))
        return lambda times: np.broadcast_to(mean, (len(times), sites.count))

    def matrices(self, sites: Sites) -> Floats:
        """Evaluate D at some sites: (site, row, column).

        Raises:
            InputError: If it is not symmetric and positive definite. The message gives the place.
        """
        size = self._domain.geometry.dim
        given = np.transpose([entry(sites) for entry in self._entries]).reshape(-1, size, size)
        matrices = (given + given.swapaxes(1, 2)) / 2
        largest = np.abs(given).max(axis=(1, 2), initial=0)
        faults = {
            "symmetric": 2 * np.abs(given - matrices).max(axis=(1, 2)) > _ASYMMETRY * largest,
            "positive definite": np.linalg.eigvalsh(matrices)[:, 0] <= _SINGULAR * largest,
        }
        with collectively(self._domain.comm):
            for quality, is_faulty in faults.items():
                if is_faulty.any():
                    site = is_faulty.argmax()
                    rows = [[float(f"{entry:.6g}") for entry in row] for row in given[site]]
                    raise InputError(
                        f"{self.name} must be {quality}, but is {rows} at "
                        f"{describe_point(sites.x[:size, site])}."
                    )
        return matrices


def geometric_mean(matrices: Floats) -> Floats:
    """Return the geometric mean of the principal values of each of some matrices."""
    return np.linalg.det(matrices) ** (1 / matrices.shape[-1])


def scalar_or_tensor(
    name: str, value: Coefficient, domain: mesh.Mesh, time: fem.Constant | None
) -> Field:
    """Read a coefficient that may be a scalar or a matrix.

    Args:
        name: What messages call it.
        value: Any scalar coefficient; or rows of such, an array, a UFL matrix, or a callable that
            returns rows or, as for ``Function.interpolate``, all entries row after row.
        domain: The mesh.
        time: The constant that stands for t, if any.

    Raises:
        InputError: If a matrix does not have a row and a column for each axis.
    """
    size = domain.geometry.dim
    if isinstance(value, ufl.core.expr.Expr):
        shape = value.ufl_shape
        entries = [value[index] for index in np.ndindex(shape)] if shape else []
    elif _is_sequence(value):
        rows = [list(row) if _is_sequence(row) else [] for row in value]
        shape = len(rows), *{len(row) for row in rows}
        entries = [entry for row in rows for entry in row]
    elif callable(value) and size > 1 and _returns_matrix(value, domain):
        shape = size, size
        entries = [lambda x, k=k: _flat(name, value(x), size)[k] for k in range(size**2)]
    else:
        shape = ()
    if not shape:
        return Field(name, value, domain, time)
    if shape != (size, size):
        raise InputError(
            f"{name} must be a scalar, or a matrix of {size} row(s) with {size} entries each. "
            "Write out the zeros of a diagonal one."
        )
    fields = [Field(name, entry, domain, time) for entry in entries]
    return fields[0] if size == 1 else Tensor(name, fields, domain)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _returns_matrix(function: Callable[[Floats], Any], domain: mesh.Mesh) -> bool:
    x, size, is_matrix = domain.geometry.x, domain.geometry.dim, False
    with collectively(domain.comm), np.errstate(all="ignore"):
        if len(x):
            result = function(x[np.arange(_TRIAL_POINTS) % len(x)].T.copy())
            is_matrix = _is_sequence(result) and len(result) in (size, size**2)
    return anywhere(domain.comm, is_matrix)


def _flat(name: str, matrix: Any, size: int) -> Any:
    if len(matrix) == size**2:
        return matrix
    if not all(_is_sequence(row) and len(row) == size for row in matrix):
        raise InputError(f"{name} must return a scalar, or {size} rows of {size} entries each.")
    return [entry for row in matrix for entry in row]
