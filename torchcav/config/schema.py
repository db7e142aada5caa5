"""Reads TOML files and checks them against a schema, with errors that name the key."""

import re
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from torchcav.errors import InputError, suggestion

Schema = TypeVar("Schema", bound=BaseModel)


class Section(BaseModel):
    """The base of all TOML tables. It refuses unknown keys, NaN, and a string for a number."""

    model_config = ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, validate_default=True, frozen=True
    )

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, data: Any) -> Any:
        """Removes the keys that an override has set to None, and puts choices into lower case.

        An unknown key stays even if it is None, so that it is refused later.
        """
        if not isinstance(data, dict):
            return data
        kept = {k: v for k, v in data.items() if v is not None or k not in cls.model_fields}
        for key, field in cls.model_fields.items():
            value = kept.get(key)
            if isinstance(value, str) and value.lower() in _choices(field.annotation):
                kept[key] = value.lower()
        return kept


def _choices(annotation: Any) -> list[Any]:
    """Returns the values of all `Literal` types inside an annotation."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    """Parses the text of a TOML file. An error names the `origin` and shows the wrong line."""
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        # Escapes show what looks right and is not: curly quotes, no-break spaces.
        line = re.search(r"at line (\d+)", str(error))
        shown = "\n  " + ascii(text.split("\n")[int(line[1]) - 1][:200]) if line else ""
        raise InputError(f"{origin} is not valid TOML: {error}{shown}") from None


def flat(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flattens nested tables into one dict with dotted keys, such as "cavity.x.modes"."""
    values: dict[str, Any] = {}
    for key, value in table.items():
        values |= (
            flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return values


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Returns a phrase for each key whose value differs between two flattened configs."""
    return [
        f"{key} was {old.get(key, 'not set')} and is now {new.get(key, 'not set')}"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]


def check_format(version: object, newest: int, origin: str) -> None:
    """Refuses a file whose format is newer than this release can read.

    Call it before `validate`, which would only complain of unknown keys.
    """
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"{origin} has format {version}, but this torchcav reads up to {newest}. "
            "Upgrade torchcav."
        )


def validate(schema: type[Schema], data: dict[str, Any], origin: str) -> Schema:
    """Checks data against a schema. One `InputError` lists every mistake, after the `origin`."""
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        lines = [_explain(schema, problem) for problem in error.errors()]
        separator = "\n  " if len(lines) > 1 else " "
        raise InputError(f"{origin}:{separator}{separator.join(lines)}") from None


def _explain(schema: type[BaseModel], problem: Any) -> str:
    """Turns one of pydantic's errors into a line that names the key as the user wrote it."""
    place = problem["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)[1:]
    if problem["type"] == "extra_forbidden":
        return f"unknown key '{key}'. {_advice(schema, place)}"
    if problem["type"] == "missing":
        return f"{key} is missing"
    if problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    elif problem["type"] in ("model_type", "dict_type"):
        message = f"expected a table, got {problem['input']!r}"
    else:
        message = f"{problem['msg'].replace('Input should', 'must')}, got {problem['input']!r}"
    return f"{key}: {message}" if key else message


def _advice(schema: type[BaseModel], place: tuple[Any, ...]) -> str:
    """Suggests a similar key of the same table, or the table in which an unknown key belongs."""
    table = schema
    for part in place[:-1]:
        if part in table.model_fields:
            table = table_in(table.model_fields[part].annotation) or table
    if get_close_matches(str(place[-1]), table.model_fields, cutoff=0.85):
        return suggestion(str(place[-1]), table.model_fields)
    for name, field in schema.model_fields.items():
        other = table_in(field.annotation)
        if other and place[-1] in other.model_fields:
            return f"Did you mean '{name}.{place[-1]}'?"
    if place[-1] in schema.model_fields:
        return f"'{place[-1]}' belongs at the top, before the first table."
    return suggestion(str(place[-1]), table.model_fields)


def table_in(annotation: Any) -> type[BaseModel] | None:
    """Returns the class of the table inside an annotation such as `Axis | None`, if it has one."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(table_in, get_args(annotation))), None)
