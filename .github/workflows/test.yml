name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  image:
    name: DOLFINx ${{ matrix.tag }}
    runs-on: ubuntu-latest
    container: dolfinx/dolfinx:${{ matrix.tag }}
    strategy:
      fail-fast: false
      matrix:
        tag: [v0.9.0, v0.10.0, v0.11.0, stable]
    steps:
      - uses: actions/checkout@v4
      - run: python3 -m pip install ".[test]"
      - run: python3 -m pytest

  wheel:
    name: Standalone wheel and linters
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: .ci/run
