"""The benchmarks and experiments are too long to run here, but what they import must exist."""

import ast
import importlib

from tests.support.helpers import ROOT


def imports_from_torchcav(script):
    """Each module of torchcav that the script imports from, with the name that it takes."""
    for node in ast.walk(ast.parse(script.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "torchcav":
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "tc":
            yield "torchcav", node.attr


def test_the_names_that_scripts_take_from_torchcav_exist():
    wanted = {
        (script.name, module, name)
        for folder in ("benchmarks", "experiments")
        for script in (ROOT / folder).rglob("*.py")
        for module, name in imports_from_torchcav(script)
    }
    missing = [x for x in wanted if not hasattr(importlib.import_module(x[1]), x[2])]
    assert wanted and not missing
