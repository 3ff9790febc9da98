"""The ``fem-drift`` command: arguments in, an exit status out."""

import gc
import os
import signal
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Sequence

from fem_drift import _install
from fem_drift.command import arguments
from fem_drift.command.console import Console
from fem_drift.errors import InputError, is_out_of_memory

_REFUSED, _INTERRUPTED = 2, 130
#: Seconds by which later ranks hold back a complaint that an earlier one may make too.
_TURN = 1.0


def main(words: Sequence[str] | None = None) -> int:
    """Run the command.

    Args:
        words: Its arguments, by default those of the process.

    Returns:
        The exit status: 0 if done, 2 if refused or out of memory, 3 if not converged, 130 if
        interrupted, and 1 for a fault of the program.
    """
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
        except KeyboardInterrupt:
            console.complain("interrupted.")
            status = _INTERRUPTED
        except Exception as error:
            if is_out_of_memory(error):
                # Any rank may be alone in this. The first to speak ends those that still wait.
                time.sleep(_TURN * comm.rank.bit_length())
                Console(speaks=True).complain(_out_of_memory(options))
                status = _REFUSED
            elif isinstance(error, InputError):
                console.complain(str(error))
                return _REFUSED
            else:
                traceback.print_exc()
                status = 1
    if comm.size > 1:  # the other ranks may be waiting for this one
        comm.Abort(status)
    return status


def _out_of_memory(options: Namespace) -> str:
    """Word what to reduce, naming the sizes that were asked for."""
    sizes = {name: getattr(options, name, None) for name in ("cells", "steps", "samples", "times")}
    given = [f"--{name} (now {int(size):,})" for name, size in sizes.items() if size]
    usual = [] if options.cells else ["the cells (--cells, or a coarser mesh file)"]
    if options.command == "reconstruct":
        usual.append("the data")
    return f"out of memory. Reduce {' or '.join(given + usual)}."
