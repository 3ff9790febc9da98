"""XDMF meshes, as DOLFINx and meshio write them.

``XDMFFile.read_mesh`` keeps flat axes, and ``read_meshtags`` aborts if a node is unused. So DOLFINx
only reads the arrays here, and the mesh is built once they are trimmed.
"""

import copy
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from mpi4py import MPI

import numpy as np
from dolfinx.io import XDMFFile

from fem_drift._typing import Indices
from fem_drift.errors import InputError
from fem_drift.io.meshes.arrays import MeshArrays

#: The dimension of a cell, by how its TopologyType starts.
_DIMENSIONS = {"polyv": 0, "polyl": 1, "edge_": 1, "trian": 2, "quadr": 2, "tetra": 3, "hexah": 3}
_NAME = "grid"


class _Grid(NamedTuple):
    """A <Grid> with one kind of cell, and the file that it is in."""

    path: Path
    element: Element
    dimension: int

    def part(self, tag: str) -> Element:
        """Its first <Topology>, <Geometry> or <Attribute>."""
        part = self.element.find(f"{tag}[DataItem]")
        if part is None:
            raise InputError(f"a grid in {self.path.name} has no {tag}. Write it with XDMFFile.")
        return part

    @property
    def heavy_files(self) -> list[Path]:
        """The HDF5 files that hold its arrays."""
        items = self.element.iterfind(".//DataItem[@Format='HDF']")
        return [_heavy_data(self.path, item)[0] for item in items]


def read_xdmf(path: Path, tags_path: Path) -> tuple[MeshArrays, list[Path]]:
    """The grid of the highest dimension with the tags of its facets, and the files they are in."""
    grid = max(_grids(path), key=lambda grid: grid.dimension)
    if grid.dimension == 0:
        raise InputError("it holds points, but no cells. Export the mesh again.")
    tag_grids = [
        each
        for each in _grids(tags_path)
        if each.dimension == grid.dimension - 1 and each.element.find("Attribute") is not None
    ]
    with _opened(path, grid.part("Topology")) as file:
        cell_type, degree = file.read_cell_type(_NAME)
        cells = file.read_topology_data(_NAME)
    with _opened(path, grid.part("Geometry")) as file:
        points = file.read_geometry_data(_NAME)
    groups = {tag: facets for each in tag_grids for tag, facets in _tagged_facets(each).items()}
    heavy_files = [file for each in (grid, *tag_grids) for file in each.heavy_files]
    arrays = MeshArrays(cell_type.name, degree, grid.dimension, points, cells, groups)
    return arrays, list(dict.fromkeys([path, tags_path, *heavy_files]))


def _grids(path: Path) -> list[_Grid]:
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, OSError) as error:
        raise InputError(f"cannot read {path.name} as XDMF: {error}.") from None
    grids = []
    for element in root.iterfind("Domain/Grid[Topology]"):
        kind = element.findall("Topology")[0].get("TopologyType", "").lower()[:5]
        if kind in _DIMENSIONS:
            grids.append(_Grid(path, element, _DIMENSIONS[kind]))
    if not grids:
        raise InputError(f"{path.name} holds no grid with one kind of cell.")
    return grids


def _tagged_facets(grid: _Grid) -> dict[str, Indices]:
    with _opened(grid.path, grid.part("Topology")) as file:
        facets = file.read_topology_data(_NAME)
    # DOLFINx has no reader for a bare attribute, but reads whole numbers as cells of one node.
    item = copy.copy(grid.part("Attribute").findall("DataItem")[0])
    if item.get("Dimensions", "").split() not in ([str(len(facets))], [str(len(facets)), "1"]):
        raise InputError(f"the tags in {grid.path.name} must be one whole number for each facet.")
    item.attrib = item.attrib | {"Dimensions": f"{len(facets)} 1"}
    as_cells = Element("Topology", TopologyType="PolyVertex", NumberOfElements=str(len(facets)))
    as_cells.append(item)
    with _opened(grid.path, as_cells) as file:
        numbers = file.read_topology_data(_NAME).ravel()
    return {str(number): facets[numbers == number] for number in np.unique(numbers)}


def _heavy_data(path: Path, item: Element) -> tuple[Path, str]:
    """The HDF5 file and the dataset that a <DataItem> points to."""
    name, _, dataset = (item.text or "").strip().rpartition(":")
    if not (path.parent / name).is_file():
        raise InputError(f"its arrays are in {name}, which is missing. Put it beside it.")
    return path.parent / name, dataset


@contextmanager
def _opened(path: Path, part: Element) -> Iterator[XDMFFile]:
    """Show DOLFINx one <Topology> or <Geometry> of a file, as a file of its own."""
    root, part = Element("Xdmf", Version="3.0"), copy.deepcopy(part)
    SubElement(SubElement(root, "Domain"), "Grid", Name=_NAME).append(part)
    item, encoding = part.findall("DataItem")[0], XDMFFile.Encoding.ASCII
    with tempfile.TemporaryDirectory() as folder:
        if item.get("Format") == "HDF":
            heavy_file, dataset = _heavy_data(path, item)
            Path(folder, "part.h5").symlink_to(heavy_file.resolve())
            item.text, encoding = f"part.h5:{dataset}", XDMFFile.Encoding.HDF5
        ElementTree.ElementTree(root).write(Path(folder, "part.xdmf"))
        try:
            with XDMFFile(MPI.COMM_SELF, Path(folder, "part.xdmf"), "r", encoding) as file:
                yield file
        except (RuntimeError, ValueError) as error:
            raise InputError(f"DOLFINx cannot read it ({error}). Write it with XDMFFile.") from None
