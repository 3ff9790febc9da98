"""A Lagrange space with its quadrature, and the weak forms that every method shares."""

import functools
import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeVar, cast

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from fem_drift import _compat
from fem_drift._typing import Floats, Mask
from fem_drift.discrete import forms, parallel
from fem_drift.discrete.geometry import Sites
from fem_drift.discrete.layout import Layout
from fem_drift.discrete.line import Line
from fem_drift.errors import InputError, require_choice

#: The sides of the bounding box: the lower and the upper one along x, then y, then z.
SIDES = ("left", "right", "bottom", "top", "back", "front")
#: For each kind of coordinates: the power of r in the measure, the angle that the mesh leaves out,
#: and the most axes that the mesh may have.
_COORDINATES = {
    "cartesian": (0, 1.0, 3),
    "cylindrical": (1, 2 * math.pi, 2),
    "spherical": (2, 4 * math.pi, 1),
}

# The rounding of a position: a share of the length that text with ten digits may lose, and units
# in the last place for a mesh far from the origin.
_ROUNDING_SHARE = 1e-9
_ROUNDING_ULPS = 8

_Kept = TypeVar("_Kept")

#: By the coordinates and the identity of V, which stays unique as each Space keeps its V alive.
_in_use: "weakref.WeakValueDictionary[tuple[int, str], Space]" = weakref.WeakValueDictionary()


def mass_form(u: Any, v: Any, c: Any, dx: ufl.Measure) -> ufl.Form:
    return c * u * v * dx


def stiffness_form(u: Any, v: Any, D: Any, dx: ufl.Measure) -> ufl.Form:
    return D * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx


def tensor_stiffness_form(u: Any, v: Any, *entries: Any, dx: ufl.Measure) -> ufl.Form:
    size = math.isqrt(len(entries))
    D = ufl.as_matrix([entries[row * size : (row + 1) * size] for row in range(size)])
    return ufl.dot(D * ufl.grad(u), ufl.grad(v)) * dx


def convection_form(u: Any, v: Any, *q: Any, dx: ufl.Measure) -> ufl.Form:
    return ufl.dot(ufl.as_vector(q), ufl.grad(u)) * v * dx


def divergence_form(u: Any, v: Any, *q: Any, dx: ufl.Measure) -> ufl.Form:
    return -u * ufl.dot(ufl.as_vector(q), ufl.grad(v)) * dx


def load_form(v: Any, f: Any, dx: ufl.Measure) -> ufl.Form:
    return f * v * dx


@functools.cache
def _quadrature_element(cell: str, degree: int) -> Any:
    return basix.ufl.quadrature_element(cell, degree=degree)


def _check(V: object) -> None:
    _compat.require_real_build()
    example = "such as fem.functionspace(mesh, ('Lagrange', 2))"
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(f"V must be a DOLFINx function space, {example}.")
    element = V.ufl_element()
    scalar = not element.reference_value_shape and not V.component()
    lagrange = scalar and element.family_name == "P" and not element.discontinuous
    if not (lagrange and element.degree in (1, 2)):
        raise InputError(f"V must be a scalar Lagrange space of degree 1 or 2, {example}.")
    domain = V.mesh
    if domain.geometry.x.dtype != np.float64:
        raise InputError("the mesh must be in double precision: pass dtype=np.float64.")
    if domain.geometry.dim != domain.topology.dim:
        raise InputError(
            f"the mesh has {domain.topology.dim}-D cells in {domain.geometry.dim}-D space. "
            f"Create or read it with gdim={domain.topology.dim}."
        )
    if domain.topology.cell_name() in ("prism", "pyramid"):
        raise InputError("prisms and pyramids are not supported. Use tetrahedra or hexahedra.")


