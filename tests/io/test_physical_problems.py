"""Problem files with units and heat, and those that wait for a series."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from dolfinx import fem

import fem_drift as fd
from fem_drift.forward.assembly import DiscreteModel
from fem_drift.problem.statement import definition_of
from support import noisy

BED = """
[units]
length = "cm"
time = "h"
[domain]
interval = [0, 35]
[heat]
conductivity = 1.5
heat_capacity = 2.9e6
[equation]
initial = "data"
[boundary]
right = { value = "data" }
left = { value = "data" }
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "top.csv").write_text("t,T\n0,4\n10,6\n")
        (tmp_path / "p.toml").write_text(text)
        return fd.read_problem(tmp_path / "p.toml", cells=10)

    return read


def test_a_streambed(read):
    definition = definition_of(read(BED))
    assert definition.final_time is None and definition.uses_data and definition.is_heat
    assert (definition.units.metres, definition.units.seconds) == (0.01, 3600)
    model = DiscreteModel(definition.over(48, np.datetime64("2024-06-01T06")))
    assert model.end == 48 and model.problem.start == datetime(2024, 6, 1, 6)
    zoned = definition.over(48, np.datetime64("2024-06-01T06"), timedelta(hours=2))
    assert zoned.start.isoformat() == "2024-06-01T06:00:00+02:00"
    assert model.diffusivity == pytest.approx(12.91866) and model.capacity == pytest.approx(0.69378)
    assert sorted(model.space.layout.points[model.logged, 0]) == [0, 35]
    assert model.fixed.sum() == 2 and not len(model.fitted)
    assert not model.initial.any() and not model.values(np.arange(3.0)).modes.any()
    with pytest.raises(fd.InputError, match=r"final_time is missing.*series"):
        DiscreteModel(definition)


def test_layers_of_heat_capacity_get_a_vertex(read):
    problem = read(BED.replace("2.9e6", '"where(x < 12.3, 2e6, 3e6)"'))
    assert np.abs(problem.V.mesh.geometry.x[:, 0] - 12.3).min() < 1e-9


def test_only_a_series_can_supply_data(read):
    problem = read(BED.replace("[equation]", "[equation]\nfinal_time = 1"))
    for call in (
        lambda: fd.simulate(problem, 0),
        lambda: fd.mollify(problem, noisy(np.exp, 50, 0)),
        lambda: fd.DriftOperator(problem, fem.Function(problem.V)),
    ):
        with pytest.raises(fd.InputError, match="from a series"):
            call()


@pytest.mark.parametrize(
    ("value", "words"),
    [('{ file = "top.csv" }', "needed from 0 to 20"), ('"1/(t - 15)"', "finite")],
)
def test_the_span_is_checked_once_it_is_known(read, value, words):
    definition = definition_of(
        read(BED.replace('left = { value = "data"', f"left = {{ value = {value}"))
    )
    assert definition.over(10, None).final_time == 10
    with pytest.raises(fd.InputError, match=rf"p\.toml: boundary\.left\.value.*{words}"):
        definition.over(20, None)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"h"', '"days"', "Did you mean 'day'"),
        ('time = "h"', "", r"\[heat\] needs the units"),
        ("2.9e6", "2.9", "J/m³/K"),
        ("2.9e6", "2.9e6\nfluid_heat_capacity = 4180", "J/m³/K"),
        ("heat_capacity = 2.9e6", "", "needs heat_capacity"),
        ("1.5", '"1 - x"', "conductivity must be positive"),
        ("[equation]", "[equation]\ndiffusivity = 1", "Keep one"),
        ("[equation]", '[equation]\nstart = "2024-06-01"', "without quotes"),
        ("[equation]", '[equation]\nfinal_time = "steady"', "in a steady problem"),
        ('initial = "data"', "", "final_time is missing"),
        ("left = { value", "left = { flux", "only a value can"),
        ('left = { value = "data"', "left = { exchange = 1", "both exchange and ambient"),
        (
            'left = { value = "data"',
            'left = { ambient = 0, exchange = "t"',
            "cannot depend on time",
        ),
    ],
)
def test_refusals(read, old, new, words):
    with pytest.raises(fd.InputError, match=words):
        read(BED.replace(old, new))


def test_dates_in_a_table_count_from_the_start(read, tmp_path):
    (tmp_path / "log.csv").write_text(
        "date,T\n2024-06-01T00:00+01:00,0\n2024-06-03T00:00+01:00,48\n"
    )
    text = BED.replace('left = { value = "data"', 'left = { value = { file = "log.csv" }')

    def last_value(definition):
        return DiscreteModel(definition).final_values.sum()

    waiting, six = definition_of(read(text)), np.datetime64("2024-06-01T06")
    assert last_value(waiting.over(10, six)) == pytest.approx(16)
    assert last_value(waiting.over(10, six, timedelta(hours=3))) == pytest.approx(14)
    stated = text.replace("[equation]", "[equation]\nfinal_time = 10\nstart = 2024-06-01T06:00:00Z")
    assert last_value(definition_of(read(stated))) == pytest.approx(17)
    with pytest.raises(fd.InputError, match="no date for t = 0"):
        waiting.over(10, None)
    with pytest.raises(fd.InputError, match="needed from 0 to 43"):
        waiting.over(43, six)
