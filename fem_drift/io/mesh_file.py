"""Meshes and their tagged boundaries from Gmsh and XDMF files."""

import contextlib
import io
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import cpp, graph, mesh
from dolfinx.io import XDMFFile, distribute_entity_data

from fem_drift import _compat
from fem_drift._typing import Floats, Indices
from fem_drift.errors import InputError, about
from fem_drift.parallel import collectively, joined

#: meshio's names, with the cell and its degree.
_CELLS = {
    "vertex": ("point", 1),
    "line": ("interval", 1),
    "line3": ("interval", 2),
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron27": ("hexahedron", 2),
}
_XDMF_DIMENSIONS = {
    "polyv": 0,
    "polyl": 1,
    "edge_": 1,
    "trian": 2,
    "quadr": 2,
    "tetra": 3,
    "hexah": 3,
}


class Tagged(NamedTuple):
    """A mesh, the facets of each tag's number and name, and the files that they came from."""

    mesh: mesh.Mesh
    tags: dict[str, Indices]
    files: list[Path]


class _Arrays(NamedTuple):
    kind: tuple[str, int]
    points: Floats
    cells: Indices
    groups: list[tuple[list[str], Indices]]

    def emptied(self) -> "_Arrays":
        """What the ranks that do not read pass to DOLFINx."""
        groups = [(keys, facets[:0]) for keys, facets in self.groups]
        return _Arrays(self.kind, self.points[:0], self.cells[:0], groups)


def read_mesh(comm: MPI.Comm, path: Path, tags: Path | None) -> Tagged:
    """Read a mesh, whose facet tags may be in a second XDMF file."""
    with about(path):
        with collectively(comm):
            if not path.is_file():
                raise InputError("no such file. Its path is relative to the problem file.")
        if path.suffix.lower() == ".xdmf":
            return _read_xdmf(comm, path, tags or path)
        if path.suffix.lower() != ".msh" or tags:
            raise InputError("a mesh must be a Gmsh .msh file with its own tags, or an .xdmf file.")
        return _read_gmsh(comm, path)


def _by_number(comm: MPI.Comm, tags: mesh.MeshTags) -> dict[str, Indices]:
    return {str(n): tags.find(n) for n in np.unique(joined(comm, np.unique(tags.values)))}


def _read_gmsh(comm: MPI.Comm, path: Path) -> Tagged:
    with collectively(comm):
        arrays = _gmsh_arrays(path) if comm.rank == 0 else None
    blank = comm.bcast(arrays and arrays.emptied())
    kind, points, cells, groups = arrays or blank
    dimension = points.shape[1]
    element = basix.ufl.element("Lagrange", *kind, shape=(dimension,))
    domain = _compat.create_mesh(comm, cells, points, element)
    domain.topology.create_connectivity(dimension - 1, dimension)
    tags: dict[str, Indices] = {}
    for keys, facets in groups:
        ones = np.ones(len(facets), dtype=np.int32)
        local, ones = distribute_entity_data(domain, dimension - 1, facets, ones)
        found = mesh.meshtags_from_entities(domain, dimension - 1, graph.adjacencylist(local), ones)
        tags |= dict.fromkeys(keys, found.indices.copy())
    return Tagged(domain, tags, [path])


def _gmsh_arrays(path: Path) -> _Arrays:
    import meshio  # slow to import

    try:
        with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
            file = meshio.gmsh.read(path)
    except Exception as error:  # meshio lets through whatever its parsers raise
        raise InputError(
            f"cannot read this Gmsh file ({error!r}). Save it in format 2.2 or 4.1, with a "
            "physical group for the cells and without 'save all elements'."
        ) from None
    dimension = max((block.dim for block in file.cells), default=0)
    types = {block.type for block in file.cells if block.dim == dimension}
    if not dimension or len(types) > 1 or not types <= set(_CELLS):
        raise InputError(
            f"the mesh has cells of type {', '.join(sorted(types)) or 'none'}. It needs one kind: "
            "triangles, quadrilaterals, tetrahedra or hexahedra, of order 1 or complete order 2."
        )
    (name,) = types
    cells = file.get_cells_type(name)
    # Format 2.2 repeats a cell for each physical group that holds it.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    points: Floats = np.ascontiguousarray(file.points[:, :dimension], dtype=float)
    if np.ptp(file.points[np.unique(cells), dimension:], axis=0).sum() > 1e-9 * np.ptp(points):
        raise InputError(
            f"its {dimension}-D cells do not lie along the first {dimension} axes. Rotate the "
            "mesh, or add the physical group that holds its inner cells."
        )
    groups = _gmsh_groups(file, dimension - 1)
    return _Arrays(_CELLS[name], points, _in_basix_order(cells, name), groups)


