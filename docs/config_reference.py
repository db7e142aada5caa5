"""Writes reference/config-reference.md from the schema: `make config-reference`."""

import inspect
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import get_origin

from pydantic import BaseModel

from torchcav.config.schema import table_in
from torchcav.config.simulation import Config

DOCS = Path(__file__).parent
PAGE = DOCS / "reference" / "config-reference.md"
HEAD = """# Config reference

Every key of a [config](config.md). This page is generated from the schema.
"""


def tables(schema: type[BaseModel], names: list[str]) -> Iterator[str]:
    yield "## " + (" and ".join(f"`[{name}]`" for name in names) or "Top level")
    if text := schema.__dict__.get("__doc__"):
        yield " ".join(inspect.cleandoc(text).split())
    rows, inner = ["| key | default | meaning |", "| --- | --- | --- |"], {}
    for key, field in schema.model_fields.items():
        if table := table_in(field.annotation):
            named = any(
                get_origin(part) is dict for part in getattr(field.annotation, "__args__", ())
            )
            inner.setdefault(table, []).append(".".join([*names[:1], key, *["NAME"] * named]))
            if str not in getattr(field.annotation, "__args__", ()):  # which may replace the table
                continue
        if field.is_required():
            rows.append(f"| `{key}` | required | {field.description} |")
        else:
            unset = field.json_schema_extra["unset"] or ""
            default = unset if field.default is None else f"`{json.dumps(field.default)}`"
            rows.append(f"| `{key}` | {default} | {field.description} |")
    yield "\n".join(rows)
    for table, own in inner.items():
        yield from tables(table, own)


def relative_link(link: re.Match[str]) -> str:
    """The schema links to a page by its name alone. This adds the page's folder."""
    (target,) = DOCS.glob(f"*/{link[1]}")
    folder = "" if target.parent == PAGE.parent else f"../{target.parent.name}/"
    return f"]({folder}{target.name}"


def page() -> str:
    text = "\n".join([HEAD, *(f"{part}\n" for part in tables(Config, []))])
    return re.sub(r"\]\(([\w-]+\.md)", relative_link, text)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
