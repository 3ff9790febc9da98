import pytest

import on_ranks
from support import run

CHECKS = [name for name in vars(on_ranks) if name.startswith("check_")]
# On two ranks that would be one cell, on which ParMETIS fails and leaves the other rank waiting.
ON_TWO = [name for name in CHECKS if name != "check_more_ranks_than_cells"]
ON_THREE = [
    "check_more_ranks_than_cells",
    "check_a_sub_communicator",
    "check_blocks_of_right_sides",
]


@pytest.mark.parametrize(
    ("ranks", "checks"),
    [(2, ON_TWO), (3, ON_THREE)],
    ids=["two", "three"],
)
def test_ranks_give_the_serial_result(ranks, checks, tmp_path):
    done = run("-m", "mpi4py", on_ranks.__file__, tmp_path, *checks, ranks=ranks)
    assert done.stdout.split() == checks and done.returncode == 0, done.stderr
