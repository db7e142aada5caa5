"""Runs a script of the repository by its path, because tests do not import scripts."""

import runpy
from types import SimpleNamespace

from tests.support.helpers import ROOT


def run_script(path):
    """What the script at this path from the repository's root defines, as attributes."""
    return SimpleNamespace(**runpy.run_path(str(ROOT / path)))
