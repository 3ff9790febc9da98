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
from dolfinx import mesh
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
        """Return the grid's first <Topology>, <Geometry> or <Attribute>."""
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
    """Read the grid of the highest dimension with its facet tags, and list the files read."""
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
    numbers = _read_tags(grid, len(facets))
    return {str(number): facets[numbers == number] for number in np.unique(numbers)}


def _read_tags(grid: _Grid, count: int) -> Indices:
    """Read a grid's attribute. DOLFINx needs a mesh for that, so tag k goes to x = k on a line."""
    attribute = grid.part("Attribute")
    shape = attribute.findall("DataItem")[0].get("Dimensions", str(count)).split()
    if shape not in ([str(count)], [str(count), "1"]):
        raise InputError(f"the tags in {grid.path.name} must be one whole number for each facet.")
    numbers = np.zeros(count, dtype=np.int32)
    if count:
        line = mesh.create_interval(MPI.COMM_SELF, count, [0, count])
        line.topology.create_connectivity(0, 1)
        vertices = Element("Topology", TopologyType="PolyVertex", NumberOfElements=str(count))
        item = SubElement(vertices, "DataItem", Dimensions=f"{count} 1", Format="XML")
        item.text = " ".join(map(str, range(count)))
        with _opened(grid.path, attribute, vertices) as file:
            tags = file.read_meshtags(line, _NAME)
        numbers[mesh.compute_midpoints(line, 0, tags.indices)[:, 0].round().astype(int)] = (
            tags.values
        )
    return numbers


def _heavy_data(path: Path, item: Element) -> tuple[Path, str]:
    """Return the HDF5 file and the dataset that a <DataItem> points to."""
    name, _, dataset = (item.text or "").strip().rpartition(":")
    if not (path.parent / name).is_file():
        raise InputError(f"its arrays are in {name}, which is missing. Put it beside it.")
    return path.parent / name, dataset


@contextmanager
def _opened(path: Path, part: Element, *inline: Element) -> Iterator[XDMFFile]:
    """Show DOLFINx one part of a grid as a file of its own, beside any parts of our making."""
    root, part = Element("Xdmf", Version="3.0"), copy.deepcopy(part)
    SubElement(SubElement(root, "Domain"), "Grid", Name=_NAME).extend([*inline, part])
    item, encoding = part.findall("DataItem")[0], XDMFFile.Encoding.ASCII
    try:
        with tempfile.TemporaryDirectory() as folder:
            if item.get("Format") == "HDF":
                heavy_file, dataset = _heavy_data(path, item)
                _provide(heavy_file, dataset, Path(folder, "part.h5"))
                item.text, encoding = f"part.h5:{dataset}", XDMFFile.Encoding.HDF5
            ElementTree.ElementTree(root).write(Path(folder, "part.xdmf"))
            with XDMFFile(MPI.COMM_SELF, Path(folder, "part.xdmf"), "r", encoding) as file:
                yield file
    except InputError:
        raise
    except (RuntimeError, ValueError, KeyError, OSError) as error:
        raise InputError(
            f"cannot read its {part.tag} ({error}). Write it with XDMFFile. If its arrays are "
            "compressed, as meshio's are, install h5py."
        ) from None


def _provide(heavy_file: Path, dataset: str, target: Path) -> None:
    """Put a dataset in ``target``, unpacked if we can: some builds of DOLFINx lack gzip."""
    try:
        import h5py
    except ImportError:
        target.symlink_to(heavy_file.resolve())
        return
    with h5py.File(heavy_file) as packed, h5py.File(target, "w") as plain:
        plain[dataset] = packed[dataset][()]
