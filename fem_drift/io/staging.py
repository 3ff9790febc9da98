"""Write files whole or not at all."""

import contextlib
import hashlib
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator
from pathlib import Path

from mpi4py import MPI

from fem_drift.discrete.parallel import collectively
from fem_drift.errors import InputError


def require_writable(folder: Path, names: Collection[str], inputs: Collection[Path]) -> None:
    """Refuse a place where writing these files would fail, or would destroy an input.

    Args:
        folder: Where the files are to go. It need not exist.
        names: Their names.
        inputs: The files that must not be overwritten.

    Raises:
        InputError: If the place will not do.
    """
    with on_disk(folder):
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir():
            raise InputError(f"{existing} is a file, not a folder. Choose another place for --out.")
        if not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"{existing} is not writable. Choose another place for --out.")
        for target in (folder / name for name in names):
            if target.exists() and not target.is_file():
                raise InputError(f"{target} is not a regular file. Choose another place for --out.")
            if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
                raise InputError(
                    f"{target} is an input, and would be overwritten. Choose another place for "
                    "--out, or rename it."
                )


def checksum(path: Path) -> str | None:
    """Return the SHA-256 of a regular file, or ``None`` if there is none to read."""
    with contextlib.suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


@contextlib.contextmanager
def on_disk(folder: Path) -> Iterator[None]:
    """Turn a failure to write in the block into an InputError that names the folder."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror or error}. Free some space, or choose "
            "another place for --out."
        ) from None


@contextlib.contextmanager
def staged(comm: MPI.Comm, folder: Path) -> Iterator[Path]:
    """Give all ranks a scratch folder, whose files move into ``folder`` if the block succeeds.

    Args:
        comm: The ranks that write. All must enter the block.
        folder: Where the files end up. It is created if need be.

    Raises:
        InputError: If the files cannot be written.
    """
    scratch, made = None, []
    try:
        with collectively(comm), on_disk(folder):
            if comm.rank == 0:
                made = [path for path in (folder, *folder.parents) if not path.exists()]
                folder.mkdir(parents=True, exist_ok=True)
                scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
        with on_disk(folder):
            yield comm.bcast(scratch)
        comm.barrier()
        with collectively(comm), on_disk(folder), _uninterrupted():
            # Renaming takes no space. The report goes last, as the sign of a whole result.
            files = scratch.iterdir() if scratch else ()
            for file in sorted(files, key=lambda file: file.suffix == ".json"):
                file.replace(folder / file.name)
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()  # succeeds only if nothing was published


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the block has ended."""
    usual, received = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or usual is None:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: received.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if received:
        signal.raise_signal(signal.SIGINT)
