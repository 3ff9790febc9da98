"""The ``fem-drift`` command: arguments in, an exit status out."""

import gc
import os
import signal
import sys
import traceback
from collections.abc import Sequence

from fem_drift import _install
from fem_drift.command import arguments
from fem_drift.command.console import Console
from fem_drift.errors import InputError

_REFUSED, _INTERRUPTED = 2, 130


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = arguments.parse(sys.argv[1:] if words is None else words)
    try:
        _install.require_dolfinx()
    except ImportError as advice:
        print(advice, file=sys.stderr)
        return _REFUSED
    # Threads take time to start, gain nothing here, and fight MPI's ranks for cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    gc.disable()  # the imports make many objects and no garbage
    try:
        from mpi4py import MPI

        from fem_drift.command import actions
    except KeyboardInterrupt:
        return _INTERRUPTED
    finally:
        gc.freeze()
        gc.enable()
    # PETSc has just set a handler that aborts when a reader such as `head` leaves early.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)

    comm = MPI.COMM_WORLD
    with Console(speaks=comm.rank == 0) as console:
        try:
            return getattr(actions, options.command)(options, console)
        except InputError as refusal:
            console.complain(str(refusal))
            return _REFUSED
        except KeyboardInterrupt:
            console.complain("interrupted.")
            status = _INTERRUPTED
        except MemoryError:
            console.complain("out of memory. Use fewer cells, steps or samples.")
            status = _REFUSED
        except Exception:
            traceback.print_exc()
            status = 1
    if comm.size > 1:  # the other ranks may be waiting for this one
        comm.Abort(status)
    return status
