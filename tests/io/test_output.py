import errno
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from dolfinx import io

import fem_drift as fd
from fem_drift.io import output
from support import SELF, borehole, drift, line, noisy, steady_profile


@pytest.fixture(scope="module")
def result():
    return fd.reconstruct(borehole(line()), noisy(steady_profile(drift), 80, 1e-4), method="bayes")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_folder_holds_the_result(result, tmp_path):
    fd.write_result(result, tmp_path, truth=lambda x: drift(x[0]))
    assert set(contents(tmp_path)) == set(output.FILES)
    table = np.genfromtxt(tmp_path / "drift.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x", "drift", "lower", "upper")
    assert table["x"] == pytest.approx(np.linspace(0, 1, 1001))
    assert table["drift"] == pytest.approx(drift(table["x"]), abs=0.15)
    assert np.all((table["lower"] < table["drift"]) & (table["drift"] < table["upper"]))
    fit = np.genfromtxt(tmp_path / "fit.csv", delimiter=",", names=True)
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["misfit_rms"] == pytest.approx(np.sqrt(np.mean((fit["data"] - fit["fit"]) ** 2)))
    assert report["format"] == 1 and report["converged"] and report["error"] < 0.05
    assert report["settings"]["cells"] == 50 and "dolfinx" in report["versions"]
    with io.XDMFFile(SELF, tmp_path / "drift.xdmf", "r") as file:
        assert len(file.read_mesh().geometry.x) == 51


def test_many_samples_are_binned_and_gaps_counted(tmp_path):
    x = np.linspace(0, 1, 50_000)
    table = np.column_stack([x, np.exp(x) + 1e-3 * np.random.default_rng(0).normal(size=len(x))])
    table[[5, 30_000], 1] = np.nan, -9999
    np.save(tmp_path / "data.npy", table)
    fd.write_result(
        fd.reconstruct(borehole(line()), fd.read_samples(tmp_path / "data.npy")), tmp_path
    )
    fit = np.genfromtxt(tmp_path / "fit.csv", delimiter=",", names=True)
    assert len(fit) == 50 and fit["count"].sum() == 49_998
    assert fit["data"] == pytest.approx(np.exp(fit["x"]), abs=3e-4)
    assert json.loads((tmp_path / "report.json").read_text())["experiments"][0]["dropped"] == 2


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), fd.InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failure_leaves_the_earlier_result(result, tmp_path, monkeypatch, fault, raised):
    def fail(*_):
        raise fault

    (tmp_path / "drift.csv").write_text("earlier")
    monkeypatch.setattr(output, "_write_xdmf", fail)
    for folder in (tmp_path, tmp_path / "new" / "deeper"):
        with pytest.raises(raised):
            fd.write_result(result, folder)
    assert contents(tmp_path) == {"drift.csv": b"earlier"}


def test_an_interrupt_waits_until_all_files_are_in_place(result, tmp_path, monkeypatch):
    def replace(source, target):
        signal.raise_signal(signal.SIGINT)
        os.replace(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        fd.write_result(result, tmp_path)
    signal.signal(signal.SIGINT, usual)
    assert set(contents(tmp_path)) == set(output.FILES)


def test_headers_stay_text_and_inputs_stay_whole(tmp_path):
    path, x = tmp_path / "fit.csv", np.linspace(0, 1, 30)
    header = r"=1+1 $\bad{$,温度 $a$"
    np.savetxt(
        path,
        np.column_stack([x, np.exp(x)]),
        delimiter=",",
        header=header,
        comments="",
        encoding="utf-8",
    )
    result = fd.reconstruct(borehole(line()), fd.read_samples(path))
    with pytest.raises(fd.InputError, match="is an input"):
        fd.write_result(result, tmp_path)
    fd.write_result(result, tmp_path / "out")
    profile = fd.plot(result).axes[1]
    assert [profile.get_xlabel(), profile.get_ylabel()] == header.split(",")
    assert "=" not in (tmp_path / "out/fit.csv").read_text()
    assert path.read_text(encoding="utf-8").startswith(header)
