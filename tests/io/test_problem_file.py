import json

import meshio
import numpy as np
import pytest
from dolfinx import io, mesh

import fem_drift as fd
from fem_drift.command.examples import problem_text
from fem_drift.discrete import forms
from support import SELF, error, nodes, noisy

EXAMPLE = problem_text("a")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "case.toml"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return fd.read_problem(path, **options)

    return read


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("reaction =", "reacton =", "'reacton'. Did you mean 'reaction'"),
        ("[boundary]", "[boundry]", "Did you mean 'boundary'"),
        ("left =", "top =", "'top'"),
        ("gradient = 1 ", "gradient = 1, flux = 1 ", "boundary.left needs exactly one"),
        ("final_time = 1.0", 'final_time = "stedy"', "Did you mean 'steady'"),
        ("final_time = 1.0", 'final_time = "steady"', "boundary.right.gradient.*'t'"),
        ("final_time = 1.0", "final_time = 0", "final_time must be a positive"),
        ('initial = "sin(pi*x)"', "", "needs initial"),
        ("diffusivity = 1", "diffusivity = -1", "diffusivity must be positive"),
        ("diffusivity = 1", 'diffusivity = "x"', "diffusivity must be positive"),
        ("diffusivity = 1", 'diffusivity = "1 + t"', "diffusivity.*'t'"),
        ("diffusivity = 1", "diffusivity = true", "diffusivity: expected a number"),
        ("diffusivity = 1", "diffusivity = nan", "diffusivity.*not finite"),
        ("diffusivity = 1", "diffusivity = 1,5", "TOML.*line 8"),
        ("10 + 10*x", "log(x)", "source.*not finite at x = 0"),
        ("10 + 10*x", "1/(x - 0.31415926)", "source.*not finite at x = 0.31415"),
        ("10 + 10*x", "9**9**9", "source.*not finite"),
        ("10 + 10*x", "open('f')", "source.*unknown function"),
        ("1 + t", "1/(t - 0.7071)", "right.gradient.*not finite at t = 0.7071"),
        ("[0.0, 1.0]", "[1.0, 0.0]", "interval.*rise"),
        ("[0.0, 1.0]", "[0, [1, 2]]", "interval"),
        ("interval = [0.0, 1.0]", 'mesh = "none.msh"', "none.msh.*no such file"),
        ('"sin(pi*x)"', '{ file = "none.csv" }', "initial.*none.csv"),
    ],
)
def test_a_fault_names_the_file_and_the_key(read, old, new, words):
    with pytest.raises(fd.InputError, match=r"case\.toml: .*" + words):
        read(EXAMPLE.replace(old, new))


def test_limits_are_refused_at_once(read):
    with pytest.raises(fd.InputError, match="limit"):
        read(EXAMPLE, cells=10**9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read, encoding):
    assert read(("# in °C\n" + EXAMPLE).replace("\n", "\r\n").encode(encoding)).final_time == 1


def test_no_break_spaces_count_as_spaces(read):
    assert read(EXAMPLE.replace(" ", "\u00a0").encode()).final_time == 1


def test_other_numbers_compile_no_form(read):
    data = noisy(lambda x: 2 + x + x**2 / 2, 50, 1e-4)
    fd.reconstruct(read(EXAMPLE), data)
    before = len(forms._compiled)
    fd.reconstruct(
        read(EXAMPLE.replace("10*x", "floor(3*x)*exp(-t)").replace("= 5", '= "4 + x"')), data
    )
    assert len(forms._compiled) == before


LAYERED = """
domain.interval = [0, 2]
equation = { diffusivity = %s, final_time = "steady" }
boundary = { left.value = "fit", right.value = "fit" }
"""


@pytest.mark.parametrize("diffusivity", ['"where(x < 0.777, 1, 4)"', '{ file = "layers.csv" }'])
def test_a_layer_gets_a_vertex(read, tmp_path, diffusivity):
    (tmp_path / "layers.csv").write_text("depth,D\n2,4\n0.777,4\n0.777,1\n0,1\n")
    problem = read(LAYERED % diffusivity, cells=32)
    data = noisy(
        lambda x: np.exp(2 * np.interp(x, [0, 0.777, 2], [0, 0.777, 1.08275])), 400, 0, ends=(0, 2)
    )
    result = fd.reconstruct(problem, data)
    assert np.abs(problem.V.mesh.geometry.x[:, 0] - 0.777).min() < 1e-12
    assert error(result, lambda x: 2 + 0 * x) < 2e-3 and not result.warnings


DATED = """
domain.interval = [0, 1]
[equation]
initial = { file = "day0.csv", columns = ["depth", "T"] }
source = { file = "heat.csv" }
final_time = 0.5
[boundary]
left.value = { file = "surface.csv" }
right.gradient = 1
"""


