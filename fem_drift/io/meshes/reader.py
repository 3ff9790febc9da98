"""Read a mesh file on one rank, and distribute the mesh with its tagged facets."""

from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph, mesh
from dolfinx.io import distribute_entity_data

from fem_drift import _compat
from fem_drift._typing import Indices
from fem_drift.discrete.parallel import collectively
from fem_drift.errors import InputError, about
from fem_drift.io.meshes.arrays import MeshArrays
from fem_drift.io.meshes.gmsh import read_gmsh
from fem_drift.io.meshes.xdmf import read_xdmf


class TaggedMesh(NamedTuple):
    """A mesh, the facets of each tag's number and name, and the files that they came from."""

    mesh: mesh.Mesh
    tags: dict[str, Indices]
    files: list[Path]


def read_mesh(comm: MPI.Comm, path: Path, tags: Path | None) -> TaggedMesh:
    """Read a mesh, whose facet tags may be in a second XDMF file."""
    arrays, files = None, None
    with about(path), collectively(comm):
        if comm.rank == 0:
            arrays, files = _read_arrays(path, tags)
            arrays = arrays.trimmed()
    blank, all_files = comm.bcast((arrays and arrays.emptied(), files))
    mine = arrays or blank
    element = basix.ufl.element("Lagrange", mine.cell_name, mine.degree, shape=(mine.dimension,))
    domain = _compat.create_mesh(comm, mine.cells, mine.points, element)
    domain.topology.create_connectivity(mine.dimension - 1, mine.dimension)
    facets = {tag: _find_facets(domain, nodes) for tag, nodes in mine.groups.items()}
    return TaggedMesh(domain, facets, all_files)


def _read_arrays(path: Path, tags: Path | None) -> tuple[MeshArrays, list[Path]]:
    if not path.is_file():
        raise InputError("no such file. Its path is relative to the problem file.")
    if path.suffix.lower() == ".xdmf":
        return read_xdmf(path, tags or path)
    if path.suffix.lower() != ".msh" or tags:
        raise InputError("a mesh must be a Gmsh .msh file with its own tags, or an .xdmf file.")
    return read_gmsh(path), [path]


def _find_facets(domain: mesh.Mesh, nodes: Indices) -> Indices:
    """Find this rank's facets among those that any rank gives by their nodes."""
    dimension = domain.topology.dim - 1
    local, ones = distribute_entity_data(domain, dimension, nodes, np.ones(len(nodes), np.int32))
    found = mesh.meshtags_from_entities(domain, dimension, graph.adjacencylist(local), ones)
    return found.indices.copy()
