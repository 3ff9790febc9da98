"""Reach the engine's parts for a problem and its data, without fitting them."""

from unittest import mock

import fem_drift as fd
from fem_drift.bayes.inference import driver


class _Built(Exception):
    pass


def inverse_problem(problem, data, **options):
    """The InverseProblem that ``reconstruct`` would fit."""
    with mock.patch.object(driver, "GaussNewton", side_effect=_Built) as solver:
        try:
            fd.reconstruct(problem, data, method="bayes", **options)
        except _Built:
            return solver.call_args.args[0]
    raise AssertionError("the driver did not start")