def test_tables_make_a_complete_problem(read, tmp_path):
    # u = x + 2t, for q = 1 + x
    (tmp_path / "day0.csv").write_text("T;id;depth\n0,5;1;0,5\n0;1;0\n0,9;1;1\n1,1;1;1\n")
    (tmp_path / "surface.csv").write_text("0,0\n0.3,0.6\n0.9,1.8\n")
    (tmp_path / "heat.csv").write_text("x,f\n0,3\n1,4\n")
    assert error(fd.reconstruct(read(DATED), noisy(lambda x: x + 1, 98, 0)), lambda x: 1 + x) < 1e-5
    (tmp_path / "heat.csv").write_text("0,3\n1,4\n")
    with pytest.raises(fd.InputError, match=r"source.*of x or of t"):
        read(DATED)
    with pytest.raises(fd.InputError, match=r"surface.csv.*0 to 0.9.*from 0 to 5"):
        read(DATED.replace("0.5", "5").replace('"heat.csv"', '"heat.csv", variable = "x"'))


def test_experiments_override_side_by_side(read):
    text = (
        LAYERED.replace('"fit"', "1") % 1
        + "[[experiment]]\n[[experiment]]\nboundary.left.value = 3\n"
    )
    first, second = (nodes(fd.simulate(problem, 0)) for problem in read(text))
    assert first[1] == pytest.approx(1) and second[1] == pytest.approx(3 - second[0])


TAGGED = """
domain.mesh = "%s"
equation.final_time = "steady"
boundary = { %s.value = 1, 8.flux = 2 }
"""
GMSH_CELLS = {"triangle": "line", "quad": "line", "tetra": "triangle", "hexahedron": "quad"}


def tagged_box(name):
    kind = next(cell for cell in mesh.CellType if cell.name.startswith(name))
    is_flat = GMSH_CELLS[name] == "line"
    domain = (
        mesh.create_unit_square(SELF, 3, 3, kind)
        if is_flat
        else mesh.create_unit_cube(SELF, 2, 2, 2, kind)
    )
    facet = domain.topology.dim - 1
    domain.topology.create_connectivity(facet, facet + 1)
    sides = [
        mesh.locate_entities_boundary(domain, facet, lambda x, at=at: np.isclose(x[0], at))
        for at in (0, 1)
    ]
    facets, numbers = np.concatenate(sides), np.repeat([7, 8], len(sides[0])).astype(np.int32)
    return domain, mesh.meshtags(domain, facet, np.sort(facets), numbers[np.argsort(facets)])


@pytest.mark.parametrize("name", GMSH_CELLS)
def test_gmsh_files(read, tmp_path, name):
    domain, tags = tagged_box(name)
    dimension = domain.topology.dim
    count = domain.topology.index_map(dimension).size_local
    cells = mesh.entities_to_geometry(domain, dimension, np.arange(count, dtype=np.int32))
    blocks = [
        (name, cells),
        (GMSH_CELLS[name], mesh.entities_to_geometry(domain, tags.dim, tags.indices)),
    ]
    around = {"quad": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
    blocks = [(kind, rows[:, around.get(kind, slice(None))]) for kind, rows in blocks]
    numbers = dict.fromkeys(
        ("gmsh:physical", "gmsh:geometrical"), (np.ones(count, int), tags.values)
    )
    file = meshio.Mesh(
        domain.geometry.x,
        blocks,
        cell_data={k: list(v) for k, v in numbers.items()},
        field_data={"inlet": [7, tags.dim]},
    )
    meshio.gmsh.write(tmp_path / "shape.msh", file, "2.2", binary=False)
    x, u = nodes(fd.simulate(read(TAGGED % ("shape.msh", "inlet")), [0] * dimension))
    assert u == pytest.approx(1 + 2 * x[:, 0])
    with pytest.raises(fd.InputError, match=r"'9'.*7, inlet, 8"):
        read(TAGGED % ("shape.msh", 9))


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_files(read, tmp_path, encoding):
    domain, tags = tagged_box("triangle")
    with io.XDMFFile(
        SELF, tmp_path / "shape.xdmf", "w", getattr(io.XDMFFile.Encoding, encoding)
    ) as file:
        file.write_mesh(domain)
        file.write_meshtags(tags, domain.geometry)
    x, u = nodes(fd.simulate(read(TAGGED % ("shape.xdmf", 7)), [0, 0]))
    assert u == pytest.approx(1 + 2 * x[:, 0])


@pytest.mark.parametrize("name", ["broken.msh", "broken.xdmf"])
def test_broken_mesh_files(read, tmp_path, name):
    (tmp_path / name).write_text("$MeshFormat\n4.1 0 8\n")
    with pytest.raises(fd.InputError, match=name):
        read(TAGGED % (name, 7))


def test_an_outage_in_a_logged_value_is_reported(read, tmp_path):
    (tmp_path / "day0.csv").write_text("depth,T\n0,0\n1,1\n")
    (tmp_path / "heat.csv").write_text("x,f\n0,3\n1,4\n")
    rows = [f"{k / 40},{'NaN' if 5 < k < 15 else k / 20}" for k in range(21)]
    (tmp_path / "surface.csv").write_text("\n".join(rows))
    result = fd.reconstruct(read(DATED), noisy(lambda x: x + 1, 98, 0))
    (warning,) = result.warnings
    assert warning.startswith("Gap in a table") and "from 0.125 to 0.375" in warning
    fd.write_result(result, tmp_path / "out")
    tables = json.loads((tmp_path / "out/report.json").read_text())["tables"]
    assert [table["dropped"] for table in tables] == [0, 0, 9]
