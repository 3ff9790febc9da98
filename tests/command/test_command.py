import json
import os
import pty
from pathlib import Path

from petsc4py import PETSc

import numpy as np
import pytest

import fem_drift as fd
from fem_drift.command.arguments import parse
from fem_drift.command.examples import problem_text
from support import ENVIRONMENT, distance, run, steady_profile


def report(folder):
    return json.loads(Path(folder, "report.json").read_text())


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


@pytest.mark.parametrize(
    ("name", "most"), [("a", 2e-5), ("b", 3e-5), ("c", 3e-5), ("d", 2e-4), ("e", 0.05), ("f", 0.05)]
)
def test_examples(command, name, most):
    status, said, _ = command("example", name)
    assert status == 0 and f"example-{name}/drift.png" in said
    assert report(f"example-{name}")["error"] < most
    assert bool(report(f"example-{name}")["warnings"]) == (name in "ef")


def test_an_example_replaces_its_own_files_but_not_edited_ones(command):
    assert command("example", "a", "--out", "o")[0] == 0
    assert command("example", "c", "--out", "o", "--noise", 0.001, "--method", "bayes")[0] == 0
    Path("o/problem.toml").write_text("mine")
    status, _, complaint = command("example", "a", "--out", "o")
    assert status == 2 and "problem.toml" in complaint
    assert Path("o/problem.toml").read_text() == "mine"


STEADY = """
domain.interval = [0, 1]
equation.final_time = "steady"
boundary = { left.value = 0, right.value = 1 }
"""


def test_simulate_matches_the_closed_form_and_its_seed(command):
    Path("p.toml").write_text(STEADY)
    assert command("simulate", "p.toml", "--drift", "-2", "--out", "clean.csv")[0] == 0
    x, u = table("clean.csv").T
    assert len(x) == 1001 and u == pytest.approx(np.expm1(-2 * x) / np.expm1(-2), abs=1e-9)
    for name, seed in ("a", 1), ("b", 1), ("c", 2):
        noise = "--samples", "1e3", "--noise", 0.1, "--seed", seed
        command("simulate", "p.toml", "--drift", "-x", "--out", f"{name}.npy", *noise)
    a, b, c = (np.load(f"{name}.npy") for name in "abc")
    assert np.array_equal(a, b) and np.std(a[:, 1] - c[:, 1]) == pytest.approx(0.1414, rel=0.1)


def test_the_mesh_is_refined_unless_it_is_fixed(command):
    Path("p.toml").write_text(STEADY)
    x = np.linspace(0, 1, 4001)
    np.savetxt("u.txt", np.column_stack([x, steady_profile(lambda x: np.sin(150 * x))(x)]))
    command("reconstruct", "p.toml", "u.txt", "--out", "free", "--truth", "sin(150*x)")
    _, said, _ = command("reconstruct", "p.toml", "u.txt", "--out", "fixed", "--cells", 100)
    assert "Coarse mesh" in said and report("fixed")["settings"]["cells"] == 100
    assert "Coarse mesh" not in str(report("free")["warnings"]) and report("free")["error"] < 0.02


PLANE = """
domain = { box = [[0, 0], [2, 1]], cell_type = "quadrilateral" }
equation.final_time = "steady"
[[experiment]]
boundary.all.value = "x"
source = "y"
[[experiment]]
boundary.all.value = "y"
source = "-x"
"""


def test_a_plane_from_simulation_to_figure(command):
    Path("p.toml").write_text(PLANE)
    command("simulate", "p.toml", "--drift", "y, -x", "--out", "u.csv", "--cells", 12)
    assert table("u2.csv")[:, 2] == pytest.approx(table("u2.csv")[:, 1], abs=1e-10)
    options = "--out", "o", "--cells", 5, "--truth", "y, -x"
    assert command("reconstruct", "p.toml", "u1.csv", "u2.csv", *options)[0] == 0
    x, y, *drift = table("o/drift.csv").T
    assert distance(np.array(drift), np.array([y, -x])) < 1e-6
    assert "independence" in Path("o/drift.xdmf").read_text()
    assert "2 experiment(s), but 1" in command("reconstruct", "p.toml", "u1.csv", *options)[2]


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["none.toml", "u.csv"], "none.toml"),
        (["p.toml", "none.csv"], "none.csv"),
        (["p.toml", "."], "not a regular file"),
        (["u.csv", "p.toml"], "TOML"),
        (["p.toml", "u.csv", "--truth", "sin("], "--truth"),
        (["p.toml", "u.csv", "--truth", "1/0"], "not finite"),
        (["p.toml", "u.csv", "--cells", 0], "cells"),
        (["p.toml", "u.csv", "--columns", "x,v"], "'v'"),
        (["p.toml", "u.csv", "--out", "u.csv"], "not a folder"),
    ],
)
def test_a_refusal_is_one_message_and_no_files(command, words, reason):
    Path("p.toml").write_text(STEADY)
    Path("u.csv").write_text("x,u\n" + "".join(f"{k / 19},{k / 19}\n" for k in range(20)))
    out = [] if "--out" in words else ["--out", "o"]
    status, said, complaint = command("reconstruct", *out, *words)
    assert (status, said) == (2, "") and reason in complaint.splitlines()[-1]
    assert not Path("o").exists()


