"""The pages of the manual, and the examples in them."""

import re

from tests.support.helpers import ROOT

PAGES = [
    path.relative_to(ROOT).as_posix()
    for path in (*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md")))
]


def manual_page(name):
    """The text of the one page under docs/ that has this file name."""
    (path,) = (ROOT / "docs").rglob(name)
    return path.read_text("utf-8")


def code_blocks(text, language):
    """The contents of the fenced blocks of one language in Markdown text."""
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)
