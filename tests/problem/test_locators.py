import numpy as np
import pytest

import fem_drift as fd
from fem_drift.problem.flow import Constraints
from fem_drift.problem.statement import definition_of
from support import SELF, square_space


def held(on):
    return fd.Problem(square_space(4, comm=SELF), boundary=[fd.Value(0, on)], final_time=np.inf)


@pytest.mark.parametrize("on", [lambda x: x[0] < 0.3, lambda x: np.isin(x[0], [0, 0.5])])
def test_a_locator_of_the_inside_is_never_cut_short_in_silence(on):
    with pytest.warns(UserWarning, match="boundary only"):
        problem = definition_of(held(on))
    for sides in (on, None), (None, ["top", on]):
        with pytest.raises(fd.InputError, match="inside of the domain"):
            Constraints.of(problem, True, *sides)


@pytest.mark.parametrize(
    ("on", "facets"), [(lambda x: (x[0] == 1) | (x[1] == 0), 8), (lambda x: x[0] > -1, 16)]
)
def test_a_locator_may_turn_a_corner_or_take_everything(on, facets, recwarn):
    assert len(Constraints.of(definition_of(held(on)), True, on, None).walls) == facets
    assert not recwarn
