"""Writes readable TOML, with comments, and with nested tables and lists on one line."""

import json
import re
import textwrap
from collections.abc import Mapping
from typing import Any


def quantity(value: float, unit: str) -> str:
    """Formats a value and its unit as a config writes them, with 12 significant digits."""
    return f"{value:.12g} {unit}"


def toml_text(content: Mapping[str, Any], comments: Mapping[str, str] | None = None) -> str:
    """Returns `content` as TOML. Each of the `comments` goes above the value of its dotted key."""
    blocks = [_pairs({k: v for k, v in content.items() if not _is_table(v)}, "", comments or {})]
    for name, value in content.items():
        if name in ("species", "drives"):
            blocks += [f"[{name}.{_key(k)}]\n{_pairs(v, '', {})}" for k, v in value.items()]
        elif isinstance(value, dict):
            blocks.append(f"[{name}]\n{_pairs(value, f'{name}.', comments or {})}")
        elif _is_table(value):
            blocks += [f"[[{name}]]\n{_pairs(entry, '', {})}" for entry in value]
    return "\n".join(filter(None, blocks))


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and len(value) > 0)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _value(key)


def _pairs(table: Mapping[str, Any], prefix: str, comments: Mapping[str, str]) -> str:
    """Formats the key-value lines of a table whose dotted keys start with `prefix`."""
    lines = []
    for key, value in table.items():
        comment = comments.get(prefix + key)
        lines += [f"# {line}" for line in textwrap.wrap(comment or "", 98)]
        lines.append(f"{_key(key)} = {_value(value)}")
    return "".join(line + "\n" for line in lines)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)
