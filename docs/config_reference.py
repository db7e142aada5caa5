"""Writes config-reference.md from the schema: `make config-reference`."""

import inspect
import json
from collections.abc import Iterator
from pathlib import Path
from typing import get_origin

from pydantic import BaseModel

from torchcav.config.schema import table_in
from torchcav.config.simulation import Config

PAGE = Path(__file__).with_name("config-reference.md")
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
        elif field.is_required():
            rows.append(f"| `{key}` | required | {field.description} |")
        else:
            unset = field.json_schema_extra["unset"] or ""
            default = unset if field.default is None else f"`{json.dumps(field.default)}`"
            rows.append(f"| `{key}` | {default} | {field.description} |")
    yield "\n".join(rows)
    for table, own in inner.items():
        yield from tables(table, own)


def page() -> str:
    return "\n".join([HEAD, *(f"{part}\n" for part in tables(Config, []))])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
