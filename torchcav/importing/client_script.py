"""Finds the socket that a LAMMPS script connects to, or else rewrites the script as a client."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from torchcav.importing.lammps_fixes import adds_forces, moves_atoms
from torchcav.importing.lammps_script import Command, commands
from torchcav.importing.lammps_system import bare

# A client has no use for these. Some would overwrite the user's files, or renumber the atoms.
_LEFT_OUT = frozenset(
    """angle_write bond_write compute compute_modify dihedral_write dump dump_modify
    dynamical_matrix echo group2ndx if include info jump label log min_modify min_style minimize
    pair_write print quit rerun reset_atom_ids reset_atoms reset_ids restart run run_style shell
    thermo thermo_modify thermo_style third_order timer uncompute undump velocity write_coeff
    write_data write_dump write_restart""".split()  # noqa: SIM905
)


class Deck(NamedTuple):
    """What a LAMMPS script does up to its last run.

    Attributes:
        lines: each line that LAMMPS carries out, with its command if the importer reads that.
        ipi: the script's `fix ipi`, if it has one.
        spoilers: what else in the script would spoil the forces of a client.
    """

    lines: list[tuple[str, Command | None]]
    ipi: Command | None
    spoilers: list[str]

    @classmethod
    def read(cls, path: Path, variables: Mapping[str, str]) -> "Deck":
        """Follows a script through its includes, branches and loops."""
        lines: list[tuple[str, Command | None]] = []
        for command in commands(path, variables, seen=lambda line: lines.append((line, None))):
            lines[-1] = lines[-1][0], command
            if command.name == "quit" or (command.name == "clear" and _runs(lines)):
                break
        lines = lines[: max(_runs(lines), default=len(lines))]
        fixes, once = dict[str, Command](), False
        for place, name, words, _ in (command for _, command in lines if command):
            if name == "fix":
                fixes[words[0]] = Command(place, bare(words[2]), words[3:])
            elif name == "unfix":
                fixes.pop(words[0], None)
            elif name == "neigh_modify" and "once" in words[:-1]:
                once = words[words.index("once") + 1] in ("yes", "on", "true", "1")
        ipi = next((fix for fix in fixes.values() if fix.name == "ipi"), None)
        movers = [f"fix {x.name}" for x in fixes.values() if x is not ipi and moves_atoms(x.name)]
        return cls(lines, ipi, movers + ["neigh_modify once"] * once)

    def as_client(self, source: str, address: str) -> str:
        """Returns a script with the same atoms and forces, which serves the socket at `address`."""
        head = [
            f"# The atoms and the force field of {source}, as a client of torchcav.",
            "# Run it in the folder of that script.",
        ]
        tail = ["neigh_modify once no", f"fix torchcav all ipi {address}", "run 2000000000"]
        return "\n".join((*head, *self._kept(), *tail, ""))

    def _kept(self) -> Iterator[str]:
        kept_fixes, first_run = set[str](), min(_runs(self.lines), default=len(self.lines))
        for number, (line, command) in enumerate(self.lines):
            name, *words = line.split()
            name = name.casefold()
            if command and command.name == "if" and command.problem:
                raise command.problem
            if name in _LEFT_OUT:
                continue
            if command and name == "fix":
                style = bare(command.words[2])
                if not (adds_forces(style) or style == "property/atom"):
                    continue
                kept_fixes.add(words[0])
            elif name in ("unfix", "fix_modify") and words[0] not in kept_fixes:
                continue
            # What follows a run may use its results. The socket gives the cell anyway.
            if number > first_run and (name == "change_box" or re.search(r"\$\(", line)):
                if command and name != "change_box":
                    yield " ".join((name, *_known(command)))
                continue
            yield line.strip()


def _runs(lines: list[tuple[str, Command | None]]) -> list[int]:
    """Returns the indices of the lines that run some steps."""
    return [n for n, (_, x) in enumerate(lines) if x and x.name == "run" and x.words[:1] != ["0"]]


def _known(command: Command) -> list[str]:
    if command.problem:
        raise command.problem
    return command.words
