"""The result folder."""

import json
import math
import platform
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np

from fem_drift import plotting
from fem_drift._typing import Coefficient
from fem_drift._version import __version__
from fem_drift.data.film import Film, file_facts
from fem_drift.discrete import parallel
from fem_drift.discrete.locate import evaluate
from fem_drift.io.csv_output import write_numbers, write_table
from fem_drift.io.nifti_output import NIFTI_FILES, write_nifti
from fem_drift.io.staging import on_disk, require_writable, staged
from fem_drift.io.xdmf_output import write_xdmf
from fem_drift.results.result import Result, details_of
from fem_drift.results.truth import relative_error

FILES = ("drift.csv", "fit.csv", "report.json", "drift.png", "drift.xdmf", "drift.h5")
#: The tables that are written on request, each as NAME.csv.
_TABLES = ("totals", "classical")
_FORMAT = 1
_FIELD_ROWS = 101
_REPORTED = (
    *("converged", "stop_reason", "forward_solves", "misfit_rms", "smoothing", "prior_weight"),
    *("noise", "resolution", "mean_drift", "unknowns", "jumps", "accelerated_from", "warnings"),
    *("factor", "factor_unit", "sensor_errors", "assumptions", "history"),
)


def files_for(film: Film | None) -> tuple[str, ...]:
    """Return the names of the files in a result folder. A NIfTI film adds some."""
    return FILES + NIFTI_FILES * bool(film and file_facts(film)[2])


def write_result(result: Result, folder: str | PathLike[str], *, truth: Coefficient = None) -> None:
    """Write drift.csv, fit.csv, report.json, drift.png and drift.xdmf, all or none.

    totals.csv and classical.csv join them if asked for, and drift.nii.gz, lower.nii.gz and
    upper.nii.gz for a NIfTI film. Under MPI every rank must call it.

    Args:
        result: From ``reconstruct``.
        folder: It is created if need be. An earlier result in it is replaced.
        truth: A known drift, to be drawn and to have the error reported against.

    Raises:
        InputError: If the files cannot be written, or would overwrite an input.
    """
    details, folder = details_of(result), Path(folder)
    comm, frames = details.space.comm, details.records[0].frames
    is_nifti = frames is not None and frames.header is not None
    with parallel.collectively(comm):
        names = [*FILES, *NIFTI_FILES * is_nifti, *(f"{n}.csv" for n in details.extras)]
        require_writable(folder, names, details.inputs)
        outdated = _outdated_tables(folder, details.extras)
    tables = {"drift.csv": result.table(), "fit.csv": _fit_table(result)}
    report, figure = _report(result, truth), plotting.plot(result, truth=truth)
    with staged(comm, folder) as scratch:
        with parallel.collectively(comm):
            if comm.rank == 0:
                for name, columns in tables.items():
                    write_numbers(scratch / name, columns)
                for name, table in details.extras.items():
                    write_table(scratch / f"{name}.csv", table.columns)
                plotting.save_png(figure, scratch / "drift.png")
        if frames and is_nifti:
            write_nifti(result, frames, scratch)
        _write_xdmf(result, scratch / "drift.xdmf")
        # Last, because HDF5 may keep quiet about a full disk, and this will not.
        with parallel.collectively(comm):
            if comm.rank == 0:
                (scratch / "report.json").write_text(json.dumps(report, indent=2) + "\n")
    with parallel.collectively(comm), on_disk(folder):
        for path in outdated if comm.rank == 0 else ():
            path.unlink(missing_ok=True)


def tables_for(totals: str | None, compare: bool) -> list[str]:
    """Name the files that these arguments of ``reconstruct`` add to ``FILES``."""
    return [f"{name}.csv" for name, is_asked in zip(_TABLES, (totals, compare)) if is_asked]


def _outdated_tables(folder: Path, kept: Collection[str]) -> list[Path]:
    """List the tables that an earlier result wrote into a folder, and that the new one lacks."""
    try:
        earlier = json.loads((folder / "report.json").read_bytes())
        return [folder / f"{name}.csv" for name in _TABLES if earlier[name] and name not in kept]
    except (OSError, ValueError, LookupError, TypeError):
        return []


def _fit_table(result: Result) -> dict[str, np.ndarray]:
    details, parts = details_of(result), []
    axes = [*"t" * details.records[0].has_times, *"xyz"[: details.space.dimension]]
    for number, record in enumerate(details.records, 1):
        *x, data, fit, count = record.rows(details.space).T
        parts.append(np.array([*x, data, fit, data - fit, count, np.full(len(fit), number)]))
    names = [*axes, "data", "fit", "residual", "count", *["experiment"] * (len(parts) > 1)]
    columns = dict(zip(names, np.hstack(parts)))
    return columns | ({"date": details.calendar.dates(columns["t"])} if details.calendar else {})


def _report(result: Result, truth: Coefficient) -> dict[str, Any]:
    details = details_of(result)
    report = {"format": _FORMAT} | {name: getattr(result, name) for name in _REPORTED}
    report["error"] = None if truth is None else relative_error(result, truth)
    report["fields"] = _field_tables(result)
    report["flaw_effects"] = details.flaw_effects
    report["experiments"] = [record.facts for record in details.records]
    report |= dict.fromkeys(_TABLES) | {name: each.facts for name, each in details.extras.items()}
    report["tables"] = details.tables
    report["settings"] = details.settings
    report["units"] = {"length": details.length_unit, "time": details.time_unit}
    report["versions"] = {
        "fem_drift": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
    return _as_json(report)


def _field_tables(result: Result) -> dict[str, dict[str, list[float]]]:
    """Tabulate the unknown fields on an interval. In 2-D and 3-D, drift.xdmf alone has them."""
    space = details_of(result).space
    x = np.linspace(space.lower, space.upper, _FIELD_ROWS)
    return {
        name: dict(zip(["x", *parts], np.c_[x, evaluate(space, [*parts.values()], x)].T.tolist()))
        for name, parts in result.fields.items()
        if space.dimension == 1
    }


def _as_json(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _as_json(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_as_json(value) for value in item]
    item = item.item() if isinstance(item, np.generic) else item
    return None if isinstance(item, float) and not math.isfinite(item) else item


def _write_xdmf(result: Result, path: Path) -> None:
    names = "drift", "lower", "upper", "independence", "potential"
    fields = {name: getattr(result, name) for name in names}
    if details_of(result).varies_in_time:  # its mesh is another, and drift.csv has it
        fields = {}
    fits = result.fit if isinstance(result.fit, tuple) else (result.fit,)
    fields |= {f"profile_{k}" if len(fits) > 1 else "profile": f for k, f in enumerate(fits, 1)}
    fields |= {f.name: f for parts in result.fields.values() for f in parts.values()}
    write_xdmf(path, {name: field for name, field in fields.items() if field is not None})
