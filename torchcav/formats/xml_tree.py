"""Parses XML into a tree that keeps line numbers and records which parts have been read.

An importer can then refuse whatever it has not understood. No entity is ever expanded.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from torchcav.formats.text import Place, numbered_lines

_DEEPEST = 50


@dataclass(eq=False)
class Node:
    """An XML element. Its tag and the names of its attributes are in lower case."""

    tag: str
    place: Place
    attributes: dict[str, str]
    children: list["Node"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)
    used: bool = False

    @property
    def text(self) -> str:
        """The text inside the element, without the white space around it."""
        return "".join(self.pieces).strip()

    def all(self, *tags: str) -> list["Node"]:
        """Returns the children that have one of these tags, and marks them as read."""
        found = [child for child in self.children if child.tag in tags]
        for child in found:
            child.used = True
        return found

    def find(self, *tags: str) -> "Node | None":
        """Returns the child that has one of these tags, or None. A second one is refused."""
        found = self.all(*tags)
        if len(found) > 1:
            found[1].place.refuse(f"a second <{found[1].tag}> in <{self.tag}>", "Keep only one.")
        return found[0] if found else None

    def need(self, *tags: str) -> "Node":
        """Returns the child that has one of these tags, which must exist."""
        return self.find(*tags) or self.place.fail(f"<{self.tag}> needs a <{tags[0]}>")

    def attribute(self, name: str, default: str = "") -> str:
        """Returns an attribute in lower case, and removes it to show that it has been read."""
        return self.attributes.pop(name, default).strip().casefold()

    def ignore(self, *names: str) -> None:
        """Removes the children and attributes of these names, which do not affect the physics."""
        self.children = [child for child in self.children if child.tag not in names]
        self.attributes = {k: v for k, v in self.attributes.items() if k not in names}

    def words(self) -> list[str]:
        """Returns the items of an array that is written as in `[1, 2, 3]`."""
        self.ignore("shape")
        return re.findall(r"[^\s,\[\]]+", self.text)

    def whole(self, tag: str, default: int, least: int = 1, most: int = 10**9) -> int:
        """Returns the whole number in the child `tag`, or `default` if there is no such child."""
        child = self.find(tag)
        return child.place.whole(child.text, least, most) if child else default

    def boolean(self) -> bool:
        """Returns the element's value, which must be True or False."""
        if self.text.casefold() not in ("true", "false"):
            self.place.fail(f"<{self.tag}> must be True or False, got {self.text[:40]!r}")
        return self.text.casefold() == "true"

    def unread(self) -> Iterator[tuple[Place, str]]:
        """Yields the place and a description of each attribute and element not yet read."""
        for name in self.attributes:
            yield self.place, f"the attribute {name} of <{self.tag}>"
        for child in self.children:
            yield from child.unread() if child.used else [(child.place, f"<{child.tag}>")]


def read_xml(path: Path) -> Node:
    """Parses an XML file and returns its root element."""
    text = "\n".join(line for _, line in numbered_lines(path))
    blank = text[: len(text) - len(text.lstrip())].count("\n")  # expat allows none before <?xml
    parser, stack = expat.ParserCreate("utf-8"), [Node("", Place(path, 1), {})]

    def here() -> Place:
        return Place(path, parser.CurrentLineNumber + blank)

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(stack) > _DEEPEST:
            here().fail("the elements are nested too deeply")
        node = Node(tag.casefold(), here(), {k.casefold(): v for k, v in attributes.items()})
        stack[-1].children.append(node)
        stack.append(node)

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda data: stack[-1].pieces.append(data)
    parser.StartDoctypeDeclHandler = lambda *_: here().fail(
        "a DOCTYPE is refused, since its entities are never expanded"
    )
    try:
        parser.Parse(text.lstrip().encode(), True)
    except expat.ExpatError as error:
        Place(path, error.lineno + blank).fail(f"this is not XML: {expat.ErrorString(error.code)}")
    return stack[0].children[0]
