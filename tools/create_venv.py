"""Set up .venv on the DOLFINx that is installed, or else on the standalone wheel.

Any Python 3 can run this. Set PYTHON to say which one the environment should be made from.
"""

from __future__ import annotations

import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

VENV = Path(".venv")
PYTHON = str(VENV / "bin" / "python")

PROBE = """
import importlib.util, json, site, sys
try:
    import mpi4py.MPI, petsc4py, dolfinx
    # The wheel finds MPI in its own environment only, so it cannot be borrowed.
    is_wheel = importlib.util.find_spec("dolfinx_solver") is not None
    has_dolfinx = not is_wheel and tuple(map(int, dolfinx.__version__.split(".")[:2])) >= (0, 9)
except (ImportError, RuntimeError):
    has_dolfinx = False
packages = site.getsitepackages() if sys.prefix != sys.base_prefix else []
print(json.dumps({"version": sys.version_info[:2], "dolfinx": has_dolfinx, "packages": packages}))
"""

ADVICE = """\
Found neither DOLFINx 0.9 or later, nor a Python 3.12 or later on Linux x86-64 for its wheel.
Install one of these, and run make again:
  conda:      conda env create -f environment.yml && conda activate fem-drift
  Debian 13:  apt install python3-dolfinx python3-venv
  Docker:     docker run -it -v "$PWD":/work -w /work dolfinx/dolfinx:v0.11.0
  Python:     3.12 or later. If it is not on the PATH, run make PYTHON=/path/to/python"""


def probe(python: str) -> dict | None:
    """What an interpreter has, or None if it does not run."""
    try:
        done = subprocess.run([python, "-c", PROBE], capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return {"python": python, **json.loads(done.stdout.splitlines()[-1])}


def interpreters() -> list[dict]:
    """The Pythons on this machine, in order of preference."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    names = [PYTHON, "python3", "/usr/bin/python3", "python3.12", "python3.13", "python3.14"]
    names += sorted(map(str, pyenv.glob("3.1[2-9]*/bin/python")))
    chosen = os.environ.get("PYTHON")
    return list(filter(None, map(probe, [chosen] if chosen else names)))


def choose() -> tuple[dict, str]:
    """The Python to build on, and the extras to install."""
    found = interpreters()
    for each in found:
        if each["dolfinx"] and each["version"] >= [3, 11]:
            return each, "test"
    if (platform.system(), platform.machine()) == ("Linux", "x86_64"):
        for each in found:
            if each["version"] >= [3, 12]:
                return each, "test,standalone"
    sys.exit(ADVICE)


def create(base: dict) -> None:
    """Make the environment, with a view of the base's packages if DOLFINx is among them."""
    inherit = ["--system-site-packages"] if base["dolfinx"] else []
    if subprocess.call([base["python"], "-m", "venv", *inherit, str(VENV)]):
        sys.exit("Could not create .venv. On Debian and Ubuntu: apt install python3-venv")
    if base["dolfinx"] and base["packages"]:
        # One environment does not inherit from another, and the official images are one.
        lines = [f"import site; site.addsitedir({folder!r})\n" for folder in base["packages"]]
        Path(probe(PYTHON)["packages"][0], "dolfinx-base.pth").write_text("".join(lines))


def main() -> None:
    """Create .venv if need be, and install this checkout into it."""
    base, extras = choose()
    if not (os.environ.get("CC") or shutil.which("cc") or shutil.which("gcc")):
        sys.exit("DOLFINx compiles forms, and found no C compiler. On Debian: apt install gcc")
    if os.path.abspath(base["python"]) != os.path.abspath(PYTHON):
        create(base)
    source = "the installed DOLFINx" if base["dolfinx"] else "the DOLFINx wheel"
    print(f"Setting up .venv on {source}", flush=True)
    sys.exit(subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "-e", f".[{extras}]"]))


if __name__ == "__main__":
    main()
