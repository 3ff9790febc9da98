"""Many sites from one problem file: a folder for each, one table and one figure."""

import gc
import hashlib
import json
import traceback
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_drift import plotting
from fem_drift._version import __version__
from fem_drift.command import fitting
from fem_drift.command.console import Console
from fem_drift.command.site_rows import SiteRow, columns_of, describe, row_of
from fem_drift.discrete.parallel import collectively
from fem_drift.errors import InputError, is_out_of_memory
from fem_drift.io import output, sites
from fem_drift.io.along import table_named_by
from fem_drift.io.csv_output import write_table
from fem_drift.io.data_file import read_sources
from fem_drift.io.problem_file import ProblemFile
from fem_drift.io.staging import checksum, require_writable, staged
from fem_drift.io.tables.request import Request
from fem_drift.plotting.sites import draw_sites
from fem_drift.problem.statement import definition_of

#: The exit status for each status of a site. The first that occurs is the command's.
_EXIT_STATUSES = {"refused": 2, "failed": 1, "not converged": 3, "done": 0}
#: In a site's folder: what its result was made from, so that a later run may keep it.
_RECEIPT = ".site"
#: Stands for the site's name in --along.
_SITE = "{site}"
#: The options that do not change a site's result, given its readings.
_IRRELEVANT = ("data", "out", "given")


def run(options: Namespace, console: Console, comm: MPI.Comm) -> int:
    """Reconstruct each site on one rank, and sum all of them up.

    Returns:
        The exit status.

    Raises:
        InputError: If the problem file, the sites' names or the output folder will not do.
    """
    with collectively(comm):
        campaign = _Campaign(options)
    rows, names = {}, list(campaign.sites)
    for number in range(comm.rank, len(names), comm.size):
        rows[number], is_kept = campaign.row(names[number])
        words = describe(rows[number]) + " (kept from an earlier run)" * is_kept
        Console(speaks=True).say(f"{f'{number + 1}/{len(names)}':9}{words}")
        gc.collect()  # a result holds cycles, with meshes and MPI communicators in them
    for theirs in comm.allgather(rows):
        rows |= theirs
    ordered = [rows[number] for number in range(len(names))]
    with staged(comm, options.out) as scratch, collectively(comm):
        if comm.rank == 0:
            columns = columns_of(ordered)
            write_table(scratch / sites.TABLE, columns)
            plotting.save_png(draw_sites(columns, campaign.is_heat), scratch / sites.FIGURE)

    counts = Counter(row["status"] for row in ordered)
    tally = ", ".join(f"{count} {status}" for status, count in counts.most_common())
    console.say(f"{'Sites':9}{tally}")
    console.say(
        f"{'Figure':9}{options.out / sites.FIGURE}, beside sites.csv and the sites' folders"
    )
    for row in ordered:
        if row["message"]:
            console.complain(f"site {row['site']!r}: {row['message']}")
    return next(code for status, code in _EXIT_STATUSES.items() if counts[status])


class _Campaign:
    """What the sites share, on this rank alone.

    Attributes:
        sites: The sources of each, by its name.
    """

    def __init__(self, options: Namespace) -> None:
        self._options, self._file = options, ProblemFile(options.problem, MPI.COMM_SELF)
        self._problems = self._file.problems(options.cells, options.degree)
        if len(self._problems) > 1:
            raise InputError(
                f"{options.problem} describes several experiments, but --each gives a site only "
                "one data set. Keep one [[experiment]]."
            )
        self.is_heat = definition_of(self._problems[0]).is_heat
        self._truth = fitting.truth_of(options, self._file)
        self._inputs = [*self._file.files, *options.data]
        require_writable(options.out, [sites.TABLE, sites.FIGURE], self._inputs)
        self.sites = sites.sites_in(options.data, options.each, options.sheet, options.date_format)
        self._table = table_named_by(options.along)
        relevant = {key: value for key, value in vars(options).items() if key not in _IRRELEVANT}
        self._shared = [__version__, relevant, *map(checksum, self._file.files)]

    def row(self, name: str) -> tuple[SiteRow, bool]:
        """Return a site's row of the table, and whether an earlier result still served."""
        folder = self._options.out / sites.folder_name(name)
        try:
            if folder.is_symlink():
                raise InputError(f"{folder} is a link to another place. Remove or rename it.")
            along = self._along(name)
            fingerprint = self._fingerprint(name, along)
            if earlier := _earlier_row(folder, fingerprint):
                return earlier, True
            return self._fit(name, folder, along, fingerprint), False
        except InputError as error:
            status, message = "refused", str(error)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            traceback.print_exc()
            status, message = "failed", f"a fault of the program: {error!r}."
        if (folder / "report.json").exists() and not folder.is_symlink():
            message += f" The result in {folder} is from an earlier run."
        return {"site": name, "status": status, "message": message}, False

    def _along(self, name: str) -> Any:
        """Return a site's --along, with its name put into the keys of a table."""

        def filled(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(filled, value))
            return value.replace(_SITE, name) if isinstance(value, str) else value

        if self._table is None:
            return self._options.along
        columns = self._table.get("columns", [])
        columns = columns if isinstance(columns, list) else str(columns).split(",")
        if name.isdecimal() and _SITE in (str(each).strip() for each in columns):
            raise InputError(
                f"in --along, the name {name} would be taken for a column's number. Head the "
                f"columns like 'well {name}', and ask for 'well {_SITE}'."
            )
        return {key: filled(value) for key, value in self._table.items()}

    def _fingerprint(self, name: str, along: Any) -> str:
        """Digest everything that a site's result depends on."""
        parts: list[object] = [self._shared, name]
        for path, excerpt in self.sites[name].items():
            own = checksum(path) if excerpt is None else [row.cells for row in excerpt.rows]
            parts.append([path, own])
        if self._table is not None:
            parts.append(checksum(Path(str(along.get("file")))))
        return hashlib.sha256(json.dumps(parts, default=str, sort_keys=True).encode()).hexdigest()

    def _fit(self, name: str, folder: Path, along: Any, fingerprint: str) -> SiteRow:
        options = Namespace(**vars(self._options) | {"along": along})
        tables = output.tables_for(options.totals, options.compare)
        require_writable(folder, [*output.FILES, *tables, _RECEIPT], self._inputs)
        reading = fitting.reading(options, self._file, self._problems)
        samples = read_sources(self.sites[name], Request(**reading))
        result = fitting.fit(options, self._file, self._problems, [samples])
        output.write_result(result, folder, truth=self._truth)
        row = row_of(name, folder.name, result)
        written = {file: checksum(folder / file) for file in (*output.FILES, *tables)}
        with staged(MPI.COMM_SELF, folder) as scratch:
            receipt = {"inputs": fingerprint, "outputs": written, "row": row}
            (scratch / _RECEIPT).write_text(json.dumps(receipt) + "\n")
        return row


def _earlier_row(folder: Path, fingerprint: str) -> SiteRow | None:
    """Return the row of a result that was made from the same inputs, and is still whole."""
    try:
        receipt = json.loads((folder / _RECEIPT).read_bytes())
        is_whole = all(checksum(folder / file) == old for file, old in receipt["outputs"].items())
        return receipt["row"] if is_whole and receipt["inputs"] == fingerprint else None
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None
