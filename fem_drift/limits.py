"""Sizes past which input is refused at once. All lie well above real use."""

SAMPLES = 2_000_000_000
READINGS = 5_000_000  # of a series: ten sensors each minute for nearly a year
FIELD_READINGS = 200_000  # in 2-D and 3-D, where each has a row of the Jacobian
FILM_VALUES = 30_000_000  # pixels times frames
FILM_PIXELS = {2: 300_000, 3: 150_000}  # in the domain, by dimension
TABLE_BYTES = 1_000_000_000
PROBLEM_BYTES = 1_000_000
INTERVAL_CELLS = 1_000_000
BOX_CELLS = 4_200_000  # squares or cubes, before they are split into simplices
BAYES_CELLS = 20_000
STEPS = 1_000_000
DRAWS = 100_000
ITERATIONS = 1_000_000
EXPRESSION_LENGTH = 10_000
