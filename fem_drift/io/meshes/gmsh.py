"""Gmsh's .msh files, in format 2.2 or 4.1, as text or binary.

meshio reads the nodes and the elements. The physical groups are read here, because meshio keeps
only the first group of an entity, and only one of the groups that share a name.
"""

import contextlib
import io
from collections import defaultdict
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from dolfinx import mesh
from dolfinx.io.utils import cell_perm_vtk

from fem_drift._typing import Indices
from fem_drift.errors import InputError
from fem_drift.io.meshes.arrays import MeshArrays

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


class _PhysicalGroups(NamedTuple):
    """What a file says of its groups ahead of the nodes. Each key is (dimension, number).

    Attributes:
        entities: The points, curves, surfaces or volumes in each group. Format 2.2 lists none,
            and gives the group with each element.
    """

    names: dict[tuple[int, int], str]
    entities: dict[tuple[int, int], list[int]]


def read_gmsh(path: Path) -> MeshArrays:
    """Read the cells of the highest dimension, and the physical groups of their facets."""
    import meshio  # slow to import

    try:
        with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
            file = meshio.gmsh.read(path)
        physical = _read_physical_groups(path)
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
    groups = _facet_groups(file, physical, dimension - 1)
    return MeshArrays(*_CELLS[name], dimension, file.points, _in_basix_order(cells, name), groups)


def _in_basix_order(cells: Indices, name: str) -> Indices:
    """Reorder the nodes of each cell from VTK's order, which meshio keeps, to Basix's."""
    if name == "vertex":
        return cells
    return cells[:, cell_perm_vtk(getattr(mesh.CellType, _CELLS[name][0]), cells.shape[1])]


def _facet_groups(file: Any, physical: _PhysicalGroups, dimension: int) -> dict[str, Indices]:
    """Return the nodes of the facets in each physical group, by its number and by its name."""
    by_number = defaultdict(list)
    for i, block in enumerate(file.cells):
        if block.dim != dimension or block.type not in _CELLS:
            continue
        facets = _in_basix_order(block.data, block.type)
        if physical.entities:
            entity = file.cell_data["gmsh:geometrical"][i]
            for (of, number), members in physical.entities.items():
                if of == dimension and (is_member := np.isin(entity, members)).any():
                    by_number[number].append(facets[is_member])
        elif "gmsh:physical" in file.cell_data:
            numbers = np.abs(file.cell_data["gmsh:physical"][i])
            for number in np.unique(numbers[numbers > 0]).tolist():
                by_number[number].append(facets[numbers == number])
    by_tag: dict[str, list[Indices]] = defaultdict(list)
    for number, parts in sorted(by_number.items()):
        by_tag[str(number)] += parts
        if name := physical.names.get((dimension, number)):
            by_tag[name] += parts
    return {tag: np.concatenate(parts) for tag, parts in by_tag.items()}


def _read_physical_groups(path: Path) -> _PhysicalGroups:
    groups = _PhysicalGroups({}, {})
    with path.open("rb") as file:
        while (section := file.readline()) and section.strip() != b"$Nodes":
            if section.strip() == b"$MeshFormat":
                version, is_binary, size_bytes = file.readline().split()[:3]
            elif section.strip() == b"$PhysicalNames":
                for _ in range(int(file.readline())):
                    dimension, number, name = file.readline().decode().split(maxsplit=2)
                    groups.names[int(dimension), abs(int(number))] = name.strip().strip('"')
            elif section.strip() == b"$Entities" and version != b"4.0":
                groups.entities.update(_read_entities(file, is_binary == b"1", int(size_bytes)))
    return groups


def _read_entities(
    file: BinaryIO, is_binary: bool, size_bytes: int
) -> dict[tuple[int, int], list[int]]:
    """Read the entities of each group from the $Entities section of format 4.1."""

    def read(dtype: str, count: int = 1) -> list[Any]:
        return np.fromfile(file, dtype, count, sep="" if is_binary else " ").tolist()

    size, entities = f"u{size_bytes}", defaultdict(list)
    for dimension, count in enumerate(read(size, 4)):
        for _ in range(count):
            (entity,) = read("i4")
            read("f8", 6 if dimension else 3)  # its bounding box
            for number in read("i4", *read(size)):
                entities[dimension, abs(number)].append(entity)  # the sign is only an orientation
            if dimension:
                read("i4", *read(size))  # the entities that bound it
    return entities
