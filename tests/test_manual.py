"""Follow the README and the tutorials block by block, and hold the manual against the code."""

import inspect
import re
import shutil
import subprocess
import sys
from dataclasses import fields

import pytest

import fem_drift as fd
from support import ENVIRONMENT, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[+-]\d+)?")


def blocks(page):
    """Each block's language, file name and text."""
    pattern = r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```$'
    return re.findall(pattern, (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def shell(tmp_path):
    """Runs commands in a folder like a checkout, whose .venv leads to this Python."""
    for name in "Makefile", "pyproject.toml":
        shutil.copy(ROOT / name, tmp_path)
    programs = tmp_path / ".venv/bin"
    programs.mkdir(parents=True)
    for name, words in ("python", ""), ("fem-drift", "-m fem_drift"):
        (programs / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" {words} "$@"\n')
        (programs / name).chmod(0o755)
    (programs / "activate").write_text(f'PATH="{programs}:$PATH"\n')
    (tmp_path / ".venv/.ready").touch()
    (tmp_path / "test_stand_in.py").write_text("def test_arithmetic():\n    assert 1 + 1 == 2\n")

    def call(script, **options):
        command = ["bash", "-ec", f". .venv/bin/activate\n{script}"]
        options |= {"cwd": tmp_path, "env": ENVIRONMENT | {"PYTEST_ADDOPTS": "test_stand_in.py"}}
        done = subprocess.run(command, text=True, capture_output=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return call


@pytest.mark.parametrize(
    "page",
    ["README.md", *(f"docs/{n}.md" for n in ("tutorial", "streambed", "tracer", "flows", "films"))],
)
def test_every_block_runs_and_prints_what_the_page_shows(page, shell, tmp_path):
    printed = None
    for language, name, text in blocks(page):
        if name:
            (tmp_path / name).write_text(text)
        elif language == "text":
            assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", text).split()
            found, shown = ([*map(float, NUMBER.findall(each))] for each in (printed, text))
            assert found == pytest.approx(shown, rel=0.15)
        else:
            assert language in ("sh", "python")
            printed = shell(text) if language == "sh" else shell("python -", input=text)
    assert printed is not None


def test_the_problem_files_of_the_manual_load(tmp_path):
    (tmp_path / "day0.csv").write_text("depth,T\n0,4\n12,9\n")
    (tmp_path / "surface.csv").write_text("day,T\n0,4\n30,6\n")
    final_times = []
    for _, _, text in blocks("docs/files.md"):
        (tmp_path / "problem.toml").write_text(text)
        read = fd.read_problem(tmp_path / "problem.toml")
        final_times += [each.final_time for each in (read if isinstance(read, tuple) else [read])]
    assert final_times == [1, None, 60, 30, 0.5, 0.5]


def test_the_manual_names_every_public_argument_and_field():
    manual = (ROOT / "docs/api.md").read_text()
    for name in fd.__all__:
        assert f"`{name}" in manual
        if signature := re.search(rf"`{name}(\(.*?\))`", manual):
            arguments = re.findall(r"[(,] ?(\w+)", signature[1])
            assert arguments == list(inspect.signature(getattr(fd, name)).parameters)
    assert all(f"`{each.name}`" in manual for each in fields(fd.Result) if each.name[0] != "_")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
