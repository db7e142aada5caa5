"""The tests mirror the package, and import neither each other nor scripts."""

import ast
import tomllib

import pytest

from tests.support.helpers import ROOT

TESTS = ROOT / "tests"
SCRIPT_FOLDERS = ("benchmarks", "docs", "experiments", "train")
SCRIPTS = {path.stem for folder in SCRIPT_FOLDERS for path in (ROOT / folder).rglob("*.py")}


def imported_names(source):
    """The dotted name of everything that the source imports, with dots ahead of relative ones."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = "." * node.level + (node.module or "")
            yield from (f"{module}.{alias.name}" for alias in node.names)


def is_forbidden(name):
    first, *rest = name.split(".")
    if first == "tests":
        return rest[:1] != ["support"]
    return (
        not first or first.startswith("test_") or first in {*SCRIPTS, *SCRIPT_FOLDERS, "conftest"}
    )


def test_tests_import_neither_each_other_nor_scripts():
    forbidden = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in TESTS.rglob("*.py")
        for name in imported_names(path.read_text("utf-8"))
        if is_forbidden(name)
    ]
    assert not forbidden
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    assert "pythonpath" not in settings["tool"]["pytest"]["ini_options"]


@pytest.mark.parametrize(
    "line",
    [
        "from tests.cavity.test_loss import KT",
        "from tests import conftest",
        "from . import test_manual",
        "import test_manual",
        "import published",
        "def inside():\n    from benchmarks import large_box",
    ],
)
def test_a_forbidden_import_is_noticed(line):
    assert [is_forbidden(name) for name in imported_names(line)] == [True]


def test_the_folders_of_the_tests_mirror_the_package():
    packages = {path.parent.name for path in (ROOT / "torchcav").glob("*/__init__.py")}
    folders = {path.relative_to(TESTS).parts[0] for path in TESTS.glob("*/**/test_*.py")}
    assert folders == packages | {"project"}
    # Without its __init__.py, a folder would be put on the module path and could shadow a module.
    assert all((path.parent / "__init__.py").exists() for path in TESTS.rglob("test_*.py"))
