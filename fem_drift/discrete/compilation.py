"""Run FFCx so that its cache survives an interruption, and word its failures.

FFCx takes a C file in its cache for a lock, and a killed run leaves that lock behind. Here each
form compiles in a private folder, which one rename then publishes. So the cache holds only whole
entries, and runs that start together never wait for each other.
"""

import contextlib
import functools
import logging
import os
import shutil
import sysconfig
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import ffcx
import ffcx.naming
import ufl
from dolfinx import fem, jit

from fem_drift._typing import Floats
from fem_drift.discrete.parallel import collectively
from fem_drift.errors import InputError

logger = logging.getLogger(__name__)

#: Takes DOLFINx's ``jit_options``, and compiles or loads something on this rank alone.
_Build = Callable[[dict[str, Any]], Any]

_NAME_LENGTH = 16  # hexadecimal digits of a signature: too many for two forms to share


def compile_form(comm: MPI.Comm, form: ufl.Form) -> Any:
    """Compile a form as ``fem.compile_form`` does, but through the cache."""

    def build(jit_options: dict[str, Any]) -> Any:
        return fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": "float64"}, jit_options)

    return _on_all_ranks(comm, form, build)


def compile_expression(comm: MPI.Comm, value: ufl.core.expr.Expr, points: Floats) -> fem.Expression:
    """Compile a ``fem.Expression`` through the cache.

    Args:
        comm: The ranks that need it. All must call.
        value: The UFL expression.
        points: Where it is evaluated, on the reference cell.

    Raises:
        InputError: If the C compiler is missing or fails.
    """

    def build(jit_options: dict[str, Any]) -> fem.Expression:
        return fem.Expression(value, points, comm=MPI.COMM_SELF, jit_options=jit_options)

    return _on_all_ranks(comm, (value, points), build)


def _on_all_ranks(comm: MPI.Comm, source: Any, build: _Build) -> Any:
    """Build on the first rank first, so that those who share its cache need only load."""
    for is_my_turn in (comm.rank == 0, comm.rank > 0):
        with collectively(comm), _failures_worded():
            if is_my_turn:
                built = _load_or_compile(_entry_for(source), build)
    return built


def _entry_for(source: Any) -> Path:
    """Return a folder in the cache, named by all that would make FFCx compile anew."""
    jit_options = jit.get_options()
    cache = Path(jit_options.pop("cache_dir"), "fem_drift").absolute()
    settings = jit_options, ffcx.get_options(), sysconfig.get_config_vars("CFLAGS", "SOABI")
    return cache / ffcx.naming.compute_signature([source], repr(settings))[:_NAME_LENGTH]


def _load_or_compile(entry: Path, build: _Build) -> Any:
    if os.path.isdir(entry):
        if any(entry.glob("*.c.cached")):
            with contextlib.suppress(ImportError, OSError):
                return build({"cache_dir": entry})
        shutil.rmtree(entry, ignore_errors=True)  # damaged, as by a clean-up of old files
    with _workshop(entry.parent) as folder:
        built = build({"cache_dir": folder})
        with contextlib.suppress(OSError):  # another run was first, or the cache is read-only
            folder.rename(entry)
    return built


@contextlib.contextmanager
def _workshop(cache: Path) -> Iterator[Path]:
    """Yield a private folder to compile in, inside the cache unless that is read-only."""
    make = functools.partial(tempfile.TemporaryDirectory, ignore_cleanup_errors=True)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        scratch, when = make(prefix="compiling-", dir=cache), "first run only"
    except OSError:
        scratch = make()
        when = f"in every run, as {cache} is not writable: set XDG_CACHE_HOME to a folder that is"
    logger.info("Compiling finite element forms (%s)", when, extra={"notice": True})
    with scratch:
        yield Path(scratch.name, "entry")  # not the scratch itself, which only its owner may read


@contextlib.contextmanager
def _failures_worded() -> Iterator[None]:
    root_handlers = logging.root.handlers.copy()
    try:
        yield
    except cffi.VerificationError as error:
        raise InputError(
            f"cannot compile the finite element forms ({error}). They need a C compiler and "
            "Python's headers, as from `apt install gcc python3-dev` or `conda install "
            "c-compiler`. If you have a compiler, put it on the PATH or name it in CC."
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot compile the finite element forms ({error}). Free some space, or set "
            "XDG_CACHE_HOME, XDG_CONFIG_HOME and TMPDIR to folders that you can write to."
        ) from None
    finally:
        logging.root.handlers = root_handlers  # FFCx puts them back only if it succeeds
