"""The penalised fit of the mollifier, for one λ at a time.

It minimises |E g − y|²/n + λ‖w − w̄‖², where M w = b − S g. With κ² = λ|Ω|, v = κ w and
G = |Ω| EᵀE/n, the optimality system is sparse for P1 and P2 in any dimension:

    κ S g + M v = κ b
    κ S v − G g = −|Ω| Eᵀy/n

An exchange adds its matrix to S. Where the boundary fixes the value, the flux is free and w = w̄
there; a brisk exchange comes close to that. With w̄ = 0 that would bias the drift near such an end,
so w̄ is then a polynomial that is fitted along with g. Otherwise it is zero.

Where D jumps, so does g′, and with it the part q g′ of w. A smooth w would put that jump into the
drift. The layered fit makes D w smooth instead, by giving M the weight 1/D.
"""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.data.compression import Compressed
from fem_drift.discrete import parallel
from fem_drift.discrete.algebra import Operator, Options, Solver, chosen_options, rows_of
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.forward.ends import stated_ends

_MOST_EXACT_TRACE = 200_000  # rows × unknowns
#: Below this Biot number h L/D, an exchange ties w to w̄ no more than a flux does.
_BRISK_EXCHANGE = 0.1


def needs_trend(model: DiscreteModel) -> bool:
    """Tell whether the boundary would pull w towards zero."""
    space = model.space
    conductance = parallel.total(space.layout.comm, model.transfer.sum())
    biot = conductance * space.length / (model.speed * space.volume)
    return parallel.anywhere(space.layout.comm, model.fixed.any()) or biot > _BRISK_EXCHANGE


class Fit(NamedTuple):
    """A smoothed profile.

    Attributes:
        residual: The compressed residual.
        freedom: df, the trace of the map from the samples to their fit.
        spread: The standard deviation of q·∇g at each node, for noise of σ = 1.
        end_responses: How the residual falls as the datum of each stated end rises by one.
    """

    profile: Floats
    residual: Floats
    freedom: float
    spread: Floats
    end_responses: Floats


class PenalisedFit:
    """Solves the system above. Unknowns alternate between g and v, node by node.

    Args:
        trend_degree: The degree of w̄, or -1 for none.
        layered: Whether D w is to be smooth, and not w.
    """

    def __init__(
        self,
        model: DiscreteModel,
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
        stiffness = model.diffusion * free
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
        self.ends = stated_ends(model)
        self._free_shapes = self._unpenalised(stiffness, trend_degree)

    def _unpenalised(self, stiffness: Floats, trend_degree: int) -> Floats:
        """Return the pairs (g, w) that cost nothing: those of w̄, and of values to be fitted."""
        model, space, layout = self._model, self._model.space, self._layout
        if not needs_trend(model):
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
        model, data, layout = self._model, self._data, self._layout
        self._kappa = kappa = np.sqrt(smoothing * model.space.volume)
        guide = (
            None if self._guide is None else kappa * self._guide.data.real + self._guide.data.imag
        )
        self._solver.factorise(kappa * self._system.data.real + self._system.data.imag, guide)

        values = model.final_values - data.offset * (1 - model.fitted.sum(axis=0))
        flux = model.final_flux - data.offset * model.transfer
        boundary = [flux * ~model.fixed + self._pin * values]
        boundary += [end.load * np.where(model.fixed, self._pin, 1) for end in self.ends]
        probes = self._probes if with_noise else np.empty((0, layout.size))
        silent = np.zeros((len(self.ends), layout.size))
        fits = self._solve(np.vstack([data.rows.transposed(data.target), silent, probes]), boundary)

        profile, noises = fits[0, :, 0] + data.offset, fits[len(boundary) :]
        freedom = parallel.total(layout.comm, np.einsum("pn,pn->", probes, noises[..., 0]))
        spread = np.linalg.norm(self._effect_on_transport(noises), axis=0)
        responses = data.rows @ fits[1 : len(boundary), :, 0]
        return Fit(profile, data.residual(profile), float(freedom), spread, responses)

    def bias(self, fit: Fit) -> Floats:
        """Estimate the bias of q·∇g by smoothing the latest fit once more (Tukey's twicing)."""
        again = self._solve(self._data.rows.transposed(fit.residual[None]), [])
        return self._effect_on_transport(again)[0]

    def _effect_on_transport(self, pairs: Floats) -> Floats:
        """Return what errors in g and w do to q·∇g, or to q g in the conservative form."""
        model, g = self._model, pairs[..., 0]
        if model.problem.is_conservative:
            return model.nodal_diffusivity * model.space.line.secants(g)
        return self._to_w * pairs[..., 1] - model.sensitivity * g

    def _solve(self, sources: Floats, boundary: list[Floats]) -> Floats:
        """Solve for a pair (g, w) for each of the data Rᵀd. The first few have boundary loads."""
        data, layout, shapes = self._data, self._layout, self._free_shapes
        count = len(shapes)
        sources = np.vstack([data.rows.transposed(data.rows @ shapes[..., 0]), sources])
        loads = np.zeros((len(sources), layout.size, 2))
        np.multiply(sources, -self._density * ~self._model.fixed, out=loads[..., 1])
        for load, known in zip(loads[count:], boundary):
            load[:, 0] = self._kappa * known
        solved = self._solver.solve(loads.reshape(len(loads), -1)).reshape(loads.shape)
        solved[..., 1] /= self._kappa
        fits = solved[count:]
        if not count:
            return fits
        # Fit the shapes that cost nothing to what the penalised part leaves over.
        leftover = shapes - solved[:count]
        normal = layout.dot(sources[:count], leftover[..., 0].T)
        missed = layout.dot(shapes[..., 0], sources[count:].T)
        missed -= layout.dot(sources[:count], fits[..., 0].T)
        scale = np.abs(np.diag(normal))[:, None] ** -0.5
        amounts = scale * np.linalg.lstsq(scale * normal * scale.T, scale * missed, rcond=1e-9)[0]
        return fits + np.tensordot(amounts.T, leftover, 1)


def _signs(names: Indices, count: int) -> Floats:
    """Draw ``count`` random signs for each name from a hash, which no partition changes."""
    bits = (names.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (
        (30, 0xBF58476D1CE4E5B9),
        (27, 0x94D049BB133111EB),
        (31, 1),
    ):  # SplitMix64
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return 1 - 2.0 * ((bits >> np.arange(count, dtype=np.uint64)[:, None]) & np.uint64(1))
