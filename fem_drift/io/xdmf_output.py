"""Write functions on one mesh as a single XDMF grid, which VTK, PyVista and ParaView all read."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from dolfinx.io import XDMFFile

from fem_drift import _compat
from fem_drift.discrete import parallel
from fem_drift.discrete.geometry import coordinate_element

# VTK's readers know no XDMF cell beyond the quadratic ones.
_HIGHEST_DEGREE = 2


def write_xdmf(path: Path, fields: Mapping[str, fem.Function]) -> None:
    """Write the mesh, and each field at its nodes. The arrays go to an .h5 file beside ``path``."""
    domain = next(iter(fields.values())).function_space.mesh
    degree = min(coordinate_element(domain).degree, _HIGHEST_DEGREE)
    nodal = [_interpolated(field, name, degree) for name, field in fields.items()]
    if coordinate_element(domain).degree > degree:
        domain, nodal = _on_quadratic_mesh(domain, nodal)
    try:
        with XDMFFile(domain.comm, path, "w") as file:
            file.write_mesh(domain)
            for field in nodal:
                file.write_function(field)
    except RuntimeError as error:  # how DOLFINx reports HDF5's failures
        raise OSError(str(error)) from error
    with parallel.collectively(domain.comm):
        if domain.comm.rank == 0:
            _merge_grids(path)


def _lagrange(domain: mesh.Mesh, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
    return fem.functionspace(domain, ("Lagrange", degree, shape or None))


def _interpolated(field: fem.Function, name: str, degree: int) -> fem.Function:
    nodal = fem.Function(_lagrange(field.function_space.mesh, degree, field.ufl_shape), name=name)
    nodal.interpolate(field)
    return nodal


def _on_quadratic_mesh(
    domain: mesh.Mesh, fields: list[fem.Function]
) -> tuple[mesh.Mesh, list[fem.Function]]:
    """Build the mesh through the P2 nodes of a more curved one, and carry P2 fields over."""
    comm, dimension = domain.comm, domain.geometry.dim
    owned_cells = domain.topology.index_map(dimension).size_local
    V = _lagrange(domain, _HIGHEST_DEGREE)
    node_map, cell_nodes = V.dofmap.index_map, V.dofmap.list[:owned_cells]
    cells = node_map.local_to_global(cell_nodes.ravel()).reshape(cell_nodes.shape)
    points = np.ascontiguousarray(V.tabulate_dof_coordinates()[: node_map.size_local, :dimension])
    cell_name = domain.topology.cell_name()
    element = basix.ufl.element("Lagrange", cell_name, _HIGHEST_DEGREE, shape=(dimension,))
    quadratic = _compat.create_mesh(comm, cells, points, element)

    # The new mesh has its own partition, but each of its cells remembers which one it was.
    was, carried = np.asarray(quadratic.topology.original_cell_index), []
    for field in fields:
        dofmap = field.function_space.dofmap
        by_cell = field.x.array.reshape(-1, dofmap.bs)[dofmap.list[:owned_cells]]
        new = fem.Function(_lagrange(quadratic, _HIGHEST_DEGREE, field.ufl_shape), name=field.name)
        nodal = new.x.array.reshape(-1, dofmap.bs)
        nodal[new.function_space.dofmap.list] = parallel.joined(comm, by_cell)[was]
        carried.append(new)
    return quadratic, carried


def _merge_grids(path: Path) -> None:
    """Move the fields into the mesh's grid.

    DOLFINx gives each field a time series of its own, tied to the mesh by an XInclude on which
    VTK's reader crashes.
    """
    tree = ElementTree.parse(path)
    (domain,) = tree.findall("Domain")
    grid, *series = domain.findall("Grid")
    for each in series:
        grid.extend(each.findall(".//Attribute"))
        domain.remove(each)
    ElementTree.indent(tree)
    tree.write(path, encoding="utf-8", xml_declaration=True)
