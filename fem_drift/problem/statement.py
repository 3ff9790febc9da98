"""The public ``Problem``: the known parts of one experiment, as the user states them."""

from collections.abc import Iterable, Mapping
from types import EllipsisType

from dolfinx import fem

from fem_drift._typing import Coefficient
from fem_drift.errors import InputError
from fem_drift.problem.boundary import Condition
from fem_drift.problem.definition import Definition
from fem_drift.problem.sensors import SensorErrors
from fem_drift.problem.unknowns import Unknown


class Problem:
    """One experiment: θ u_t − ∇·(D∇u) + q·∇u + c u = f with everything known but the drift q.

    Coefficients are numbers, UFL expressions, ``Constant``s, ``Function``s or callables of x, in
    any consistent units. They are read anew by each call that takes the problem.

    Args:
        V: A Lagrange space of degree 1 or 2 for u.
        diffusivity: D > 0, in length²/time; or a symmetric, positive definite matrix.
        reaction: c, in 1/time.
        source: f, in units of u per time.
        initial: u at time zero; "steady" for the steady state of the same drift, with the source
            and boundary data of time zero; or "data" for the first readings of a series. A steady
            problem needs none.
        boundary: ``Gradient``, ``Flux``, ``Value`` and ``Exchange`` conditions, or DOLFINx's
            ``dirichletbc`` on V. A part left out has no flux.
        time: The ``Constant`` that stands for t in the source and the boundary data. If they hold
            constants of which none is the time, say so with ``None``.
        final_time: The time T of the measurement, or ``math.inf`` for the steady state. A series
            needs none, and ends with its last reading.
        capacity: θ > 0, such as a porosity or a ratio of heat capacities.
        form: "advective", or "conservative" for ∇·(q u) in place of q·∇u, as in the Fokker–Planck
            equation. A ``Flux``, and a part left out, then mean the total flux.
        unknowns: By name, ``Constant``s and ``Function``s in the coefficients that are to be fitted
            with the drift.
        dispersivity: On an interval, the length β that makes the diffusivity D + β|q|.
        sensor_errors: How far the sensors of a series may be off, which is then fitted too.
        coordinates: "cartesian"; "cylindrical" for a mesh of r or of (r, z); or "spherical" for one
            of r. The axis r = 0 may be part of the mesh, and takes no condition.

    Raises:
        InputError: If the problem is incomplete or has no unique solution.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        diffusivity: Coefficient = 1,
        reaction: Coefficient = 0,
        source: Coefficient = 0,
        initial: Coefficient = None,
        boundary: Iterable[Condition | fem.DirichletBC] = (),
        time: fem.Constant | EllipsisType | None = ...,
        final_time: float | None = None,
        capacity: Coefficient = 1,
        form: str = "advective",
        unknowns: Mapping[str, Unknown] | None = None,
        dispersivity: Coefficient = 0,
        sensor_errors: SensorErrors | None = None,
        coordinates: str = "cartesian",
    ) -> None:
        self._definition = Definition(
            V,
            diffusivity=diffusivity,
            reaction=reaction,
            source=source,
            initial=initial,
            boundary=boundary,
            time=time,
            final_time=final_time,
            capacity=capacity,
            form=form,
            unknowns=unknowns,
            dispersivity=dispersivity,
            sensor_errors=sensor_errors,
            coordinates=coordinates,
        )

    @property
    def V(self) -> fem.FunctionSpace:
        """The space of the states."""
        return self._definition.space.V

    @property
    def final_time(self) -> float | None:
        """The time T of the measurement, unless that is left to a series."""
        return self._definition.final_time


def definition_of(problem: Problem) -> Definition:
    """Return the checked parts of a ``Problem``, or raise an InputError for anything else."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a fem_drift.Problem, not {type(problem).__name__}.")
    return problem._definition
