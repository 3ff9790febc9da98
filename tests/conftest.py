from mpi4py import MPI  # noqa: F401 (the DOLFINx wheel needs it first)

import pytest
from hypothesis import settings

from fem_drift.command.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder; return its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        status = main([str(word) for word in words])
        return status, *capfd.readouterr()

    return call
