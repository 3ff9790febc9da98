"""Compile each weak form once, and bind it to any mesh and data.

A template is a function from trial and test functions, coefficients and a measure to a UFL form.
Every number in a problem reaches the forms through a ``Function``, so no problem compiles anew,
and binding skips UFL's signature computation, which would dominate a small reconstruction.
"""

from collections.abc import Callable, Sequence
from typing import Any

import ufl
from dolfinx import fem

from fem_drift.discrete.compilation import compile_form
from fem_drift.discrete.parallel import anywhere

Template = Callable[..., ufl.Form]

_compiled: dict[tuple, tuple[Any, list[ufl.Coefficient]]] = {}


def quadrature_degree(V: fem.FunctionSpace) -> int:
    """Return a degree that is exact for three P2 factors, one of them differentiated.

    Cubics on quadrilaterals and hexahedra need more, or some would have no stiffness. Trilinear
    hexahedra, the cells of scans, take the usual 8 points, which are exact for three of their own
    factors on a parallelepiped.
    """
    if V.mesh.topology.cell_name() == "hexahedron" and V.ufl_element().degree == 1:
        return 3
    is_tensor = V.mesh.topology.cell_name() in ("quadrilateral", "hexahedron")
    return 7 if V.mesh.topology.dim == 1 or (is_tensor and V.ufl_element().degree > 2) else 5


def bind(
    template: Template,
    spaces: Sequence[fem.FunctionSpace],
    *coefficients: fem.Function,
    degree: int,
    weight: fem.Function | None = None,
    **switches: bool,
) -> fem.Form:
    """Return ``template(*arguments, *coefficients, dx=dx, **switches)`` ready for assembly.

    Args:
        spaces: The test space, followed by the trial space of a bilinear form.
        degree: That of the quadrature.
        weight: A factor on the measure of every integral, such as r in cylindrical coordinates.
    """
    domain, count = spaces[0].mesh, len(coefficients)
    coefficients += () if weight is None else (weight,)
    elements = [space.ufl_element() for space in (*spaces, *coefficients)]
    geometry = domain.ufl_domain().ufl_coordinate_element()
    key = (template, count, degree, geometry, *elements, *switches.items())
    # Compiling is collective, and a sub-communicator may have left some ranks ahead of others.
    if anywhere(domain.comm, key not in _compiled):
        blank = ufl.Mesh(geometry)
        blanks = [ufl.FunctionSpace(blank, element) for element in elements]
        arguments = [ufl.Argument(blanks[i], i) for i in reversed(range(len(spaces)))]
        slots = [ufl.Coefficient(space) for space in blanks[len(spaces) :]]
        dx = ufl.dx(blank, metadata={"quadrature_degree": degree})
        weak_form = template(*arguments, *slots[:count], dx=dx, **switches)
        if weight is not None:
            integrals = weak_form.integrals()
            weak_form = ufl.Form([i.reconstruct(slots[-1] * i.integrand()) for i in integrals])
        _compiled[key] = compile_form(domain.comm, weak_form), slots
    form, slots = _compiled[key]
    # DOLFINx 0.9 refuses a coefficient that the form does not use.
    used = form.ufl_form.coefficients()
    data = {slot: each for slot, each in zip(slots, coefficients) if slot in used}
    return fem.create_form(form, list(spaces), domain, {}, data, {})
