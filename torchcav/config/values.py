"""The types of the values that several tables of a config share, and helpers to declare keys."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field, PlainSerializer, PlainValidator

from torchcav import units
from torchcav.errors import InputError
from torchcav.units import Kind, Quantity, WithUnit, parse_quantity

Count = Annotated[int, Field(ge=1, le=10**7)]
Time = Annotated[Quantity, WithUnit(units.TIME)]
TimeOrZero = Annotated[Quantity, WithUnit(units.TIME, "zero or positive")]
Length = Annotated[Quantity, WithUnit(units.LENGTH)]
Frequency = Annotated[Quantity, WithUnit(units.FREQUENCY)]
FrequencyOrZero = Annotated[Quantity, WithUnit(units.FREQUENCY, "zero or positive")]


def default(text: str) -> Any:
    """Declares a default with a unit, such as "1 ps".

    The text is parsed only when a file is read, so importing torchcav does not load Pint.
    """
    return Field(text)


def key(meaning: str, default: Any = ..., unset: str | None = None) -> Any:
    """Declares a key of a config, together with its row in the config reference.

    Args:
        meaning: the text that describes the key, in Markdown.
        default: the default as a user would write it. Without one, the key is required.
        unset: what the reference shows in place of a default of None.
    """
    return Field(default, description=meaning, json_schema_extra={"unset": unset})


@dataclass(frozen=True)
class OneOrList:
    """Marks a key that takes one quantity or a list, as in `Annotated[Any, OneOrList(TIME)]`.

    A list is read as a tuple. `kind` and `sign` are those of `units.parse_quantity`.
    """

    kind: Kind
    sign: str = "positive"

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
