"""Read the objects in which a DOLFINx program already states its boundary conditions."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl.measure import MeasureSum

from fem_drift._typing import Coefficient, Indices
from fem_drift.discrete.parallel import collectively
from fem_drift.discrete.space import Space
from fem_drift.errors import InputError


def is_measure(on: Any) -> bool:
    """Tell whether a place is given as ``ds``, ``ds(7)``, ``ds((1, 2))`` or ``ds(1) + ds(2)``."""
    return isinstance(on, ufl.Measure | MeasureSum)


def facets_of_measure(
    space: Space, measure: ufl.Measure | MeasureSum, exterior: Indices, name: str
) -> Indices:
    """Find the facets over which a measure integrates. It does not communicate.

    Args:
        space: The space of the states.
        measure: ``ds``, with or without tags.
        exterior: This rank's facets on the boundary. As in a form, tags elsewhere have no effect.
        name: What messages call the condition.

    Raises:
        InputError: If it is no boundary measure of this mesh, or has a number but no tags.
    """
    if isinstance(measure, MeasureSum):
        parts = [facets_of_measure(space, each, exterior, name) for each in measure._measures]
        return np.concatenate(parts)
    if measure.integral_type() != "exterior_facet":
        raise InputError(f"{name} must be on a measure of the boundary, ds, and not on dx or dS.")
    tags, numbers = measure.subdomain_data(), measure.subdomain_id()
    is_ours = measure.ufl_domain() in (None, space.mesh.ufl_domain())
    if isinstance(tags, mesh.MeshTags):
        is_ours &= _compiled(tags.topology) is _compiled(space.mesh.topology)
    if not is_ours:
        raise InputError(f"{name} is on a measure of another mesh. Use that of V.")
    if numbers == "everywhere":
        return exterior
    if not isinstance(tags, mesh.MeshTags) or tags.dim != space.dimension - 1:
        raise InputError(
            f"{name} is on ds({numbers}), which has no facet tags. Make the measure with "
            "ufl.Measure('ds', domain=mesh, subdomain_data=facet_tags)."
        )
    return np.intersect1d(tags.indices[np.isin(tags.values, numbers)], exterior)


def read_dirichletbc(space: Space, bc: fem.DirichletBC, name: str) -> tuple[Coefficient, Indices]:
    """Return the value of a ``dirichletbc``, and the unknowns of it that this rank owns.

    The value shares its memory with the program's ``Constant`` or ``Function``, and so follows it.

    Raises:
        InputError: If the condition, or its function, belongs to another space than V.
    """
    given, (dofs, owned) = _compiled(bc.g), bc.dof_indices()
    is_function = hasattr(given, "function_space")
    spaces = [bc.function_space, given.function_space] if is_function else [bc.function_space]
    with collectively(space.comm):
        if not all(_has_unknowns_of(space.V, _compiled(each)) for each in spaces):
            raise InputError(
                f"{name} belongs to another space than V. Locate its unknowns in V, and "
                "interpolate its value into V."
            )
    if is_function:
        return fem.Function(space.V, la.Vector(given.x)), np.array(dofs[:owned])
    return lambda x: given.value, np.array(dofs[:owned])


def _has_unknowns_of(V: fem.FunctionSpace, other: Any) -> bool:
    is_scalar = other.dofmap.bs == 1 and not len(other.component())
    is_alike = is_scalar and np.array_equal(other.dofmap.map(), V.dofmap.list)
    return is_alike and other.mesh is _compiled(V.mesh)


def _compiled(wrapper: Any) -> Any:
    """Return the C++ object. DOLFINx hands out some with a Python wrapper, and some without."""
    return getattr(wrapper, "_cpp_object", wrapper)
