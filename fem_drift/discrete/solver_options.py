"""Choose PETSc's options for a system, and check those that a user adds."""

import functools
import logging
from collections.abc import Callable, Collection, Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from fem_drift.discrete.layout import Layout
from fem_drift.errors import InputError

logger = logging.getLogger(__name__)

Options = Mapping[str, Any]

# Unknowns up to which a factorisation is the faster choice, by dimension. A forward solve reuses
# it dozens of times, which is why it wins for so long in 2-D.
_DIRECT_LIMIT = {1: np.inf, 2: 1_500_000, 3: 50_000}
_DIRECT_LIMIT_FOR_MASS = 5_000
# PETSc's own serial LU factorises slower than MUMPS, but solves four times as fast.
_OWN_LU_LIMIT = {1: np.inf, 2: 250_000, 3: 4_000}
# Far below the iteration's tolerance, since the drift comes from derivatives of the solution.
_RELATIVE_RESIDUAL = 1e-11
# What rounding leaves of the relative residual after a factorisation, for each unknown.
_ROUNDING_PER_UNKNOWN = 1e-16

#: PETSc's own LU factorisation.
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
# In 2-D, approximate minimum fill leaves MUMPS about the factors of its default ordering, which
# takes twice as long as the factorisation itself.
_PLANE_ORDERING = {"mat_mumps_icntl_7": 2}
_KRYLOV = {"ksp_type": "gmres", "ksp_rtol": _RELATIVE_RESIDUAL, "ksp_max_it": 1000}
# For GMRES alone: with these and a recycled guess, BiCGStab reports a wrong answer as converged.
_GMRES = {"ksp_pc_side": "right", "ksp_gmres_restart": 60}
_RECYCLING = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,64"}
_MULTIGRID = {"pc_type": "gamg"}
# Also for GMRES alone: SOR has no transpose, and PETSc crashes when a method such as BiCG asks.
_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_OUR_KEYS = {*_KRYLOV, *_GMRES, *_RECYCLING, *_MULTIGRID, *_SMOOTHER, *_PLANE_ORDERING}
_OUR_KEYS |= {"pc_factor_mat_solver_type"}
#: The Krylov methods that these defaults are made for.
GMRES_TYPES = ("gmres", "fgmres")


def default_options(
    layout: Layout, mass_like: bool = False, in_blocks: bool = False
) -> dict[str, Any]:
    """Choose PETSc options by a system's size: direct if small, else Krylov with multigrid.

    Args:
        in_blocks: Whether dozens of right sides come at once, where MUMPS's dense kernels win.
    """
    dimension = layout.V.mesh.topology.dim
    limit = _DIRECT_LIMIT_FOR_MASS if mass_like and dimension > 1 else _DIRECT_LIMIT[dimension]
    if layout.global_size <= limit:
        is_small = layout.comm.size == 1 and layout.global_size <= _OWN_LU_LIMIT[dimension]
        if is_small and not (in_blocks and PETSc.Sys.hasExternalPackage("mumps")):
            return dict(DIRECT)
        for package in ("mumps", "superlu_dist"):
            if PETSc.Sys.hasExternalPackage(package):
                ordering = _PLANE_ORDERING if package == "mumps" and dimension == 2 else {}
                return DIRECT | {"pc_factor_mat_solver_type": package} | ordering
    return _KRYLOV | _GMRES | ({"pc_type": "bjacobi"} if mass_like else _MULTIGRID | _SMOOTHER)


def chosen_options(
    layout: Layout, wishes: Options | None, in_blocks: bool = False
) -> dict[str, Any]:
    """Put a user's options on top of the defaults. Naming a preconditioner selects its family.

    Args:
        layout, in_blocks: As for ``default_options``.
        wishes: The user's options, if any.

    Returns:
        The options for a ``Solver``.
    """
    wishes = _normalised(wishes)
    if "pc_type" not in wishes:
        defaults = default_options(layout, in_blocks=in_blocks)
    else:
        defaults = DIRECT if wishes["pc_type"] == "lu" else _KRYLOV | _GMRES | _SMOOTHER
    method = wishes.get("ksp_type", defaults["ksp_type"])
    if method not in GMRES_TYPES:
        defaults = {key: value for key, value in defaults.items() if key not in _GMRES | _SMOOTHER}
    return ({} if method == "preonly" else {"ksp_rtol": _RELATIVE_RESIDUAL}) | defaults | wishes


