"""The penalised fit of the mollifier, for one λ at a time.

It minimises |E g − y|²/n + λ‖w − w̄‖², where M w = b − S g. With κ² = λ|Ω|, v = κ w and
G = |Ω| EᵀE/n, the optimality system is sparse for P1 and P2 in any dimension:

    κ S g + M v = κ b
    κ S v − G g = −|Ω| Eᵀy/n

Where the boundary fixes the value, the flux is free and w = w̄ there. With w̄ = 0 that would bias
the drift near such an end, so w̄ is then a polynomial that is fitted along with g. Otherwise it is
zero.

Where D jumps, so does g′, and with it the part q g′ of w. A smooth w would put that jump into the
drift. The layered fit makes D w smooth instead, by giving M the weight 1/D.
"""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_drift import parallel
from fem_drift._typing import Floats, Indices
from fem_drift.data.observations import Compressed
from fem_drift.discrete.algebra import Operator, Options, Solver, chosen_options, rows_of
from fem_drift.model import Model

_MOST_EXACT_TRACE = 200_000  # rows × unknowns


class Fit(NamedTuple):
    """A smoothed profile.

    Attributes:
        squares: The weighted residual sum of squares.
        freedom: df, the trace of the map from the samples to their fit.
        spread: The standard deviation of q·∇g at each node, for noise of σ = 1.
    """

    profile: Floats
    squares: float
    freedom: float
    spread: Floats


