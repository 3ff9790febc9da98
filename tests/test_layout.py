"""Hold the package against the layout that the manual gives."""

import ast

import pytest

from support import ROOT

#: From the top of the manual's table to its bottom.
ORDER = [
    *(
        "discrete",
        "problem",
        "data",
        "forward",
        "method",
        "classical",
        "monotone",
        "bayes",
        "diagnostics",
    ),
    *("results", "plotting", "io", "reconstruction", "simulation", "misfit", "command"),
]


@pytest.mark.parametrize("layer", ORDER)
def test_imports_point_only_up(layer):
    package = ROOT / "fem_drift"
    files = [*package.glob(f"{layer}.py"), *package.glob(f"{layer}/**/*.py")]
    imported = {
        f"{node.module}.{name.name}".split(".")[1]
        for file in files
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fem_drift")
        for name in node.names
    }
    assert files and not imported & set(ORDER[ORDER.index(layer) + 1 :])
