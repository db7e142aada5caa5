"""The building blocks of a page: texts, tables and pictures. The template escapes all text."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcav.errors import InputError

_INCHES, _DPI = (5.2, 3.6), 160  # small, so that the labels can still be read on a narrow window


@dataclass(frozen=True)
class Text:
    """A paragraph. Its `kind` chooses the style."""

    text: str
    kind: Literal["note", "omitted", "warning"] = "note"


@dataclass(frozen=True)
class Table:
    """A table in which the first cell of a row names it. A `folded` table opens on a click."""

    caption: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    folded: bool = False
    kind: ClassVar[str] = "table"


@dataclass(frozen=True)
class Picture:
    """A PNG image in base 64. `alt` says what is drawn, and `caption` how to read it."""

    png: str
    alt: str
    caption: str
    tables: Sequence[Table] = ()
    kind: ClassVar[str] = "picture"

    @classmethod
    def of(cls, axes: Axes, alt: str, caption: str, tables: Sequence[Table] = ()) -> "Picture":
        """Renders the figure to which `axes` belong."""
        buffer, figure = io.BytesIO(), axes.figure
        assert isinstance(figure, Figure)
        figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
        return cls(base64.b64encode(buffer.getvalue()).decode(), alt, caption, tables)


Block = Text | Table | Picture


def new_axes() -> Axes:
    """Returns the axes of a new picture. Keep users' text out, since `$` would be parsed."""
    return Figure(figsize=_INCHES, dpi=_DPI, layout="constrained").subplots()


def omitted(what: str, reason: object) -> Text:
    """Returns the note that stands in for a part of the page that cannot be made."""
    return Text(f"No {what}: {shortened(str(reason).rstrip('.'))}.", "omitted")


def attempt(what: str, blocks: Iterable[Block]) -> Iterator[Block]:
    """Yields the blocks. If making one raises an `InputError`, yields its reason instead."""
    try:
        yield from blocks
    except InputError as error:
        yield omitted(what, error)


def shortened(text: str, most: int = 1000) -> str:
    """Cuts a text to `most` characters, and says how many were left out."""
    return text if len(text) <= most else f"{text[:most]}… ({len(text) - most:,} more characters)"
