"""The result folder."""

import json
import math
import platform
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np

from fem_drift import plotting
from fem_drift._typing import Coefficient, Floats
from fem_drift._version import __version__
from fem_drift.discrete import parallel
from fem_drift.discrete.locate import evaluate
from fem_drift.io.staging import require_writable, staged
from fem_drift.io.xdmf_output import write_xdmf
from fem_drift.results.result import Result, details_of
from fem_drift.results.truth import relative_error

FILES = ("drift.csv", "fit.csv", "report.json", "drift.png", "drift.xdmf", "drift.h5")
_FORMAT = 1
_FIELD_ROWS = 101
_REPORTED = (
    *("converged", "stop_reason", "forward_solves", "misfit_rms", "smoothing", "prior_weight"),
    *(
        "noise",
        "resolution",
        "mean_drift",
        "unknowns",
        "sensor_errors",
        "jumps",
        "accelerated_from",
        "warnings",
    ),
    *("assumptions", "history"),
)


def write_result(result: Result, folder: str | PathLike[str], *, truth: Coefficient = None) -> None:
    """Write drift.csv, fit.csv, report.json, drift.png and drift.xdmf, all or none.

    Under MPI every rank must call it.

    Args:
        result: From ``reconstruct``.
        folder: It is created if need be. An earlier result in it is replaced.
        truth: A known drift, to be drawn and to have the error reported against.

    Raises:
        InputError: If the files cannot be written, or would overwrite an input.
    """
    details, folder = details_of(result), Path(folder)
    comm = details.space.comm
    with parallel.collectively(comm):
        require_writable(folder, FILES, details.inputs)
    tables = {"drift.csv": result.table(), "fit.csv": _fit_table(result)}
    report, figure = _report(result, truth), plotting.plot(result, truth=truth)
    with staged(comm, folder) as scratch:
        with parallel.collectively(comm):
            if comm.rank == 0:
                for name, columns in tables.items():
                    _write_csv(scratch / name, columns)
                plotting.save_png(figure, scratch / "drift.png")
        _write_xdmf(result, scratch / "drift.xdmf")
        # Last, because HDF5 may keep quiet about a full disk, and this will not.
        with parallel.collectively(comm):
            if comm.rank == 0:
                (scratch / "report.json").write_text(json.dumps(report, indent=2) + "\n")


def csv_lines(rows: Floats) -> str:
    """Format rows as CSV, with the fewest digits that read back as the same numbers."""
    line = ",".join(["%r"] * rows.shape[1]) + "\n"
    return ((line * len(rows)) % tuple(rows.ravel().tolist())).replace(".0\n", "\n")


def _write_csv(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Write the columns of numbers, and then any column of dates."""
    numbers = np.column_stack([each for each in columns.values() if each.dtype.kind != "M"])
    text = csv_lines(numbers)
    if "date" in columns:
        dates = np.datetime_as_string(columns["date"]).tolist()
        text = "".join(f"{line},{date}\n" for line, date in zip(text.splitlines(), dates))
    path.write_text(",".join(columns) + "\n" + text)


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
    fields = {name: getattr(result, name) for name in ("drift", "lower", "upper", "independence")}
    if details_of(result).varies_in_time:  # its mesh is another, and drift.csv has it
        fields = {}
    fits = result.fit if isinstance(result.fit, tuple) else (result.fit,)
    fields |= {f"profile_{k}" if len(fits) > 1 else "profile": f for k, f in enumerate(fits, 1)}
    fields |= {f.name: f for parts in result.fields.values() for f in parts.values()}
    write_xdmf(path, {name: field for name, field in fields.items() if field is not None})
