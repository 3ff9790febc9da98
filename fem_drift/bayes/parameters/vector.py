"""The owner of the parameter vector θ: which block has which entries, and their joint prior."""

import importlib
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from fem_drift._typing import Floats, Indices
from fem_drift.bayes import parameters as package
from fem_drift.bayes.parameters.block import KINDS, Block, Context
from fem_drift.bayes.parameters.priors import Prior
from fem_drift.bayes.parameters.shapes import Shape
from fem_drift.bayes.parameters.trial import Trial
from fem_drift.data.series import Series
from fem_drift.forward.assembly import DiscreteModel

#: The step of finite differences, in prior standard deviations. It is far smaller than any
#: posterior one, and far above the rounding of a solve.
NUDGE = 1e-5


def blocks_for(context: Context) -> list[Block]:
    """Ask every kind of block in this package which blocks a fit needs beside the drift."""
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{module.name}")
    kinds = sorted(KINDS, key=lambda each: each.__module__)
    return [block for each in kinds for block in each(context) if block.size]


class Parameters:
    """The blocks of a fit, end to end. The drift's shape is the first.

    Args:
        scales: Factors on the prior standard deviations of some adaptive blocks.

    Attributes:
        columns: The entries of θ that belong to each block.
        nonlinear: The entries, other than the drift's, on which the readings depend nonlinearly.
        has_flaws: Whether any block is adaptive, as the sensors' errors and unknown fields are.
    """

    def __init__(
        self,
        context: Context,
        shape: Shape,
        others: Sequence[Block],
        scales: Mapping[Block, float] | None = None,
    ) -> None:
        self.scales = scales or {}
        self.context, self.shape, self.others = context, shape, list(others)
        self.blocks: list[Block] = [shape, *others]
        ends = np.cumsum([block.size for block in self.blocks])
        self.size = int(ends[-1])
        self.columns = {b: np.arange(end - b.size, end) for b, end in zip(self.blocks, ends)}
        self.nonlinear = self.columns_of([block for block in others if not block.is_linear])
        self.has_flaws = any(block.is_adaptive for block in others)
        self._models = [WeakValueDictionary[Any, DiscreteModel]() for _ in context.models]

    def columns_of(self, blocks: Sequence[Block]) -> Indices:
        """Return the entries of θ that belong to some blocks."""
        return np.concatenate([np.arange(0), *(self.columns[block] for block in blocks)])

    def drift(self, theta: Floats) -> Floats:
        """Return the parameters of the drift's shape."""
        return theta[: self.shape.size]

    def drift_factor(self, theta: Floats) -> float:
        """Return what the shape's drift is to be multiplied by."""
        return float(np.prod([b.drift_factor(theta[self.columns[b]]) for b in self.others]))

    def scaled(
        self, theta: Floats, drift: Floats, rows: Floats | sparse.csr_array
    ) -> tuple[Floats, Floats | sparse.csr_array]:
        """Apply ``drift_factor`` to values of the shape's drift, and to their derivatives.

        Args:
            theta: The parameters.
            drift: The values.
            rows: Their derivatives by the shape's parameters.

        Returns:
            The true values, and their derivatives by all parameters.
        """
        factor, slopes = self.drift_factor(theta), np.zeros((1, self.size))
        for column in self.nonlinear:
            nudged = self.drift_factor(theta + NUDGE * np.eye(1, self.size, column)[0])
            slopes[0, column] = (nudged - factor) / NUDGE
        slopes = slopes[:, self.shape.size :]
        if not sparse.issparse(rows):
            return factor * drift, np.hstack([factor * rows, drift[:, None] * slopes])
        others = sparse.csr_array(drift[:, None]) @ sparse.csr_array(slopes)
        return factor * drift, sparse.csr_array(sparse.hstack([factor * rows, others]))

    def relative_change(self, step: Floats, theta: Floats) -> float:
        """Measure a step that ends at θ by how much it changes the drift."""
        return self.shape.relative_change(self.drift(step), self.drift(theta))

    def from_drift(self, values: Floats) -> Floats:
        """Return the θ that has these parameters of the shape, and zeros for the rest."""
        return np.pad(values, (0, self.size - len(values)))

    def carried(self, other: "Parameters", theta: Floats) -> Floats:
        """Bring θ over from other blocks. New parameters, also the last of a block, are zero."""
        carried = self.from_drift(other.drift(theta)[: self.shape.size])
        namesakes = {(block.name, block.experiment): block for block in other.others}
        for block in self.others:
            old = block if block in other.columns else namesakes.get((block.name, block.experiment))
            if old:
                carried[self.columns[block][: old.size]] = theta[other.columns[old]]
        return carried

    def acting_on(self, experiment: int) -> Iterator[Block]:
        """Yield the blocks that act on an experiment."""
        return (block for block in self.blocks if block.experiment in (None, experiment))

    def trial(self, theta: Floats, experiment: int) -> Trial:
        """Let each block act on an experiment."""
        data = self.context.data[experiment]
        sensors = len(data.sensors) if isinstance(data, Series) else 0
        trial = Trial(self.context.models[experiment], sensors, self._models[experiment])
        trial.drift_factor = self.drift_factor(theta)
        for block in self.acting_on(experiment):
            block.apply(theta[self.columns[block]], trial)
        return trial

    @cached_property
    def priors(self) -> list[Prior]:
        """The joint prior for each of the shape's candidates. The search starts with the first."""
        rows = [block.prior_rows() / self.scales.get(block, 1) for block in self.others]
        return [prior.extended(*rows) if rows else prior for prior in self.shape.priors]

    @cached_property
    def by_time(self) -> tuple[Indices, int]:
        """The entries of θ with those at knots first, in order of time; and how many those are."""
        times = np.full(self.size, np.inf)
        for block in self.blocks:
            if block.times is not None:
                times[self.columns[block]] = block.times
        return np.argsort(times, kind="stable"), int(np.isfinite(times).sum())
