"""Lets stored work resume in a release that has gained keys since it was stored.

Resuming compares the stored keys with today's. A key that the stored work lacks counts as having
had its default, so the default of a new key must be what the program did before that key existed.
"""

from collections.abc import Iterable, Mapping
from typing import Any, get_args, get_origin

from pydantic import BaseModel

from torchcav.config.schema import table_in


def with_later_keys(
    stored: Mapping[str, Any], keys: Iterable[str], schema: type[BaseModel]
) -> dict[str, Any]:
    """Returns the `stored` values by dotted key, plus the default of each of `keys` they lack."""
    defaults = {key: _default(key, schema, stored) for key in keys if key not in stored}
    return {**stored, **{key: value for key, value in defaults.items() if value is not None}}


def _default(key: str, schema: type[BaseModel], stored: Iterable[str], prefix: str = "") -> Any:
    """Returns the schema's default for a dotted key.

    It is None if the key has no default, or lies in an optional table that the stored work lacks.
    """
    name, _, rest = key.partition(".")
    field = schema.model_fields.get(name)
    if field is None or (field.is_required() and not rest):
        return None
    if not rest:
        return field.get_default(call_default_factory=True)
    if dict in map(get_origin, (field.annotation, *get_args(field.annotation))):
        entry, _, rest = rest.partition(".")  # the user names these tables, as in [drives.pump]
        name = f"{name}.{entry}"
    table, prefix = table_in(field.annotation), f"{prefix}{name}."
    if table and (field.default_factory or any(each.startswith(prefix) for each in stored)):
        return _default(rest, table, stored, prefix)
    return None
