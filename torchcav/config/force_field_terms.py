"""The schema of the entries in a force-field file, such as [[bonds]] and [[pairs]]."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, create_model, model_validator

from torchcav.config.schema import Section
from torchcav.errors import InputError
from torchcav.molecules.bonded import BondedTerm


class Entry(Section):
    """The constants of one kind of term, such as an entry of `[[bonds]]`.

    It applies to the terms between atoms of its `types`, or to those that refer to its `name`.
    """

    ATOMS: ClassVar[int]
    STYLES: ClassVar[dict[str, dict[str, Any]]]  # as in `BondedTerm`

    types: list[str] | None = None
    name: Annotated[str, Field(min_length=1)] | None = None
    style: str

    @model_validator(mode="after")
    def _fits_its_style(self) -> Self:
        if (self.types is None) == (self.name is None):
            raise InputError("give exactly one of types and name")
        if self.types is not None and len(self.types) != self.ATOMS:
            raise InputError(f"types must list {self.ATOMS} types, got {len(self.types)}")
        keys = self.STYLES[self.style]
        optional = {key for key, kind in keys.items() if isinstance(kind, dict)}
        if wrong := (keys.keys() ^ self.values().keys()) - optional:
            raise InputError(
                f"{min(wrong)} is {'missing' if min(wrong) in keys else 'not wanted'}: "
                f"the style {self.style} takes {', '.join(keys)}"
            )
        return self

    def values(self) -> dict[str, Any]:
        """Returns the constants that the entry gives, by key."""
        return {k: v for k, v in self if v is not None and k not in Entry.model_fields}


def entry_schema(forms: Sequence[type[BondedTerm]]) -> Any:
    """Returns the subclass of `Entry` for one table, which takes the styles of all its forms."""
    styles = {style: keys for form in forms for style, keys in form.STYLES.items()}
    kinds = {key: kind for keys in styles.values() for key, kind in keys.items()}
    repeated = len(styles) < sum(len(form.STYLES) for form in forms)
    if repeated or any(
        kinds[key] != kind for keys in styles.values() for key, kind in keys.items()
    ):
        raise InputError(
            f"the forms of [[{forms[0].TABLE}]] must have different styles, and agree on the type "
            "of each key that they share"
        )
    fields: Any = {key: (_table(kind) | None, None) for key, kind in kinds.items()}
    fields["style"] = Literal[tuple(styles)], ...
    schema = create_model("Entry", __base__=Entry, **fields)
    schema.ATOMS, schema.STYLES = forms[0].ATOMS, styles
    return schema


def _table(kind: Any) -> Any:
    """Returns the type of a key. A dict of types becomes the schema of a nested table."""
    if isinstance(kind, list):
        return Annotated[list[_table(*kind)], Field(min_length=1)]  # type: ignore[misc]
    if not isinstance(kind, Mapping):
        return kind
    fields: Any = {key: (each, ...) for key, each in kind.items()}
    return create_model("Table", __base__=Section, **fields)
