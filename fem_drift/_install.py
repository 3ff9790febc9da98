"""Tell a user without DOLFINx how to get it."""

import os
import sys
from importlib.util import find_spec

_ADVICE = """\
fem-drift needs DOLFINx 0.9 to 0.11 with petsc4py, and this Python has no {missing}. Choose one:
  pip, in the fem-drift source folder (Linux x86-64, Python 3.12 or later):
      pip install ".[standalone]"
  conda:
      conda install -c conda-forge fenics-dolfinx petsc4py
  Debian 13, then use a virtual environment made with --system-site-packages:
      apt install python3-dolfinx
  Docker:
      docker run -it dolfinx/dolfinx:v0.11.0"""


def require_dolfinx() -> None:
    """Raise an ImportError with the ways to install DOLFINx, without importing it."""
    for package in ("dolfinx", "petsc4py", "mpi4py"):
        if package not in sys.modules and find_spec(package) is None:
            raise ImportError(_ADVICE.format(missing=package), name=package)


def started_as_command() -> bool:
    """Whether the command is starting, which gives the same advice without a traceback."""
    program = os.path.basename(sys.argv[0]) if sys.argv else ""
    return program == "fem-drift" or (program == "-m" and "fem_drift" in sys.orig_argv)
