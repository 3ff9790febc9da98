"""What the data could and could not say of the problem's named unknowns, and of its sensors."""

from collections.abc import Iterator, Mapping

import numpy as np

from fem_drift.bayes.inference.posterior import Posterior
from fem_drift.bayes.inference.summary import FittedConstant
from fem_drift.bayes.parameters.sensors import SensorErrors
from fem_drift.diagnostics import catalogue
from fem_drift.diagnostics.catalogue import Finding
from fem_drift.discrete.geometry import describe_point

#: Shares of its prior's standard deviation that an unknown keeps: if the data say next to nothing
#: of it, and if it is still loose. Two that are both well known do no harm by being correlated.
_UNTOUCHED, _LOOSE = 0.9, 1 / 3
#: At this correlation, knowing one would cut the other's interval to a third.
_CONFOUNDED = 0.95
#: In the prior's standard deviations.
_FAR = 3.0


def review(unknowns: Mapping[str, FittedConstant]) -> Iterator[Finding]:
    """Warn of unknowns that the data leave open, confuse, or push out of their priors."""
    names = list(unknowns)
    for k, (name, unknown) in enumerate(unknowns.items()):
        if abs(unknown.distance) > _FAR:
            yield catalogue.FAR_FROM_PRIOR(
                name=name,
                value=unknown.value,
                stated=unknown.stated,
                distance=abs(unknown.distance),
            )
        if unknown.left > _UNTOUCHED:
            yield catalogue.NOTHING_LEARNT(name=name)
        if unknown.left < _LOOSE:
            continue
        others = [(names[j], unknown.correlations[j]) for j in range(k)]
        others = [pair for pair in others if unknowns[pair[0]].left >= _LOOSE]
        for other, correlation in [*others, ("the mean drift", unknown.correlations[-1])]:
            if abs(correlation) > _CONFOUNDED:
                yield catalogue.CONFOUNDED(first=other, second=name, correlation=correlation)


def of_sensors(posterior: Posterior) -> Iterator[Finding]:
    """Warn of the worst sensor's error of each kind, if it lies far out of the prior."""
    for block, columns in posterior.parameters.columns.items():
        values = posterior.theta[columns]
        # A step further than for one unknown, as the worst of many.
        if isinstance(block, SensorErrors) and np.abs(values).max() > _FAR + 1:
            worst = np.abs(values).argmax()
            point = posterior.parameters.context.series[block.experiment].positions[worst]
            yield catalogue.FAR_FROM_PRIOR(
                name=f"the {block.kind} of the sensor at {describe_point(point)}",
                value=block.transform(values)[worst],
                stated=0,
                distance=abs(values[worst]),
            )