def resolvent_options(layout: Layout, wishes: Options | None) -> dict[str, Any]:
    """Choose options as ``chosen_options`` does, where a small residual may hide an error."""
    options = chosen_options(layout, wishes)
    if options["ksp_type"] == "gmres" and "ksp_pc_side" not in _normalised(wishes):
        options["ksp_pc_side"] = "left"  # its residual is close to the error
    return options


def stepping_options(
    layout: Layout, wishes: Options | None, is_even: Callable[[], bool]
) -> dict[str, Any]:
    """Choose options as ``chosen_options`` does, for the stages of a time scheme.

    Their right sides span only a few dozen directions, so most stages are a combination of earlier
    ones. PETSc finds it as an initial guess, and solves only if its residual is too large.

    Args:
        is_even: Whether the rows are of like size, so that a small residual means a small error.
    """
    options = chosen_options(layout, wishes)
    if options["ksp_type"] in GMRES_TYPES:
        return _RECYCLING | (options if is_even() else resolvent_options(layout, wishes))
    is_own_lu = "pc_factor_mat_solver_type" not in options  # it solves faster than it guesses
    if wishes or is_own_lu or not is_even():
        return options
    above_rounding = max(_RELATIVE_RESIDUAL, _ROUNDING_PER_UNKNOWN * layout.global_size)
    return options | _RECYCLING | {"ksp_type": "fgmres", "ksp_rtol": above_rounding}


def _normalised(wishes: Options | None) -> dict[str, Any]:
    """Spell a user's options as the defaults are spelt. PETSc ignores their case."""
    if wishes is not None and not isinstance(wishes, Mapping):
        raise InputError("petsc_options must be a dictionary, such as {'pc_type': 'gamg'}.")
    options = {str(key).strip().lstrip("-").lower(): value for key, value in (wishes or {}).items()}
    for key in options:
        if len(key.split()) != 1:
            raise InputError(f"{key!r} is no PETSc option. Give a name and a value for each.")
    # Solver raises for every failure itself, and unlike PETSc it leaves its vectors unlocked.
    options.pop("ksp_error_if_not_converged", None)
    return options


def report_unread(ksp: PETSc.KSP, unread: Collection[str]) -> None:
    """Refuse a user's options that PETSc did not read while it set up this solver.

    One that belongs to another kind of solver only draws a notice, since the default solver
    changes with the mesh and the number of ranks.
    """
    solver = f"ksp_type={ksp.getType()} with pc_type={ksp.getPC().getType()}"
    for key in sorted(set(unread) - _OUR_KEYS):
        if not key.startswith(_prefixes_of_other_solvers(ksp)):
            raise InputError(
                f"PETSc did not use the option {key!r}: it is misspelt, or does not apply to "
                f"{solver}. Correct it or leave it out."
            )
        _warn_once(f"The PETSc option {key!r} has no effect on {solver}.")


def _prefixes_of_other_solvers(ksp: PETSc.KSP) -> tuple[str, ...]:
    """List the starts of options that only other methods, preconditioners and packages read."""

    def others(group: str, types: type, in_use: str | None) -> list[str]:
        names = (value for name, value in vars(types).items() if name.isupper())
        return [f"{group}_{name}_" for name in names if name != in_use]

    pc = ksp.getPC()
    is_factor = pc.getType() in ("lu", "ilu", "cholesky", "icc")
    prefixes = others("ksp", PETSc.KSP.Type, ksp.getType())
    prefixes += others("pc", PETSc.PC.Type, pc.getType())
    prefixes += others("mat", PETSc.Mat.SolverType, pc.getFactorSolverType() if is_factor else None)
    if not is_factor:
        prefixes.append("pc_factor_")
    if pc.getType() not in ("bjacobi", "asm", "gasm"):
        prefixes.append("sub_")
    if pc.getType() not in ("gamg", "mg") or pc.getMGLevels() == 1:
        prefixes.append("mg_")
    return tuple(prefixes)


@functools.cache
def _warn_once(text: str) -> None:
    logger.warning(text, extra={"notice": True})
