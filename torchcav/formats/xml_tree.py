"""XML with line numbers, which notes what has been read. No entity is ever expanded."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from torchcav.errors import InputError
from torchcav.formats.text import Place, numbered_lines

_DEEPEST = 50


@dataclass(eq=False)
class Node:
    """An element. Its tag and the names of its attributes are in lower case."""

    tag: str
    place: Place
    attributes: dict[str, str]
    children: list["Node"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)
    used: bool = False

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def all(self, *tags: str) -> list["Node"]:
        found = [child for child in self.children if child.tag in tags]
        for child in found:
            child.used = True
        return found

    def find(self, *tags: str) -> "Node | None":
        found = self.all(*tags)
        if len(found) > 1:
            found[1].place.refuse(f"a second <{found[1].tag}> in <{self.tag}>")
        return found[0] if found else None

    def need(self, *tags: str) -> "Node":
        return self.find(*tags) or self.place.fail(f"<{self.tag}> needs a <{tags[0]}>")

    def attribute(self, name: str, default: str = "") -> str:
        """In lower case. It counts as read from now on."""
        return self.attributes.pop(name, default).strip().casefold()

    def ignore(self, *names: str) -> None:
        """These children and attributes have no bearing on the physics."""
        self.children = [child for child in self.children if child.tag not in names]
        self.attributes = {k: v for k, v in self.attributes.items() if k not in names}

    def words(self) -> list[str]:
        """Of an array, as in "[1, 2, 3]"."""
        self.ignore("shape")
        return re.findall(r"[^\s,\[\]]+", self.text)

    def boolean(self) -> bool:
        if self.text.casefold() not in ("true", "false"):
            self.place.fail(f"<{self.tag}> must be True or False, got {self.text[:40]!r}")
        return self.text.casefold() == "true"

    def unread(self) -> Iterator[tuple[Place, str]]:
        for name in self.attributes:
            yield self.place, f"the attribute {name} of <{self.tag}>"
        for child in self.children:
            yield from child.unread() if child.used else [(child.place, f"<{child.tag}>")]


def read_xml(path: Path) -> Node:
    text = "\n".join(line for _, line in numbered_lines(path))
    blank = text[: len(text) - len(text.lstrip())].count("\n")  # expat allows none before <?xml
    parser, path_of_nodes = expat.ParserCreate("utf-8"), [Node("", Place(path, 1), {})]

    def here() -> Place:
        return Place(path, parser.CurrentLineNumber + blank)

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(path_of_nodes) > _DEEPEST:
            here().fail("the elements are nested too deeply")
        node = Node(tag.casefold(), here(), {k.casefold(): v for k, v in attributes.items()})
        path_of_nodes[-1].children.append(node)
        path_of_nodes.append(node)

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: path_of_nodes.pop()
    parser.CharacterDataHandler = lambda data: path_of_nodes[-1].pieces.append(data)
    parser.StartDoctypeDeclHandler = lambda *_: here().fail(
        "a DOCTYPE is refused, since its entities are never expanded"
    )
    try:
        parser.Parse(text.lstrip().encode(), True)
    except expat.ExpatError as error:
        reason = expat.ErrorString(error.code)
        raise InputError(
            f"{path}, line {error.lineno + blank}: this is not XML: {reason}"
        ) from None
    return path_of_nodes[0].children[0]
