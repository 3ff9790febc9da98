"""Many sites from one problem file. They are steady profiles, which are the quickest to fit."""

import csv

import numpy as np
import pytest

from fem_drift.io.data_file import read_samples, read_sources
from fem_drift.io.sites import folder_name, sites_in
from fem_drift.io.tables.request import Request
from support import run

PROBLEM = """
[domain]
interval = [0, 1]
[equation]
final_time = "steady"
[boundary]
left = { value = 0 }
right = { value = 1 }
"""
OPTIONS = "--varies", "none", "--cells", 20, "--out", "out"


def lines(drift, prefix=""):
    x = np.linspace(0, 1, 40)
    u = np.expm1(drift * x) / np.expm1(drift) + 1e-4 * np.random.default_rng(0).standard_normal(40)
    return "".join(f"{prefix}{a:.6f},{b:.6f}\n" for a, b in zip(x, u))


def table(folder):
    with (folder / "out/sites.csv").open(encoding="utf-8") as file:
        return {row["site"]: row for row in csv.DictReader(file)}


@pytest.fixture(autouse=True)
def problem(tmp_path):
    (tmp_path / "p.toml").write_text(PROBLEM)


def test_ranks_share_the_sites_and_a_later_run_keeps_what_still_holds(command, tmp_path):
    for name, drift in ("a", 2), ("b", -1), ("c", 3):
        (tmp_path / f"{name}.csv").write_text("x,u\n" + lines(drift))
    (tmp_path / "lost.csv").write_text("x,u\n")
    words = "reconstruct", "p.toml", "a.csv", "b.csv", "lost.csv", "c.csv", "--each", "file"
    done = run("-m", "fem_drift", *words, *OPTIONS, ranks=2, cwd=tmp_path)
    rows = table(tmp_path)
    assert done.returncode == 2 and list(rows) == ["a", "b", "lost", "c"]
    assert (rows["lost"]["status"], rows["lost"]["mean"]) == ("refused", "")
    assert [float(rows[name]["mean"]) for name in "abc"] == pytest.approx([2, -1, 3], abs=0.003)

    (tmp_path / "b.csv").write_text("x,u\n" + lines(1))
    (tmp_path / "out/c/drift.csv").unlink()
    _, out, _ = command(*words, *OPTIONS)
    assert [line.split()[1] for line in out.splitlines() if "kept" in line] == ["a:"]
    assert table(tmp_path)["a"] == rows["a"] and (tmp_path / "out/c/drift.csv").exists()
    assert float(table(tmp_path)["b"]["mean"]) == pytest.approx(1, abs=0.003)

    (tmp_path / "p.toml").write_text(PROBLEM.replace("[boundary]", "diffusivity = 2\n[boundary]"))
    assert command(*words[:3], "--each", "file", *OPTIONS)[0] == 0
    assert float(table(tmp_path)["a"]["mean"]) == pytest.approx(4, abs=0.006)


def test_names_in_a_column_stay_text_and_inside_and_find_their_own_tables(command, tmp_path):
    rows = (
        lines(2, "north,")
        + lines(-1, '"=../a, b",')
        + lines(1, "link,")
        + lines(1, "2,")
        + "Total,3,4\n"
    )
    (tmp_path / "all.csv").write_text("Site,x,u\n" + rows)
    (tmp_path / "w.csv").write_text('x,north,"=../a, b"\n0,4,0.5\n1,4,0.5\n')
    (tmp_path / "out").mkdir()
    (tmp_path / "out/link").symlink_to(tmp_path)
    along = "--along", '{ file = "w.csv", columns = ["x", "{site}"] }'
    assert command("reconstruct", "p.toml", "all.csv", "--each", "site", *along, *OPTIONS)[0] == 2
    rows = table(tmp_path)
    assert (
        list(rows) == ["north", "'=../a, b", "link", "2"] and "is a link" in rows["link"]["message"]
    )
    assert "taken for a column's number" in rows["2"]["message"]
    assert float(rows["'=../a, b"]["factor"]) == pytest.approx(-2, abs=0.006)
    assert (tmp_path / "out" / rows["'=../a, b"]["folder"] / "drift.csv").exists()
    assert {path.name for path in tmp_path.iterdir()} == {"p.toml", "all.csv", "w.csv", "out"}


def test_every_name_gets_a_plain_folder_of_its_own(tmp_path):
    names = [
        "..",
        ".",
        "/etc",
        "a/b",
        "a%2Fb",
        "a\\b",
        "C:",
        "sites.csv",
        "é" * 300,
        "é" * 301,
        "a\n",
    ]
    for name in names:
        (tmp_path / folder_name(name)).mkdir()
    assert len(list(tmp_path.iterdir())) == len(names) + 1
    assert folder_name("Rhône 2 (left)") == "Rhône 2 (left)" and folder_name(names[7]) != names[7]


def test_a_series_in_a_shared_table_reads_as_in_its_own_file(tmp_path):
    own = [f"2024-06-01 {hour:02}:00;{10 + hour},5;9,{hour}" for hour in range(24)]
    (tmp_path / "own.csv").write_text("\n".join(["date;0;0,1", *own]))
    mixed = [row for each in own for row in (f"{each};7", f"{each[:16]};1,5;2,5;2024-06")]
    (tmp_path / "all.csv").write_text("\n".join(["probe;creek", "date;0;0,1;probe", *mixed]))
    sites = sites_in([tmp_path / "all.csv"], "probe", None, None)
    found = read_sources(sites["7"], Request(None, 1, time=True))
    expected = read_samples(tmp_path / "own.csv", time=True)
    assert list(sites) == ["7", "2024-06"]
    for name in "points", "values", "times":
        assert np.array_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize(
    ("files", "each", "message"),
    [
        ({"a.csv": "", "A.txt": ""}, "file", "two sites have one name"),
        ({"a.csv": "site,x,u\n" + lines(1, "n,") + lines(1, "N,")}, "site", "two sites"),
        (
            {"a.csv": "site,x,u\nn,0,0\n" + lines(1, ",")},
            "site",
            "line 3 has readings, but no name",
        ),
        ({"a.csv": "site,x,u\n" + lines(1, "n,") + lines(1, "#2,")}, "site", "line 42 begins"),
        ({"a.csv": "x,u\n" + lines(1)}, "site", "no column is called 'site'"),
    ],
)
def test_unclear_sites_are_refused_before_any_runs(files, each, message, command, tmp_path):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    status, _, errors = command("reconstruct", "p.toml", *files, "--each", each, *OPTIONS)
    assert status == 2 and message in errors and not (tmp_path / "out").exists()
