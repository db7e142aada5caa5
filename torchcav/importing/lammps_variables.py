"""Holds the variables of a LAMMPS script, and works out their formulas."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from torchcav.errors import InputError
from torchcav.formats.text import Place

LONGEST_LINE = 10**5
QUOTED = r'""".*?"""|"[^"]*"|\'[^\']*\''
UNKNOWN = "$?"  # stands for a value that cannot be worked out
_REFERENCE = re.compile(rf"({QUOTED})|\$\{{([^}}]*)\}}|\$\((?=(.*))|\$(\S)", re.DOTALL)
_LISTS = "index", "loop", "uloop", "world", "universe"  # `next` steps through their values
_MOST_PASSES = 10**6
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: math.fmod,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "sin", "cos", "tan", "floor", "ceil")},
    "ln": math.log,
    "log": math.log10,
    "abs": abs,
    "round": lambda x: math.floor(x + 0.5),
}


class Variables:
    """The variables of a script.

    Args:
        given: values as LAMMPS's -var gives them.
        measure: returns a property of the system, such as "vol" or "count(all)", or None if only
            a run of LAMMPS could tell.
    """

    def __init__(self, given: Mapping[str, str], measure: Callable[[str], float | None]) -> None:
        self._styles = dict.fromkeys(given, "index")
        self._values: dict[str, list[str]] = {name: [value] for name, value in given.items()}
        self._problems: dict[str, InputError] = {}
        self._measure, self._work = measure, 0

    def define(self, place: Place, words: list[str], problem: InputError | None) -> None:
        """Obeys the command `variable`. A `problem` in it counts only once the value is needed."""
        if len(words) < 2:
            place.fail("variable needs a name and a style")
        name, style, values = words[0], words[1].casefold(), words[2:]
        if style in _LISTS and name in self._styles:
            return
        self._delete(name)
        if style == "delete":
            return
        if problem:
            self._problems[name] = problem
        elif style in ("loop", "uloop"):
            ends = [place.whole(x, 0, _MOST_PASSES) for x in values if x != "pad"] or [0]
            width = len(str(ends[-1])) * ("pad" in values)
            first = ends[0] if len(ends) > 1 else 1
            values = [str(n).zfill(width) for n in range(first, ends[-1] + 1)]
        self._styles[name] = style
        self._values[name] = ["".join(values)] if style == "equal" else values or [""]

    def advance(self, names: list[str]) -> bool:
        """Obeys the command `next`, and returns whether a variable has run out of values."""
        for name in names:
            self._values[name] = self._values.get(name, [])[1:]
        spent = [name for name in names if not self._values[name]]
        for name in spent:
            self._delete(name)
        return bool(spent)

    def _delete(self, name: str) -> None:
        for table in (self._styles, self._values, self._problems):
            table.pop(name, None)

    def substituted(self, line: str, place: Place) -> tuple[str, InputError | None]:
        """Replaces each $x, ${name} and $(formula) outside quotes with its value.

        One that cannot be worked out becomes `UNKNOWN`, and the second result says why.
        """
        result, start, problem, self._work = "", 0, None, 0
        while found := _REFERENCE.search(line, start):
            result, start = result + line[start : found.start()], found.end()
            length = -1 if found[3] is None else _closing(found[3], place)
            start += length + 1
            try:
                if found[3] is not None:
                    result += f"{self.evaluate(found[3][:length].partition(':')[0], place):.17g}"
                else:
                    result += found[1] or self._value(found[4] or found[2], place)
            except InputError as error:
                result, problem = result + UNKNOWN, problem or error
            if len(result) > LONGEST_LINE:
                place.fail("this line is too long")
        return result + line[start:], problem

    def holds(self, condition: str, place: Place) -> bool:
        """Returns whether the condition of an `if` is true. It may also compare two words."""
        text, problem = self.substituted(condition, place)
        if problem:
            raise problem

        def compared(found: re.Match[str]) -> str:
            return str(int((found[1] == found[3]) == (found[2] == "==")))

        words = r"(?<![\w.])([A-Za-z][\w./-]*)\s*([=!]=)\s*([A-Za-z][\w./-]*)"
        return bool(self.evaluate(re.sub(words, compared, text), place))

    def _value(self, name: str, place: Place) -> str:
        if name in self._problems:
            raise self._problems[name]
        if name not in self._styles:
            place.fail(f"the variable {name} is not defined. Give it with --var {name}=VALUE.")
        style, text = self._styles[name], self._values[name][0]
        if style == "equal":
            return f"{self.evaluate(text, place):.15g}"
        if style not in (*_LISTS, "string", "internal"):
            place.fail(
                f"{name} is a variable of style {style}, which would have to be executed. Write "
                "its value in its place."
            )
        return text

    def evaluate(self, formula: str, place: Place) -> float:
        """Evaluates a formula of numbers, variables and what is known of the box."""

        def value(node: Any) -> float:
            self._work += 1
            if self._work > 10**4:
                raise RecursionError
            match node:
                case ast.Constant(value=int(number) | float(number)):
                    return float(number)
                case ast.Name(id="PI"):
                    return math.pi
                case ast.Name(id=name) if name.startswith("v_"):
                    return place.number(self._value(name[2:], place))
                # LAMMPS reads -a^b and a^b^c differently from mathematics.
                case (
                    ast.UnaryOp(operand=ast.BinOp(op=ast.Pow()))
                    | ast.BinOp(op=ast.Pow(), right=ast.BinOp(op=ast.Pow()))
                ):
                    place.fail(f"the powers in {formula[:60]!r} are ambiguous. Use two variables.")
                case ast.UnaryOp():
                    return float(_OPERATORS[type(node.op)](value(node.operand)))
                case ast.BinOp():
                    return _OPERATORS[type(node.op)](value(node.left), value(node.right))
                case ast.Compare(ops=[relation], comparators=[right]):
                    return float(_OPERATORS[type(relation)](value(node.left), value(right)))
                case ast.BoolOp():
                    return float(
                        (all if type(node.op) is ast.And else any)(map(value, node.values))
                    )
                case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
                    return float(_FUNCTIONS[name](value(argument)))
                case ast.Name() | ast.Call(args=[ast.Name()]):
                    if (known := self._measure(ast.unparse(node))) is not None:
                        return known
            raise KeyError

        text = re.sub(r"\$\{(\w+)\}|\$(\w)", lambda x: f"v_{x[1] or x[2]}", formula.strip())
        text = re.sub("!(?!=)", "~", text).replace("&&", " and ").replace("||", " or ")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(text.replace("^", "**"), mode="eval")
            return value(tree.body)
        except InputError:
            raise
        except (SyntaxError, KeyError, ValueError, ArithmeticError, RecursionError, MemoryError):
            place.fail(
                f"cannot work out {formula[:60]!r}: only arithmetic on variables is read, and no "
                "result of a run. Write its value in its place."
            )


def _closing(text: str, place: Place) -> int:
    """Returns the index of the parenthesis that closes one opened just before `text`."""
    depth = 1
    for index, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if depth == 0:
            return index
    place.fail("a parenthesis after $ is not closed")
