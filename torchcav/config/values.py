"""The kinds of value that the tables of a config share."""

from typing import Annotated, Any

from pydantic import Field, PlainSerializer, PlainValidator

from torchcav import units
from torchcav.errors import InputError
from torchcav.units import Kind, Quantity, WithUnit, parse_quantity

Count = Annotated[int, Field(ge=1, le=10**7)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Time = Annotated[Quantity, WithUnit(units.TIME)]
TimeOrZero = Annotated[Quantity, WithUnit(units.TIME, "zero or positive")]
Length = Annotated[Quantity, WithUnit(units.LENGTH)]
Frequency = Annotated[Quantity, WithUnit(units.FREQUENCY)]
FrequencyOrZero = Annotated[Quantity, WithUnit(units.FREQUENCY, "zero or positive")]


def default(text: str) -> Any:
    """A default as a user would write it. It is parsed on use, so importing does not load Pint."""
    return Field(text)


def key(meaning: str, default: Any = ..., unset: str | None = None) -> Any:
    """A key with the text of the config reference.

    Args:
        default: as for the function of that name.
        unset: what a default of None stands for.
    """
    return Field(default, description=meaning, json_schema_extra={"unset": unset})


class OneOrList:
    """In `Annotated[Any, OneOrList(kind)]`: one quantity, or a tuple of them."""

    def __init__(self, kind: Kind, sign: str = "positive") -> None:
        self.kind, self.sign = kind, sign

    def _read(self, value: Any) -> Quantity | tuple[Quantity, ...]:
        if isinstance(value, list | tuple):
            return tuple(parse_quantity(each, self.kind, self.sign) for each in value)
        return parse_quantity(value, self.kind, self.sign)

    def __get_pydantic_core_schema__(self, _: Any, handler: Any) -> Any:
        def write(value: Any) -> str | list[str]:
            return [each.text for each in value] if isinstance(value, tuple) else value.text

        return handler(Annotated[Any, PlainValidator(self._read), PlainSerializer(write)])


def _read_mode(value: Any) -> tuple[int, ...]:
    index = value if isinstance(value, list | tuple) else [value, 1]
    if len(index) not in (2, 3) or not all(type(number) is int and number >= 1 for number in index):
        raise InputError(
            f"expected l_x, [l_x, l_y] or [l_x, l_y, order], counted from 1, got {value!r}"
        )
    return tuple(index)


ModeIndex = Annotated[Any, PlainValidator(_read_mode), PlainSerializer(list)]
