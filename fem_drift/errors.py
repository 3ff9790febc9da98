"""The errors that fem-drift raises, and helpers that word them."""

import difflib
import errno
import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real

#: How PETSc (code 55), MUMPS (INFO -5, -7 and -13), C++ and HDF5 word a failed allocation.
_NO_MEMORY = re.compile(
    r"error code 55\b|out of memory|INFOG?\(1\)=-(5|7|13)\b|std::bad_alloc|allocation failed", re.I
)


class InputError(ValueError):
    """Something that the user can mend. Under MPI it is raised on every rank."""


class SolveError(InputError):
    """A linear solve failed, or gave an answer that does not satisfy its equations."""


def is_out_of_memory(error: BaseException | None) -> bool:
    """Tell whether an error, or one that led to it, is a failed allocation in any library."""
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        if isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Start the message of any InputError in the block with a file or a key."""
    try:
        yield
    except InputError as error:
        if subject is not None:
            error.args = (f"{subject}: {error}",)
        raise


def require_choice(what: str, given: object, known: Collection[str]) -> None:
    """Refuse a name that is not among the known ones, and suggest the nearest."""
    if isinstance(given, str) and given in known:
        return
    nearest = difflib.get_close_matches(str(given).lower(), list(known), n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"unknown {what} {given!r}.{hint} The choices are: {', '.join(known)}.")


def require_count(name: str, given: object, most: int, least: int = 1) -> int:
    """Return a whole number between two bounds, or refuse."""
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {given!r}.")
    if int(given) > most:
        raise InputError(f"{name} is {int(given):,}, above the limit of {most:,}. Use fewer.")
    return int(given)


def require_positive(name: str, given: object, or_zero: bool = False) -> float:
    """Return a finite positive number, or refuse."""
    number = float(given) if isinstance(given, Real) and not isinstance(given, bool) else math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise InputError(f"{name} must be {kind}, not {given!r}.")
    return number