def _in_basix_order(cells: Indices, name: str) -> Indices:
    if name != "vertex":
        cells = cells[:, cpp.io.perm_vtk(getattr(mesh.CellType, _CELLS[name][0]), cells.shape[1])]
    return np.ascontiguousarray(cells, dtype=np.int64)


def _gmsh_groups(file: Any, dimension: int) -> list[tuple[list[str], Indices]]:
    """The number and names of each physical group of facets, and their nodes."""
    names = {name: number for name, (number, of) in file.field_data.items() if of == dimension}
    groups: dict[int, list[Indices]] = {}
    for i, (block, numbers) in enumerate(zip(file.cells, file.cell_data.get("gmsh:physical", []))):
        if block.dim == dimension and block.type in _CELLS:
            facets = _in_basix_order(block.data, block.type)
            members = {int(n): np.flatnonzero(numbers == n) for n in np.unique(numbers) if n}
            # In format 4.1 only the named sets show a facet's second group.
            members |= {
                n: file.cell_sets[key][i] for key, n in names.items() if key in file.cell_sets
            }
            for number, rows in members.items():
                groups.setdefault(number, []).append(facets[rows])
    return [
        ([str(number), *(key for key, n in names.items() if n == number)], np.concatenate(parts))
        for number, parts in sorted(groups.items())
    ]


def _read_xdmf(comm: MPI.Comm, path: Path, tags_path: Path) -> Tagged:
    with collectively(comm):
        grids, encoding, files = _xdmf_grids(path)
        tag_grids, tag_encoding, tag_files = _xdmf_grids(tags_path)
    name, dimension, _ = max(grids, key=lambda grid: grid[1])
    tags: dict[str, Indices] = {}
    try:
        with XDMFFile(comm, path, "r", encoding) as file:
            domain = file.read_mesh(name=name)
        domain.topology.create_connectivity(dimension - 1, dimension)
        for name, of, has_values in tag_grids:
            if has_values and of == dimension - 1:
                with XDMFFile(comm, tags_path, "r", tag_encoding) as file:
                    tags |= _by_number(comm, file.read_meshtags(domain, name))
    except RuntimeError as error:
        raise InputError(f"DOLFINx cannot read it ({error}). Write it with XDMFFile.") from None
    return Tagged(domain, tags, files + tag_files)


def _xdmf_grids(path: Path) -> tuple[list[tuple[str, int, bool]], Any, list[Path]]:
    """Each grid's name, dimension and whether it has values; the encoding; and the files."""
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, OSError) as error:
        raise InputError(f"cannot read {path.name} as XDMF: {error}.") from None
    grids = []
    for grid in root.iterfind("Domain/Grid[Topology]"):
        kind = grid.findall("Topology")[0].get("TopologyType", "").lower()[:5]
        if kind in _XDMF_DIMENSIONS:
            grids.append(
                (grid.get("Name", ""), _XDMF_DIMENSIONS[kind], bool(grid.findall("Attribute")))
            )
    if not grids:
        raise InputError(f"{path.name} holds no grid with one kind of cell.")
    items = root.iterfind(".//DataItem[@Format='HDF']")
    heavy = {path.parent / (item.text or "").strip().split(":")[0] for item in items}
    for file in heavy:
        if not file.is_file():
            raise InputError(f"its arrays are in {file.name}, which is missing. Put it beside it.")
    return grids, XDMFFile.Encoding.HDF5 if heavy else XDMFFile.Encoding.ASCII, [path, *heavy]
