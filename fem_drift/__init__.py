"""Recover the drift q(x) in u_t − ∇·(D∇u) + q·∇u + c u = f from one measurement of u(·, T).

The names in ``__all__`` are the public interface. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fem_drift import _install
from fem_drift._version import __version__
from fem_drift.errors import InputError

if TYPE_CHECKING:
    from fem_drift.data.film import Film
    from fem_drift.data.samples import Samples
    from fem_drift.io.data_file import read_samples
    from fem_drift.io.output import write_result
    from fem_drift.io.problem_file import read_problem
    from fem_drift.misfit import Misfit
    from fem_drift.monotone.mollifier import mollify
    from fem_drift.monotone.operator import DriftOperator
    from fem_drift.plotting import plot
    from fem_drift.problem.boundary import Exchange, Flux, Gradient, Value
    from fem_drift.problem.sensors import SensorErrors
    from fem_drift.problem.statement import Problem
    from fem_drift.problem.unknowns import Unknown
    from fem_drift.reconstruction import reconstruct
    from fem_drift.results.result import Result
    from fem_drift.simulation import simulate

__all__ = [
    "DriftOperator",
    "Exchange",
    "Film",
    "Flux",
    "Gradient",
    "InputError",
    "Misfit",
    "Problem",
    "Result",
    "Samples",
    "SensorErrors",
    "Unknown",
    "Value",
    "__version__",
    "mollify",
    "plot",
    "read_problem",
    "read_samples",
    "reconstruct",
    "simulate",
    "write_result",
]

# Loaded on first use, so that `fem-drift --help` starts neither MPI nor Matplotlib.
_MODULES = {
    "DriftOperator": "monotone.operator",
    "Exchange": "problem.boundary",
    "Film": "data.film",
    "Flux": "problem.boundary",
    "Gradient": "problem.boundary",
    "Misfit": "misfit",
    "Problem": "problem.statement",
    "Result": "results.result",
    "Samples": "data.samples",
    "SensorErrors": "problem.sensors",
    "Unknown": "problem.unknowns",
    "Value": "problem.boundary",
    "mollify": "monotone.mollifier",
    "plot": "plotting",
    "read_problem": "io.problem_file",
    "read_samples": "io.data_file",
    "reconstruct": "reconstruction",
    "simulate": "simulation",
    "write_result": "io.output",
}

if not _install.started_as_command():
    _install.require_dolfinx()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _install.require_dolfinx()
    importlib.import_module("mpi4py.MPI")  # the DOLFINx wheel finds MPI's library only after this
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