@pytest.mark.parametrize(
    "options", [("--max-iterations", 1), ("--noise", 0.03, "--smoothing", "none")]
)
def test_a_run_that_does_not_converge_writes_its_files_and_says_so(command, options):
    status, said, _ = command("example", "a", "--out", "o", *options)
    assert status == 3 and "NOT CONVERGED" in said and not report("o")["converged"]


def test_help_and_version_load_no_mpi():
    done = run("-X", "importtime", "-m", "fem_drift", "--help")
    assert (
        "reconstruct" in done.stdout and "mpi4py" not in done.stderr and "numpy" not in done.stderr
    )
    assert run("-m", "fem_drift", "--version").stdout.split() == ["fem-drift", fd.__version__]


def test_without_dolfinx_it_says_how_to_get_it():
    bare = ENVIRONMENT | {"PYTHONPATH": str(Path(fd.__file__).parents[1])}
    done = run("-S", "-m", "fem_drift", "example", "a", env=bare)
    assert done.returncode == 2 and "conda" in done.stderr and "Traceback" not in done.stderr
    assert "standalone" in run("-S", "-c", "import fem_drift", env=bare).stderr


def test_a_closed_pipe_is_harmless_and_a_terminal_shows_progress(tmp_path):
    (closed, pipe), (screen, terminal) = os.pipe(), pty.openpty()
    os.close(closed)
    streams = {"capture_output": False, "stdout": pipe, "stderr": terminal}
    impatient = (
        "from fem_drift.command import console, main; console._PATIENCE = 0; exit(main.main())"
    )
    done = run("-c", impatient, "example", "a", "--out", tmp_path, **streams)
    shown = os.read(screen, 10_000).decode()
    for descriptor in (pipe, screen, terminal):
        os.close(descriptor)
    assert done.returncode == 0 and report(tmp_path)["converged"]
    assert "Iteration 1" in shown and "rror" not in shown


def test_two_ranks_speak_once_and_agree_with_one(command):
    options = "example", "b", "--noise", 0.01, "--samples", 30_000, "--out"
    command(*options, "one")
    done = run("-m", "fem_drift", *options, "two", ranks=2)
    assert done.returncode == 0 and done.stdout.count("Figure") == 1, done.stderr
    assert distance(table("two/drift.csv"), table("one/drift.csv")) < 1e-6
    Path("p.toml").write_text(problem_text("a"))
    refused = run("-m", "fem_drift", "reconstruct", "p.toml", "p.toml", "--out", "o", ranks=2)
    assert refused.returncode == 2 and refused.stderr.count("fem-drift:") == 1


@pytest.mark.parametrize("twice", ["--cells 9 --cells 8", "--seed 0 --seed 1", "--out a --out b"])
def test_an_option_with_two_values_is_refused(command, capfd, twice):
    with pytest.raises(SystemExit, match="2"):
        command("example", "a", *twice.split())
    assert f"{twice.split()[0]} is given twice" in capfd.readouterr().err


def test_repeated_walls_add_up_and_petsc_options_cannot_clash(command):
    options = parse(
        ["example", "a", "--walls", "top,left", "--walls", "3", "--cells", "9", "--cells", "9"]
    )
    assert options.walls == "top,left,3" and options.cells == 9
    status, _, said = command("example", "a", "--petsc", "pc_type=lu", "--petsc", "pc_type=gamg")
    assert status == 2 and "pc_type two values" in said


def caused_by(cause):
    error = fd.InputError("cannot read the mesh")
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    "error", [MemoryError(), PETSc.Error(55), caused_by(RuntimeError("std::bad_alloc"))]
)
def test_running_out_of_memory_ends_in_one_line(command, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr("fem_drift.command.actions.example", fail)
    said = "fem-drift: out of memory. Reduce --cells (now 4,000).\n"
    assert command("example", "a", "--cells", 4000) == (2, "", said)
