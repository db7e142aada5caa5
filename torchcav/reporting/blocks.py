"""What a page is made of. All text is plain: the template escapes it."""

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
    text: str
    kind: Literal["note", "omitted", "warning"] = "note"


@dataclass(frozen=True)
class Table:
    """The first cell of a row names it. A `folded` table opens on a click."""

    caption: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    folded: bool = False
    kind: ClassVar[str] = "table"


@dataclass(frozen=True)
class Picture:
    """A PNG in base 64. `alt` says what is drawn, and `caption` how to read it."""

    png: str
    alt: str
    caption: str
    tables: Sequence[Table] = ()
    kind: ClassVar[str] = "picture"

    @classmethod
    def of(cls, axes: Axes, alt: str, caption: str, tables: Sequence[Table] = ()) -> "Picture":
        buffer, figure = io.BytesIO(), axes.figure
        assert isinstance(figure, Figure)
        figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
        return cls(base64.b64encode(buffer.getvalue()).decode(), alt, caption, tables)


Block = Text | Table | Picture


def new_axes() -> Axes:
    """Those of a new picture. No text of a user's may go into it, since `$` would be parsed."""
    return Figure(figsize=_INCHES, dpi=_DPI, layout="constrained").subplots()


def omitted(what: str, reason: object) -> Text:
    return Text(f"No {what}: {shortened(str(reason).rstrip('.'))}.", "omitted")


def attempt(what: str, blocks: Iterable[Block]) -> Iterator[Block]:
    """These blocks, and in place of those that cannot be made, the reason."""
    try:
        yield from blocks
    except InputError as error:
        yield omitted(what, error)


def shortened(text: str, most: int = 1000) -> str:
    return text if len(text) <= most else f"{text[:most]}… ({len(text) - most:,} more characters)"


def with_error(mean: float, error: float | None, form: str) -> str:
    return format(mean, "z" + form) + ("" if error is None else f" ± {error:{form}}")
