"""Puts the figures and the table of `make paper` into docs/background/validation.md."""

import re
import shutil
from pathlib import Path

import systems

DOCS = Path(__file__).parent.parent / "docs"
TABLE = re.compile(r"(?<=<!-- comparison -->\n).*(?=<!-- end of comparison -->)", re.DOTALL)

for picture in systems.FOLDER.glob("*.png"):
    shutil.copy(picture, DOCS / "figures")
table = (systems.FOLDER / "comparison.md").read_text(encoding="utf-8")
page = DOCS / "background" / "validation.md"
before, after = TABLE.split(page.read_text(encoding="utf-8"))
page.write_text(f"{before}{table}\n{after}", encoding="utf-8")