class Smoother:
    """Solves the system above. Unknowns alternate between g and v, node by node.

    Args:
        trend_degree: The degree of w̄, or -1 for none.
        layered: Whether D w is to be smooth, and not w.
    """

    def __init__(
        self,
        model: Model,
        data: Compressed,
        options: Options | None,
        trend_degree: int = -1,
        layered: bool = False,
    ) -> None:
        self._model, self._data, self._layout = model, data, model.space.layout
        space, layout = model.space, self._layout
        self._options = chosen_options(layout, options)
        self._mass, self._to_w = space.mass, np.ones(layout.size)
        if layered:
            self._mass = space.weighted_mass(model.typical_diffusivity / model.diffusivity)
            self._to_w = self._mass[layout.diagonal] / space.mass[layout.diagonal]
        self._density = space.volume / data.count
        self._pin = model.stiffness[layout.diagonal] * model.fixed
        free = ~model.fixed[layout.rows]
        stiffness = model.stiffness * free
        stiffness[layout.diagonal] += self._pin
        gram = rows_of(data.rows.mat.transposeMatMult(data.rows.mat)).tocoo()
        gram_entries = -self._density * gram.data * ~model.fixed[gram.row]

        def paired(mass_at: list[tuple[int, int]], with_gram: bool) -> sparse.csr_array:
            """The coefficient of κ in the real part, and the rest in the imaginary."""
            blocks = [(stiffness, layout.rows, layout.columns, i, i) for i in (0, 1)]
            blocks += [(1j * self._mass * free, layout.rows, layout.columns, *at) for at in mass_at]
            blocks += [(1j * gram_entries, gram.row, gram.col, 1, 0)] * with_gram
            parts = [(entries, 2 * r + i, 2 * c + j) for entries, r, c, i, j in blocks]
            entries, rows, columns = map(np.concatenate, zip(*parts))
            shape = 2 * layout.size, 2 * layout.global_size
            return sparse.csr_array((entries, (rows, columns)), shape=shape)

        self._system = paired([(0, 1)], True)
        # κS + M on both diagonals is as good a preconditioner for every λ, and suits multigrid.
        is_direct = self._options["pc_type"] == "lu"
        self._guide = None if is_direct else paired([(0, 0), (1, 1)], False)
        guide = None if self._guide is None else self._guide.real
        self._solver = Solver(layout.comm, self._system.real, self._options, guide)
        self._free_shapes = self._unpenalised(stiffness, trend_degree)

    def _unpenalised(self, stiffness: Floats, trend_degree: int) -> Floats:
        """Pairs (g, w) that cost nothing: those of w̄, and of values to be fitted."""
        model, space, layout = self._model, self._model.space, self._layout
        if not parallel.anywhere(layout.comm, model.fixed.any()):
            return np.empty((0, layout.size, 2))
        x = (2 * layout.points - space.lower - space.upper) / (space.upper - space.lower)
        powers = itertools.product(range(trend_degree + 1), repeat=space.dimension)
        trends = [np.prod(x**power, axis=1) for power in powers if sum(power) <= trend_degree]
        w = np.vstack([np.zeros_like(model.fitted), *trends]) * model.speed / space.length
        loads = -(Operator(layout.comm, layout.matrix(self._mass)) @ w) * ~model.fixed
        loads[: len(model.fitted)] = self._pin * model.fitted
        g = Solver.of(layout.comm, layout.matrix(stiffness), self._options).solve(loads)
        return np.stack([g, w], axis=-1)

    @cached_property
    def _probes(self) -> Floats:
        """Rᵀz for noise vectors z with Σ z zᵀ = I: exactly if that is cheap, else on average."""
        data, layout = self._data, self._layout
        is_line = self._model.space.dimension == 1
        if is_line and len(data.target) * layout.size <= _MOST_EXACT_TRACE:
            return rows_of(data.rows.mat).toarray()
        count = 32 if is_line else 4
        return data.rows.transposed(_signs(data.names, count) / np.sqrt(count))

    def __call__(self, smoothing: float, with_noise: bool = True) -> Fit:
        """Fit with this λ. ``freedom`` and ``spread`` are zero without ``with_noise``."""
        model, data, layout, shapes = self._model, self._data, self._layout, self._free_shapes
        kappa = np.sqrt(smoothing * model.space.volume)
        guide = (
            None if self._guide is None else kappa * self._guide.data.real + self._guide.data.imag
        )
        self._solver.factorise(kappa * self._system.data.real + self._system.data.imag, guide)

        # One solve each for the shapes, the data and the probes, all as Rᵀ(something).
        probes = self._probes if with_noise else np.empty((0, layout.size))
        pulls = data.rows.transposed(np.vstack([data.rows @ shapes[..., 0], data.target]))
        pulls, free, first = np.vstack([pulls, probes]), ~model.fixed, len(shapes)
        loads = np.zeros((len(pulls), layout.size, 2))
        np.multiply(pulls, -self._density * free, out=loads[..., 1])
        values = model.final_values - data.offset * (1 - model.fitted.sum(axis=0))
        loads[first, :, 0] = kappa * (model.final_flux * free + self._pin * values)
        solved = self._solver.solve(loads.reshape(len(loads), -1)).reshape(loads.shape)
        solved[..., 1] /= kappa
        fits = solved[first:]
        if first:  # fit the shapes to what the penalised part leaves over
            leftover = shapes - solved[:first]
            normal = layout.dot(pulls[:first], leftover[..., 0].T)
            missed = layout.dot(shapes[..., 0], pulls[first:].T) - layout.dot(
                pulls[:first], fits[..., 0].T
            )
            scale = np.abs(np.diag(normal))[:, None] ** -0.5
            amounts = (
                scale * np.linalg.lstsq(scale * normal * scale.T, scale * missed, rcond=1e-9)[0]
            )
            fits = fits + np.tensordot(amounts.T, leftover, 1)

        profile = fits[0, :, 0] + data.offset
        freedom = parallel.total(layout.comm, np.einsum("pn,pn->", probes, fits[1:, :, 0]))
        felt = self._to_w * fits[1:, :, 1] - model.sensitivity * fits[1:, :, 0]
        spread = np.sqrt(np.einsum("pn,pn->n", felt, felt))
        return Fit(profile, data.squares(data.residual(profile)), float(freedom), spread)


def _signs(names: Indices, count: int) -> Floats:
    """``count`` random signs for each name, from a hash, so that no partition changes them."""
    bits = (names.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (
        (30, 0xBF58476D1CE4E5B9),
        (27, 0x94D049BB133111EB),
        (31, 1),
    ):  # SplitMix64
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return 1 - 2.0 * ((bits >> np.arange(count, dtype=np.uint64)[:, None]) & np.uint64(1))
