"""Collective helpers, so that all ranks take the same branch and fail together."""

import functools
import pickle
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from threadpoolctl import ThreadpoolController

_Task = TypeVar("_Task")


def collectively(comm: MPI.Comm) -> AbstractContextManager[None]:
    """Raise on every rank if the block, which must not communicate, raises on any."""
    return nullcontext() if comm.size == 1 else _sharing_errors(comm)


@contextmanager
def _sharing_errors(comm: MPI.Comm) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for other in comm.allgather(None):
        if other is not None:
            raise other


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another rank failed: {error!r}")


def total(comm: MPI.Comm, value: Any) -> Any:
    """Return the sum of a number or an array over all ranks."""
    return _reduce(comm, value, MPI.SUM)


def largest(comm: MPI.Comm, value: Any) -> Any:
    """Return the maximum of a number or an array over all ranks."""
    return _reduce(comm, value, MPI.MAX)


def smallest(comm: MPI.Comm, value: Any) -> Any:
    """Return the minimum of a number or an array over all ranks."""
    return _reduce(comm, value, MPI.MIN)


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Tell whether the condition holds on any rank."""
    return bool(_reduce(comm, int(bool(condition)), MPI.MAX))


def _reduce(comm: MPI.Comm, value: Any, operation: MPI.Op) -> Any:
    if comm.size == 1:
        return value
    buffer = np.array(value, order="C")
    comm.Allreduce(MPI.IN_PLACE, buffer, operation)
    return buffer[()]


def joined(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Return the rows of all ranks, in rank order, on every rank."""
    return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))


def gathered(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Return the rows of all ranks on the first, and none on the others."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def own_share(comm: MPI.Comm, tasks: Sequence[_Task]) -> Sequence[_Task]:
    """Return the tasks that fall to this rank, of some that all ranks pass."""
    return tasks[comm.rank :: comm.size]


@functools.cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, since more would fight busy-waiting ranks for cores."""
    with ExitStack() as stack:
        for library in _blas_libraries():
            if (threads := library.num_threads) not in (None, 1):
                stack.callback(library.set_num_threads, threads)
                library.set_num_threads(1)
        yield
