import struct

import meshio
import numpy as np
import pytest
from dolfinx import io, mesh

import fem_drift as fd
from fem_drift.io.meshes import read_mesh
from support import SELF, nodes

# The unit square in two triangles. No cell uses the first node.
POINTS = np.array([[9.0, 9, 0], [0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
TRIANGLES = np.array([[1, 2, 3], [1, 3, 4]])
LEFT, RIGHT, TOP, STRAY = [4, 1], [2, 3], [3, 4], [0, 3]


def midpoints(tagged):
    """The middle of each facet, by tag."""
    domain = tagged.mesh
    return {
        tag: sorted(mesh.compute_midpoints(domain, domain.topology.dim - 1, facets)[:, :2].tolist())
        for tag, facets in tagged.tags.items()
    }


def write_gmsh41(path, is_binary):
    """Curves that are reversed in a group, or in two groups. A surface shares a curve's name."""

    def record(kinds, *numbers):
        if is_binary:
            return struct.pack("=" + kinds, *numbers)
        return " ".join(map(str, numbers)).encode() + b"\n"

    def section(name, body):
        return b"$%s\n%s\n$End%s\n" % (name, body if is_binary else body.rstrip(), name)

    curves = [(LEFT, [-1, 3]), (RIGHT, [2, -3]), (TOP, [1]), (STRAY, [2])]
    entities, elements = record("4Q", 0, 4, 1, 0), record("4Q", 5, 6, 1, 6)
    for k, (ends, groups) in enumerate(curves, 1):
        entities += record(f"i6dQ{len(groups)}iQ", k, *[0.5] * 6, len(groups), *groups, 0)
        elements += record("3iQ3Q", 1, k, 1, 1, k, *np.add(ends, 1))
    entities += record("i6dQiQ2i", 1, *[0.5] * 6, 1, 9, 2, 1, -2)
    elements += record("3iQ8Q", 2, 1, 2, 2, 5, *TRIANGLES[0] + 1, 6, *TRIANGLES[1] + 1)
    points = record("4Q3iQ5Q15d", 1, 5, 1, 5, 2, 1, 0, 5, *range(1, 6), *POINTS.ravel())
    path.write_bytes(
        section(b"MeshFormat", b"4.1 1 8\n" + record("i", 1) if is_binary else b"4.1 0 8")
        + section(b"PhysicalNames", b'2\n1 1 "cold wall"\n2 9 "cold wall"')
        + section(b"Entities", entities)
        + section(b"Nodes", points)
        + section(b"Elements", elements)
    )


@pytest.mark.parametrize("is_binary", [False, True])
def test_gmsh_groups_keep_reversed_and_shared_curves(tmp_path, is_binary):
    write_gmsh41(tmp_path / "square.msh", is_binary)
    tagged = read_mesh(SELF, tmp_path / "square.msh", None)
    left, right, top = [0, 0.5], [1, 0.5], [0.5, 1]
    expected = {"1": [left, top], "cold wall": [left, top], "2": [right], "3": [left, right]}
    assert midpoints(tagged) == expected
    assert len(tagged.mesh.geometry.x) == 4


def write_xdmf(path, points, kind, cells, tags=None):
    """One grid with three coordinates and a flat list of tags, as meshio lays it out."""

    def item(array):
        shape, text = (" ".join(map(str, each)) for each in (np.shape(array), np.ravel(array)))
        return f'<DataItem Dimensions="{shape}" Format="XML">{text}</DataItem>'

    attribute = f'<Attribute Name="tags" Center="Cell">{item(tags)}</Attribute>' if tags else ""
    path.write_text(
        '<Xdmf Version="3.0"><Domain><Grid Name="Grid">'
        f'<Geometry GeometryType="XYZ">{item(points)}</Geometry>'
        f'<Topology TopologyType="{kind}" NumberOfElements="{len(cells)}">{item(cells)}</Topology>'
        f"{attribute}</Grid></Domain></Xdmf>"
    )


def test_a_flat_xdmf_mesh_with_an_unused_node(tmp_path):
    write_xdmf(tmp_path / "cells.xdmf", np.add(POINTS, [0, 0, 2]), "Triangle", TRIANGLES)
    write_xdmf(tmp_path / "tags.xdmf", POINTS, "Polyline", [LEFT, STRAY, RIGHT], [7, 8, 8])
    tagged = read_mesh(SELF, tmp_path / "cells.xdmf", tmp_path / "tags.xdmf")
    assert tagged.mesh.geometry.dim == 2
    assert midpoints(tagged) == {"7": [[0, 0.5]], "8": [[1, 0.5]]}


def test_the_compressed_arrays_of_meshio(tmp_path):
    pytest.importorskip("h5py")
    meshio.write(tmp_path / "cells.xdmf", meshio.Mesh(POINTS, [("triangle", TRIANGLES)]))
    tags = meshio.Mesh(POINTS, [("line", [LEFT, RIGHT])], cell_data={"tags": [[7, 8]]})
    meshio.write(tmp_path / "tags.xdmf", tags)
    tagged = read_mesh(SELF, tmp_path / "cells.xdmf", tmp_path / "tags.xdmf")
    assert midpoints(tagged) == {"7": [[0, 0.5]], "8": [[1, 0.5]]}


@pytest.mark.parametrize(
    ("points", "cells", "words"),
    [(POINTS[:, [0, 2, 1]], TRIANGLES, "first 2 axes"), (POINTS, TRIANGLES + 1, "nodes it lacks")],
)
def test_an_unsound_xdmf_mesh_is_refused(tmp_path, points, cells, words):
    write_xdmf(tmp_path / "cells.xdmf", points, "Triangle", cells)
    with pytest.raises(fd.InputError, match=words):
        read_mesh(SELF, tmp_path / "cells.xdmf", None)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_an_interval_from_xdmf(tmp_path, encoding):
    domain = mesh.create_interval(SELF, 5, [1.0, 3.0])
    domain.topology.create_connectivity(0, 1)
    ends = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] > 2)
    with io.XDMFFile(
        SELF, tmp_path / "old.xdmf", "w", getattr(io.XDMFFile.Encoding, encoding)
    ) as f:
        f.write_mesh(domain)
        f.write_meshtags(mesh.meshtags(domain, 0, ends, np.int32([8])), domain.geometry)
    (tmp_path / "old.xdmf").rename(tmp_path / "rod.xdmf")  # its arrays stay in old.h5
    (tmp_path / "rod.toml").write_text(
        'domain.mesh = "rod.xdmf"\nequation.final_time = "steady"\n'
        "boundary = { left.value = 1, 8.flux = 2 }"
    )
    x, u = nodes(fd.simulate(fd.read_problem(tmp_path / "rod.toml"), 0))
    assert u == pytest.approx(2 * x - 1)
