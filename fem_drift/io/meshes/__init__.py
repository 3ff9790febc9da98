"""The mesh of a problem file: a box that we create, or a Gmsh or XDMF file that we read."""

from fem_drift.io.meshes.box import DEFAULT_CELLS, create_box
from fem_drift.io.meshes.reader import read_mesh

__all__ = ["DEFAULT_CELLS", "create_box", "read_mesh"]
