"""Compile each weak form once, and bind it to any mesh and data.

A template is a function from trial and test functions, coefficients and a measure to a UFL form.
Every number in a problem reaches the forms through a ``Function``, so no problem compiles anew,
and binding skips UFL's signature computation, which would dominate a small reconstruction.
"""

import hashlib
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import ffcx
import ufl
from dolfinx import fem, jit, mesh

from fem_drift.parallel import anywhere

logger = logging.getLogger(__name__)

Template = Callable[..., ufl.Form]

_compiled: dict[tuple, tuple[Any, list[ufl.Coefficient]]] = {}


def quadrature_degree(domain: mesh.Mesh) -> int:
    """Exact for products of three P2 functions, one of them differentiated."""
    return 7 if domain.topology.dim == 1 else 5


def bind(
    template: Template,
    spaces: Sequence[fem.FunctionSpace],
    *coefficients: fem.Function,
    **switches: bool,
) -> fem.Form:
    """Return ``template(*arguments, *coefficients, dx=dx, **switches)`` ready for assembly.

    Args:
        spaces: The test space, followed by the trial space of a bilinear form.
    """
    domain = spaces[0].mesh
    elements = [space.ufl_element() for space in (*spaces, *coefficients)]
    geometry = domain.ufl_domain().ufl_coordinate_element()
    key = (template, geometry, *elements, *switches.items())
    # Compiling is collective, and a sub-communicator may have left some ranks ahead of others.
    if anywhere(domain.comm, key not in _compiled):
        blank = ufl.Mesh(geometry)
        blanks = [ufl.FunctionSpace(blank, element) for element in elements]
        arguments = [ufl.Argument(blanks[i], i) for i in reversed(range(len(spaces)))]
        slots = [ufl.Coefficient(space) for space in blanks[len(spaces) :]]
        dx = ufl.dx(blank, metadata={"quadrature_degree": quadrature_degree(domain)})
        _compiled[key] = _compile(domain, template(*arguments, *slots, dx=dx, **switches)), slots
    form, slots = _compiled[key]
    data = dict(zip(slots, coefficients))
    return fem.create_form(form, list(spaces), domain, {}, data, {})


def _compile(domain: mesh.Mesh, form: ufl.Form) -> Any:
    # A folder for each form tells us beforehand whether the C compiler will have to run.
    name = hashlib.sha1((ffcx.__version__ + form.signature()).encode()).hexdigest()[:16]
    folder = Path(jit.get_options()["cache_dir"], "fem_drift", name)
    if domain.comm.rank == 0 and not any(folder.glob("*.cached")):
        logger.info("Compiling finite element forms (first run only)", extra={"notice": True})
    return fem.compile_form(
        domain.comm,
        form,
        form_compiler_options={"scalar_type": "float64"},
        jit_options={"cache_dir": folder, "timeout": 60},
    )
