import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

import fem_drift as fd
from fem_drift import _compat
from fem_drift.io.xdmf_output import write_xdmf
from support import SELF, borehole, line, noisy


def read_with_vtk(path):
    """The grid, its points, and its fields by name."""
    reader = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfReader()
    from vtkmodules.util.numpy_support import vtk_to_numpy

    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    assert grid.IsA("vtkUnstructuredGrid")
    data = grid.GetPointData()
    arrays = [data.GetArray(i) for i in range(data.GetNumberOfArrays())]
    fields = {array.GetName(): vtk_to_numpy(array) for array in arrays}
    return grid, vtk_to_numpy(grid.GetPoints().GetData()), fields


def test_vtk_reads_a_result_as_one_grid(tmp_path):
    result = fd.reconstruct(borehole(line(20)), noisy(np.exp, 80, 1e-5), method="bayes")
    fd.write_result(result, tmp_path)
    grid, points, fields = read_with_vtk(tmp_path / "drift.xdmf")
    assert set(fields) == {"drift", "lower", "upper", "profile"} and grid.GetNumberOfCells() == 20
    assert fields["profile"] == pytest.approx(np.exp(points[:, 0]), abs=1e-4)
    assert fields["drift"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_vtk_reads_every_kind_of_cell(tmp_path, cell, degree):
    reference = basix.ufl.element("Lagrange", cell, degree).basix_element.points
    count, dimension = reference.shape
    element = basix.ufl.element("Lagrange", cell, degree, shape=(dimension,))
    domain = _compat.create_mesh(SELF, np.arange(count)[None], 2 * reference, element)
    field = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (dimension,))))
    field.interpolate(lambda x: 1 + 3 * x[:dimension])
    write_xdmf(tmp_path / "cell.xdmf", {"q": field})

    grid, points, fields = read_with_vtk(tmp_path / "cell.xdmf")
    values = fields["q"].reshape(len(points), -1)
    assert values[:, :dimension] == pytest.approx(1 + 3 * points[:, :dimension])
    # Each node lies where VTK's own numbering of the cell expects it.
    read = grid.GetCell(0)
    order = [read.GetPointId(i) for i in range(read.GetNumberOfPoints())]
    if dimension > 1:
        expected = np.reshape(read.GetParametricCoords(), (-1, 3))
        assert points[order] == pytest.approx(2 * expected)
