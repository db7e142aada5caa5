"""Splits a LAMMPS script into commands, and follows its variables, includes, branches and loops.

Nothing in the script is executed.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from torchcav.errors import InputError
from torchcav.formats.text import Place, numbered_lines
from torchcav.importing.lammps_variables import LONGEST_LINE, QUOTED, Variables

# These commands change neither the forces nor the start, so their arguments are not even read.
WITHOUT_EFFECT = frozenset(
    """angle_write atom_modify balance bond_write box comm_modify comm_style compute compute_modify
    dihedral_write dump dump_modify dynamical_matrix echo fix_modify group2ndx info log min_modify
    min_style neighbor newton package pair_write plugin print processors rerun reset_atom_ids
    reset_atoms reset_ids reset_mol_ids reset_timestep restart suffix thermo thermo_modify
    thermo_style third_order timer uncompute undump write_coeff write_data write_dump
    write_restart""".split()  # noqa: SIM905
)
_FLOW = "jump", "quit", "next", "label"
_DEEPEST, _MOST_LINES = 16, 10**6


class Command(NamedTuple):
    """One command of a script: its line, its name in lower case, and its arguments.

    If an argument cannot be worked out, it is `UNKNOWN`, and `problem` says why.
    """

    place: Place
    name: str
    words: list[str]
    problem: InputError | None = None


def commands(
    path: Path,
    variables: Mapping[str, str],
    measure: Callable[[str], float | None] = lambda _: None,
    seen: Callable[[str], None] = lambda _: None,
) -> Iterator[Command]:
    """Yields the commands of a script that can affect the forces or the start, in LAMMPS's order.

    `variables` act as LAMMPS's -var does, and `measure` is that of `Variables`. Files are sought in
    the folder of the script. An `if` that cannot be decided is yielded, unless it only observes. It
    becomes a `quit` with a `problem` if it only chooses where to go on. `seen` is given the text of
    every line on the way, just before any command that it holds is yielded.
    """
    return _Reader(path.parent, Variables(variables, measure), seen).read(path, 0)


class _Reader:
    """Follows a script and the files that it includes."""

    def __init__(self, folder: Path, variables: Variables, seen: Callable[[str], None]) -> None:
        self._seen = seen
        self._folder, self._variables, self._lines = folder, variables, 0
        self._skip_jump = False  # as after a `next` that has used up a variable

    def read(self, path: Path, depth: int) -> Iterator[Command]:
        lines, at = list(_joined(numbered_lines(path))), 0
        while at < len(lines):
            at += 1
            for command in self._line(*lines[at - 1], depth):
                if command.name != "jump":
                    yield command
                elif self._skip_jump:
                    self._skip_jump = False
                else:
                    lines, at = self._target(command, lines)
                    break

    def _target(
        self, jump: Command, lines: list[tuple[Place, str]]
    ) -> tuple[list[tuple[Place, str]], int]:
        """Returns the lines of the file that a `jump` leads to, and the index of its label."""
        name, *label = jump.words or [""]
        if name != "SELF":
            lines = list(_joined(numbered_lines(jump.place.file(name, self._folder))))
        self._lines += len(lines) // 10  # The search costs time too, in a loop without an end.
        for at, (_, line) in enumerate(lines):
            if not label or line.split()[:2] == ["label", label[0]]:
                return lines, at
        jump.place.fail(f"there is no label {' '.join(label)[:40]!r}")

    def _line(self, place: Place, line: str, depth: int) -> Iterator[Command]:
        self._lines += 1
        if self._lines > _MOST_LINES or depth > _DEEPEST:
            place.fail("the script includes itself, or goes on for more than a million lines")
        line = re.sub(f"({QUOTED})|#.*", lambda found: found[1] or "", line, flags=re.DOTALL)
        if line.strip():
            self._seen(line)
        if _name(line) in WITHOUT_EFFECT | {"", "label"}:
            return
        line, problem = self._variables.substituted(line, place)
        name, *words = map(_unquoted, re.findall(rf"{QUOTED}|\S+", line, re.DOTALL) or [""])
        command = Command(place, name.casefold(), words, problem)
        if command.name == "variable":
            self._variables.define(place, words, problem)
        elif command.name == "if":
            yield from self._branch(command, depth)
        elif problem and command.name in ("include", "jump", "next"):
            raise problem
        elif command.name == "include":
            yield from self.read(place.file(" ".join(words), self._folder), depth + 1)
        elif command.name == "next":
            self._skip_jump = self._variables.advance(words)
        elif command.name and command.name not in WITHOUT_EFFECT:
            yield command._replace(problem=None) if command.name == "quit" else command

    def _branch(self, command: Command, depth: int) -> Iterator[Command]:
        """Follows `if CONDITION then ... elif CONDITION ... else ...`."""
        place, words = command.place, command.words
        if words[1:2] != ["then"]:
            place.fail("if needs a condition, and then the word 'then'")
        branches = [[words[0]]]  # each has its condition, and then its commands
        for word in words[2:]:
            if word in ("elif", "else"):
                branches.append(["1"] * (word == "else"))
            else:
                branches[-1].append(word)
        try:
            if command.problem:
                raise command.problem
            chosen = next((x[1:] for x in branches if x and self._variables.holds(x[0], place)), [])
        except InputError as error:
            names = {_name(line) for branch in branches for line in branch[1:]} - WITHOUT_EFFECT
            if names:
                yield Command(place, "if" if names.difference(_FLOW) else "quit", [], error)
            return
        for line in chosen:
            yield from self._line(place, line, depth + 1)


def _name(line: str) -> str:
    return "".join(line.split(maxsplit=1)[:1]).casefold()


def _unquoted(word: str) -> str:
    """Removes one pair of quotes, and keeps any others, as a command within an `if` needs them."""
    size = 3 if word.startswith('"""') else 1
    return word[size:-size] if re.fullmatch(QUOTED, word, re.DOTALL) else word


def _joined(lines: list[tuple[Place, str]]) -> Iterator[tuple[Place, str]]:
    """Joins continued lines. A line continues after a final &, and within triple quotes."""
    first, text = None, ""
    for place, line in lines:
        first, text = first or place, text + line.rstrip()
        if len(text) > LONGEST_LINE:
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