class Space:
    """The space V of the states. Coefficients enter its forms as values at ``quadrature``.

    While ``Space(V)`` is in use and its mesh has not moved, ``Space(V)`` is that same object. Each
    of its function spaces and matrices holds MPI communicators, and MPICH has only about 2,000.

    In cylindrical and spherical coordinates the first axis is r, and the measure of every form has
    the ``weight`` r or r². That is scaled to a mean of one, so that ``volume`` stays the mesh's.

    Attributes:
        power: That of r in the measure.
        true_measure: The factor from an integral in this measure to one over the body itself.
        has_axis: Whether the mesh reaches r = 0, which is then no part of the body's boundary.
        lower, upper: Corners of the mesh's bounding box.
        length: Its longest side, the yardstick L of every relative tolerance.
        rounding: How far a position may be off by rounding alone.
    """

    def __new__(cls, V: fem.FunctionSpace, coordinates: str = "cartesian") -> "Space":
        _check(V)
        require_choice("coordinates", coordinates, _COORDINATES)
        known = _in_use.get((id(V), coordinates))
        is_current = known is not None and np.array_equal(known._geometry, V.mesh.geometry.x)
        # Setting up is collective, and ranks need not have collected their garbage alike.
        if parallel.anywhere(V.mesh.comm, not is_current) or known is None:
            known = super().__new__(cls)
            known._set_up(V, coordinates)
            _in_use[id(V), coordinates] = known
        return known

    def _set_up(self, V: fem.FunctionSpace, coordinates: str) -> None:
        self._geometry: Floats = V.mesh.geometry.x.copy()
        self.V, self.mesh, self.comm = V, V.mesh, V.mesh.comm
        self.dimension: int = self.mesh.topology.dim
        self.degree: int = V.ufl_element().degree
        self.layout = Layout(V)
        x = self.mesh.geometry.x[:, : self.dimension]
        self.lower: Floats = parallel.smallest(self.comm, x.min(axis=0, initial=np.inf))
        self.upper: Floats = parallel.largest(self.comm, x.max(axis=0, initial=-np.inf))
        self.length = float((self.upper - self.lower).max())
        farthest = max(np.abs(self.lower).max(), np.abs(self.upper).max())
        self.rounding = _ROUNDING_SHARE * self.length + _ROUNDING_ULPS * float(np.spacing(farthest))

        cell_map = self.mesh.topology.index_map(self.dimension)
        self.owned_cells: int = cell_map.size_local
        self.cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
        degree = forms.quadrature_degree(V)
        element = _quadrature_element(self.mesh.topology.cell_name(), degree)
        self._W = fem.functionspace(self.mesh, element)
        self._quadrature_dofs = self._W.dofmap.list.ravel()
        points, self.reference_weights = element.custom_quadrature()
        self.quadrature = Sites(self.mesh, self.cells, points)
        self._coefficients = list[fem.Function]()
        self._forms: dict[forms.Template, fem.Form] = {}
        self._kept: dict[Hashable, Any] = {}
        self._scaled: weakref.WeakValueDictionary[Hashable, Floats] = weakref.WeakValueDictionary()
        self._set_up_measure(coordinates)

    def _set_up_measure(self, coordinates: str) -> None:
        self.coordinates, self._weight = coordinates, None
        self.power, self.true_measure, most_axes = _COORDINATES[coordinates]
        self.has_axis = bool(self.power and self.lower[0] <= self.rounding)
        if not self.power:
            return
        if self.dimension > most_axes:
            raise InputError(
                f"{coordinates} coordinates take an interval of r"
                f"{', or a 2-D mesh of (r, z)' * (most_axes > 1)}, not a {self.dimension}-D mesh."
            )
        if self.lower[0] < -self.rounding:
            raise InputError(
                f"in {coordinates} coordinates the first axis is the radius, but the mesh starts "
                f"at {self.lower[0]:g}. Mesh only r ≥ 0."
            )
        powers = self.quadrature.x[0] ** self.power
        sums = parallel.total(self.layout.comm, np.sum([self.load(powers), self.load(1.0)], 1))
        self._mean_power = sums[0] / sums[1]
        self.true_measure *= self._mean_power
        self._forms.clear()  # they lack the weight
        self._weight = fem.Function(fem.functionspace(self.mesh, ("Lagrange", 2)))
        self._weight.interpolate(lambda x: self.weight(x[0]))

    def weight(self, r: Floats) -> Floats:
        """Return the weight in the measure at some values of the first coordinate."""
        return r**self.power / self._mean_power if self.power else np.ones(np.shape(r))

    def bind(
        self,
        template: forms.Template,
        spaces: Sequence[fem.FunctionSpace],
        *coefficients: fem.Function,
        **switches: bool,
    ) -> fem.Form:
        """Make a form as ``forms.bind`` does, in the measure of these coordinates."""
        degree, weight = forms.quadrature_degree(self.V), self._weight
        return forms.bind(template, spaces, *coefficients, degree=degree, weight=weight, **switches)

    def enriched(self) -> "Space":
        """Return a space of the next higher degree on this mesh, for estimates of the error."""
        other = object.__new__(Space)  # past the check, since only users are held to degree two
        other._set_up(fem.functionspace(self.mesh, ("Lagrange", self.degree + 1)), self.coordinates)
        return other

    def kept(self, key: Hashable, build: Callable[[], _Kept]) -> _Kept:
        """Return something that depends on the space alone, and build it only once.

        Args:
            key: What it is kept under.
            build: Makes it, on the first call with this key.
        """
        if key not in self._kept:
            self._kept[key] = build()
        return cast(_Kept, self._kept[key])

    @cached_property
    def line(self) -> Line:
        """On an interval, the nodes in order."""
        return Line(self.layout)

    @cached_property
    def linear(self) -> Layout:
        """The P1 space on the same mesh."""
        return Layout(self.V if self.degree == 1 else fem.functionspace(self.mesh, ("Lagrange", 1)))

    @cached_property
    def drifts(self) -> Layout:
        """The space in which K lives: V on an interval, else P1 vectors."""
        if self.dimension == 1:
            return self.layout
        return Layout(fem.functionspace(self.mesh, ("Lagrange", 1, (self.dimension,))))

    @cached_property
    def nodes(self) -> Sites:
        """The sites of the unknowns that this rank owns."""
        cell_dofs = self.V.dofmap.list
        site = np.zeros(cell_dofs.max(initial=-1) + 1, dtype=np.intp)
        site[cell_dofs.ravel()] = np.arange(cell_dofs.size)
        reference = self.V.ufl_element().basix_element.points
        return Sites(self.mesh, self.cells, reference, site[: self.V.dofmap.index_map.size_local])

    @cached_property
    def on_boundary(self) -> Mask:
        """Which unknowns lie on the boundary."""
        self.mesh.topology.create_connectivity(self.dimension - 1, self.dimension)
        facets = mesh.exterior_facet_indices(self.mesh.topology)
        return self.layout.mask(fem.locate_dofs_topological(self.V, self.dimension - 1, facets))

    def quadrature_function(self, values: Floats | float) -> fem.Function:
        """Return a form coefficient with these values at the quadrature points."""
        function = fem.Function(self._W)
        self.fill(function, values)
        return function

    def fill(self, function: fem.Function, values: Floats | float) -> None:
        """Set the values of a function from ``quadrature_function`` at the quadrature points."""
        function.x.array[self._quadrature_dofs] = values

    def _form(self, template: forms.Template, rank: int, *coefficients: Floats | float) -> fem.Form:
        while len(self._coefficients) < len(coefficients):
            self._coefficients.append(fem.Function(self._W))
        slots = self._coefficients[: len(coefficients)]
        for slot, values in zip(slots, coefficients):
            self.fill(slot, values)
        if template not in self._forms:
            self._forms[template] = self.bind(template, [self.V] * rank, *slots)
        return self._forms[template]

    def weighted_mass(self, weight: Floats | float) -> Floats:
        """Assemble the entries of (c u, v), from c as a number or at the quadrature points."""
        return self._weighted(mass_form, weight)

    def stiffness(self, diffusivity: Floats) -> Floats:
        """Assemble the entries of S = (D ∇u, ∇v), from a number or a matrix at each point."""
        if diffusivity.ndim > 1:
            entries = diffusivity.reshape(-1, self.dimension**2).T
            return self.layout.entries(self._form(tensor_stiffness_form, 2, *entries))
        return self._weighted(stiffness_form, diffusivity)

    def _weighted(self, template: forms.Template, weight: Floats | float) -> Floats:
        """Assemble a weighted form. A uniform weight only scales entries that the space keeps.

        Those are read-only, since experiments with the same weight share them.
        """
        values = np.asarray(weight, dtype=float)
        extremes = np.array([values.max(initial=-np.inf), -values.min(initial=np.inf)])
        largest, negated_least = parallel.largest(self.comm, extremes)
        if largest != -negated_least:
            return self.layout.entries(self._form(template, 2, weight))
        key = template, float(largest)
        if (entries := self._scaled.get(key)) is None:
            entries = self.kept(template, lambda: self.layout.entries(self._form(template, 2, 1.0)))
            if largest != 1:  # zeros take no memory until they are written
                entries = key[1] * entries if largest else np.zeros(len(entries))
            entries.flags.writeable = False
            self._scaled[key] = entries
        return entries

    def convection(self, drift: Floats) -> Floats:
        """Assemble the entries of (q·∇u, v), from q as (component, quadrature point)."""
        return self.layout.entries(self._form(convection_form, 2, *drift))

    def divergence(self, drift: Floats) -> Floats:
        """Assemble the entries of −(q u, ∇v): (∇·(q u), v) less what crosses the boundary."""
        return self.layout.entries(self._form(divergence_form, 2, *drift))

    def load(self, source: Floats | float) -> Floats:
        """Assemble the vector (f, v), from f at the quadrature points."""
        return self.layout.vector(self._form(load_form, 1, source))

    @cached_property
    def mass(self) -> Floats:
        """The entries of M = (u, v)."""
        return self.weighted_mass(1.0)

    @cached_property
    def volume(self) -> float:
        """|Ω|."""
        return float(parallel.total(self.layout.comm, self.mass.sum()))

    @cached_property
    def cell_size(self) -> float:
        """The mean spacing h of the vertices."""
        cells = self.mesh.topology.index_map(self.dimension).size_global
        per_box = {"triangle": 2, "tetrahedron": 6}.get(self.mesh.topology.cell_name(), 1)
        return (self.volume * per_box / cells) ** (1 / self.dimension)

    @cached_property
    def node_weights(self) -> Floats:
        """Positive weights, summing to one, that make a sum over nodes a mean over Ω."""
        diagonal = self.mass[self.layout.diagonal]
        return diagonal / parallel.total(self.layout.comm, diagonal.sum())

    def mean(self, nodal: Floats | Mask) -> float:
        """Return the mean over Ω of values at the nodes."""
        return float(self.layout.dot(self.node_weights, nodal.astype(float)))

    def rms(self, nodal: Floats) -> float:
        """Return the root mean square over Ω of nodal values, summed over any leading axis."""
        return self.mean(nodal**2 if nodal.ndim == 1 else (nodal**2).sum(axis=0)) ** 0.5

    def at_nodes(self, function: fem.Function) -> Floats:
        """Evaluate a Lagrange function on this mesh at the nodes of V: (component, node)."""
        if function.function_space is self.V:
            return self.layout.values(function)[None]
        return self.layout.spread(self.nodes.values_of(function).T).T
