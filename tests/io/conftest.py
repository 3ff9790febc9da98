"""Fixtures for the tests of files."""

import pytest

import fem_drift as fd


@pytest.fixture
def read(tmp_path):
    """Save some texts as files, and read them as one series."""

    def read(*contents, encoding="utf-8", **options):
        paths = [tmp_path / f"log{k}.csv" for k in range(len(contents))]
        for path, content in zip(paths, contents):
            path.write_text(content, encoding=encoding)
        return fd.read_samples(paths, **{"time": True} | options)

    return read
