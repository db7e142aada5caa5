"""Splits a LAMMPS script into commands, and expands its variables and includes.

Nothing in the script is executed.
"""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torchcav.errors import InputError
from torchcav.formats.text import Place, numbered_lines

# These commands change neither the forces nor the start, so their arguments are not even read.
WITHOUT_EFFECT = frozenset(
    """atom_modify comm_modify comm_style compute compute_modify dump dump_modify echo group info
    log min_modify min_style neighbor newton package print processors region reset_timestep restart
    suffix thermo thermo_modify thermo_style timer uncompute undump unfix write_coeff write_data
    write_dump write_restart balance""".split()  # noqa: SIM905
)
_DEEPEST, _MOST_LINES, _LONGEST_LINE = 16, 10**6, 10**5
_QUOTED = r'""".*?"""|"[^"]*"|\'[^\']*\''
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: math.fmod,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "sin", "cos", "tan", "floor", "ceil")},
    "ln": math.log,
    "log": math.log10,
    "abs": abs,
    "round": lambda x: math.floor(x + 0.5),
}


class Command(NamedTuple):
    """One command of a script: its line, its name in lower case, and its arguments."""

    place: Place
    name: str
    words: list[str]


def commands(path: Path, variables: Mapping[str, str]) -> Iterator[Command]:
    """Yields the commands of a script that can affect the forces or the start.

    `variables` act as LAMMPS's -var does. Included files are sought in the folder of the script.
    """
    return _Reader(path.parent, variables).read(path, 0)


class _Reader:
    """Holds the variables of a script while it and the files that it includes are read."""

    def __init__(self, folder: Path, variables: Mapping[str, str]) -> None:
        self._folder, self._lines = folder, 0
        self._variables = {name: ("index", value) for name, value in variables.items()}
        self._work, self._timestep = 0, "1"

    def read(self, path: Path, depth: int) -> Iterator[Command]:
        for place, line in _joined(numbered_lines(path)):
            self._lines, self._work = self._lines + 1, 0
            if self._lines > _MOST_LINES or depth > _DEEPEST:
                place.fail("the script includes itself, or is longer than a million lines")
            line = re.sub(f"({_QUOTED})|#.*", lambda found: found[1] or "", line, flags=re.DOTALL)
            if not line.strip() or line.split()[0].casefold() in WITHOUT_EFFECT:
                continue
            parts = re.findall(rf"{_QUOTED}|\S+", self._substituted(line, place), re.DOTALL)
            name, *words = (part.strip("\"'") for part in parts or [""])
            name = name.casefold()
            if name == "variable":
                self._define(place, words)
            elif name == "include":
                yield from self.read(place.file(" ".join(words), self._folder), depth + 1)
            elif name:
                self._note_timestep(name, "".join(words[:1]).casefold())
                yield Command(place, name, words)

    def _note_timestep(self, command: str, word: str) -> None:
        """Keeps track of the time step, which a formula may use as `dt`."""
        if command in ("units", "timestep"):
            self._timestep = word if command == "timestep" else "1" if word == "real" else "0.001"

    def _define(self, place: Place, words: list[str]) -> None:
        if len(words) < 2:
            place.fail("variable needs a name and a style")
        name, style = words[0], words[1].casefold()
        if style == "delete":
            self._variables.pop(name, None)
        elif style != "index" or name not in self._variables:
            text = "".join(words[2:] if style == "equal" else words[2:3])
            self._variables[name] = style, text

    def _value(self, name: str, place: Place) -> str:
        if name not in self._variables:
            place.fail(f"the variable {name} is not defined. Give it with --var {name}=VALUE.")
        style, text = self._variables[name]
        if style == "equal":
            return f"{self._evaluate(text, place):.15g}"
        if style not in ("index", "string", "internal"):
            place.fail(f"{name} is a variable of style {style}, which would have to be executed")
        return text

    def _substituted(self, line: str, place: Place) -> str:
        """Replaces each $x, ${name} and $(formula) outside quotes with its value."""
        pattern = rf"({_QUOTED})|\$\{{([^}}]*)\}}|\$\((?=(.*))|\$(\S)"
        result, start = "", 0
        while found := re.compile(pattern, re.DOTALL).search(line, start):
            result, start = result + line[start : found.start()], found.end()
            if found[1]:
                result += found[1]
            elif found[3] is not None:
                length = _closing(found[3], place)
                result += f"{self._evaluate(found[3][:length].partition(':')[0], place):.17g}"
                start += length + 1
            else:
                result += self._value(found[4] or found[2], place)
            if len(result) > _LONGEST_LINE:
                place.fail("this line is too long")
        return result + line[start:]

    def _evaluate(self, formula: str, place: Place) -> float:
        """Evaluates a formula that holds only arithmetic on numbers and variables."""

        def value(node: Any) -> float:
            self._work += 1
            if self._work > 10**4:
                raise RecursionError
            match node:
                case ast.Constant(value=int(number) | float(number)):
                    return float(number)
                case ast.Name(id="PI"):
                    return math.pi
                case ast.Name(id="dt"):
                    return place.number(self._timestep)
                case ast.Name(id=name) if name.startswith("v_"):
                    return place.number(self._value(name[2:], place))
                # LAMMPS reads -a^b and a^b^c differently from mathematics.
                case (
                    ast.UnaryOp(operand=ast.BinOp(op=ast.Pow()))
                    | ast.BinOp(op=ast.Pow(), right=ast.BinOp(op=ast.Pow()))
                ):
                    place.fail(f"the powers in {formula[:60]!r} are ambiguous. Use two variables.")
                case ast.UnaryOp():
                    return _OPERATORS[type(node.op)](value(node.operand))
                case ast.BinOp():
                    return _OPERATORS[type(node.op)](value(node.left), value(node.right))
                case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                    return float(_FUNCTIONS[name](value(argument)))
            raise KeyError

        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(formula.strip().replace("^", "**"), mode="eval")
            return value(tree.body)
        except InputError:
            raise
        except (SyntaxError, KeyError, ValueError, ArithmeticError, RecursionError, MemoryError):
            place.fail(f"cannot work out {formula[:60]!r}: only arithmetic on variables is read")


def _closing(text: str, place: Place) -> int:
    """Returns the index of the parenthesis that closes one opened just before `text`."""
    depth = 1
    for index, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if depth == 0:
            return index
    place.fail("a parenthesis after $ is not closed")


def _joined(lines: list[tuple[Place, str]]) -> Iterator[tuple[Place, str]]:
    """Joins continued lines. A line continues after a final &, and within triple quotes."""
    first, text = None, ""
    for place, line in lines:
        first, text = first or place, text + line.rstrip()
        if len(text) > _LONGEST_LINE:
            first.fail("this line is too long")
        if text.endswith("&"):
            text = text[:-1]
        elif text.count('"""') % 2:
            text += "\n"
        else:
            yield first, text
            first, text = None, ""
    if first:
        first.fail("the file ends within this command")
