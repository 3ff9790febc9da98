import logging
import signal

import basix.ufl
import cffi
import numpy as np
import pytest
import ufl
from dolfinx import jit

import fem_drift as fd
from fem_drift.discrete import compilation
from support import ENVIRONMENT, SELF, line, run

DOMAIN = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
FORM = 1 * ufl.dx(DOMAIN)

KILLED_ONCE = """
import os, signal, sys
from mpi4py import MPI
import basix.ufl, cffi, ufl
from fem_drift.discrete.compilation import compile_form

if sys.argv[1] == "killed":
    cffi.FFI.compile = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
print(compile_form(MPI.COMM_SELF, 1 * ufl.dx(domain)).ufcx_form.rank, end="")
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path / "cache", ""))
    return tmp_path / "cache" / "fem_drift"


def is_compiled_anew():
    return compilation.compile_form(SELF, FORM).code[1] is not None


def test_runs_that_start_together_follow_a_killed_one(tmp_path):
    options = {"env": ENVIRONMENT | {"XDG_CACHE_HOME": str(tmp_path)}}
    assert run("-c", KILLED_ONCE, "killed", **options).returncode == -signal.SIGKILL
    assert any(tmp_path.rglob("*.c"))
    assert run("-c", KILLED_ONCE, "whole", ranks=2, **options).stdout == "00"
    assert len(list(tmp_path.rglob("*.cached"))) == 1


def test_an_interrupt_leaves_nothing_behind(cache, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    handlers = logging.root.handlers.copy()
    monkeypatch.setattr(cffi.FFI, "compile", interrupt)
    with pytest.raises(KeyboardInterrupt):
        compilation.compile_form(SELF, FORM)
    assert not any(cache.iterdir()) and logging.root.handlers == handlers


def test_the_cache_is_used_and_mended(cache):
    assert is_compiled_anew() and not is_compiled_anew()
    next(cache.rglob("*.cached")).unlink()
    assert is_compiled_anew() and not is_compiled_anew()


def test_a_cache_that_cannot_be_written(cache, caplog):
    cache.parent.write_text("a file in its place, which stops root too")
    x = ufl.SpatialCoordinate(domain := line(1).mesh)
    with caplog.at_level(logging.INFO, "fem_drift"):
        expression = compilation.compile_expression(SELF, x[0] ** 2, np.array([[0.5]]))
    assert expression.eval(domain, np.int32([0])).item() == pytest.approx(0.25)
    assert "XDG_CACHE_HOME" in caplog.text


def test_a_missing_compiler_is_named(cache, monkeypatch):
    monkeypatch.setenv("CC", str(cache / "no-such-compiler"))
    with pytest.raises(fd.InputError, match="C compiler"):
        compilation.compile_form(SELF, FORM)
