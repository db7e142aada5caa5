"""Interprets the commands of a LAMMPS script, to find the system of its last run."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from pathlib import Path

from torchcav.errors import InputError
from torchcav.formats.text import Place
from torchcav.importing.lammps_box import BoxBuilder, needs_lammps
from torchcav.importing.lammps_data import ATOM_STYLES, TERMS
from torchcav.importing.lammps_fixes import Fixes
from torchcav.importing.lammps_script import WITHOUT_EFFECT, Command, commands
from torchcav.importing.lammps_system import UNITS, LammpsSystem, SpecialBonds, Style, Units, bare
from torchcav.importing.lammps_variables import UNKNOWN
from torchcav.importing.nonbonded import MIXING_RULES
from torchcav.importing.refusals import untranslatable
from torchcav.units import ANGSTROM, DALTON, GRAM_PER_CM3

_SPECIAL: dict[str, tuple[list[float], list[float]]] = {
    "amber": ([0, 0, 0.5], [0, 0, 5 / 6]),
    "charmm": ([0, 0, 0], [0, 0, 0]),
    "dreiding": ([0, 0, 1], [0, 0, 1]),
    "fene": ([0, 1, 1], [0, 1, 1]),
}
_YES = "yes", "on", "true", "1"
_IDLE_IN_PAIR_MODIFY = {"shift", "tail", "compute", "compute/tally", "neigh/trim", "table"}
_IDLE_IN_PAIR_MODIFY |= {"tabinner", "table/disp", "tabinner/disp"}
_BUILDING = "read_dump", "delete_atoms", "delete_bonds", "create_bonds"
# These leave the atoms and the force field as they are. They need not know all their arguments.
_PROTOCOL = "run", "minimize", "fix", "unfix", "velocity", "group", "region", "lattice", "shell"
_HARMLESS_IN_SHELL = "mkdir", "rm", "rmdir", "echo", "date", "ls", "pwd"
# The density of 1 u per length³, in g/cm³.
_GRAM_PER_CM3 = {"angstrom": DALTON / ANGSTROM**3 / GRAM_PER_CM3, "bohr": DALTON / GRAM_PER_CM3}


def read_lammps(path: Path, variables: Mapping[str, str]) -> LammpsSystem:
    """Reads a LAMMPS script and the files that it names. `variables` act as LAMMPS's -var does."""
    reader, waiting, ran = _Interpreter(path), list[Command](), False

    def measure(name: str) -> float | None:
        if name == "dt":
            steps = [
                x.place.number(x.words[0]) for x in waiting if x.name == "timestep" and x.words
            ]
            return steps[-1] if steps else reader.timestep()
        stale = any(x.name not in _PROTOCOL for x in waiting)
        return None if stale else reader.measure(name, ran and reader.system.pressure is not None)

    for command in commands(path, variables, measure):
        if command.name == "quit" and command.problem and not ran:
            raise command.problem
        if command.name == "quit" or (command.name == "clear" and ran):
            if command.problem or command.name == "clear":
                reason = "it depends on a result" if command.problem else "a new simulation begins"
                reader.system.notes.append(
                    f"the script is read up to line {command.place.line} of "
                    f"{command.place.path.name}, where {reason}."
                )
            break
        if command.name == "clear":
            reader = _Interpreter(path)
            continue
        # What follows the last run acts on no dynamics, so it waits until there is another.
        waiting.append(command)
        runs = command.name == "run" and command.words[:1] != ["0"]
        if runs or not ran:
            for each in waiting:
                reader.obey(each, ran)
            waiting.clear()
        ran |= runs
    if unused := sorted({x.name[:40] for x in waiting}.difference(_PROTOCOL)):
        reader.system.notes.append(f"what follows the last run is left out: {', '.join(unused)}.")
    return reader.finished()


class _Interpreter:
    """Applies commands to a `LammpsSystem`. The method `do_NAME` handles the command NAME."""

    def __init__(self, script: Path) -> None:
        self.system = LammpsSystem(script)
        self._box = BoxBuilder(self.system)
        self._fixes = Fixes(self.system, self._box)
        self._units: Units | None = None
        self._shell: Place | None = None
        self._not_periodic: Place | None = None
        self._inner_steps, self._ran = 1, False

    def timestep(self) -> float | None:
        """Returns the time step so far, in the script's units."""
        return self.system.timestep or (self._units.timestep if self._units else None)

    def measure(self, name: str, size_unknown: bool) -> float | None:
        """Returns a property of the box that a formula may use, or None if it is not known."""
        if (data := self._box.built) is None or self._units is None:
            return None
        mass = sum(self.system.masses.get(kind, math.nan) for kind in data.atom_types)
        known = {"atoms": len(data.ids), "count(all)": len(data.ids), "mass(all)": mass}
        if not size_unknown:
            volume = float(data.cell.prod())
            known |= {"vol": volume, "density": mass / volume * _GRAM_PER_CM3[self._units.length]}
            for axis, low, edge in zip("xyz", data.low, data.cell, strict=True):
                known |= {f"l{axis}": edge, f"{axis}lo": low, f"{axis}hi": low + edge}
        return None if math.isnan(value := known.get(name, math.nan)) else float(value)

    def obey(self, command: Command, ran: bool) -> None:
        """Applies one command. `ran` says whether a run has come before it."""
        place, name, words, problem = command
        self._ran = ran
        if problem and name not in (*_PROTOCOL, "change_box"):
            raise problem
        kind, _, role = name.partition("_")
        owners = (getattr(x, f"do_{name}", None) for x in (self, self._box, self._fixes))
        method: Callable[..., None] | None = next(filter(None, owners), None)
        try:
            if kind in ("pair", *TERMS) and role == "style":
                self._style(place, kind, words)
            elif name == "mass" or (kind in ("pair", *TERMS) and role == "coeff"):
                self._coefficients(command, {})
            elif method:
                method(place, words)
            elif name in _BUILDING:
                needs_lammps(place, name)
            else:
                place.fail(
                    f"the importer does not know the command {name[:40]}, and executes nothing. "
                    "Remove the line if it changes neither the atoms nor the forces."
                )
        except IndexError:
            place.fail(f"{name} has too few arguments")
        except InputError as error:
            raise (problem if problem and UNKNOWN in str(error) else error) from None
        if ran and name not in (*_PROTOCOL, "timestep", "neigh_modify", "change_box"):
            self.system.notes.append(
                "the script changes between its runs. The last one is imported."
            )

    def finished(self) -> LammpsSystem:
        """Returns the system, once all commands have been obeyed."""
        system, data = self.system, self._box.built
        if data is None or self._units is None:
            raise InputError(f"{system.script} has no read_data, and no create_box")
        if not data.ids:
            data.place.fail("there are no atoms")
        system.data, system.units = data, self._units
        system.timestep = (self.timestep() or 0.0) / self._inner_steps
        self._fixes.finish()
        if place := self._not_periodic or data.tilted:
            fault = "is not periodic in all directions" if self._not_periodic else "is triclinic"
            system.odd_cell = InputError(
                f"{place}: the cell {fault}, and torchcav's boxes are periodic and rectangular. "
                "To have the molecules packed into such a box, give a --density, and any --count."
            )
        return system

    def do_units(self, place: Place, words: list[str]) -> None:
        if (name := words[0].casefold()) not in UNITS:
            cause = "Reduced units give no frequency. " * (name == "lj")
            place.refuse(f"units {name[:40]}", f"{cause}Convert the input to {' or '.join(UNITS)}.")
        self._units, self.system.timestep = UNITS[name], None

    def do_atom_style(self, place: Place, words: list[str]) -> None:
        if (style := bare(words[0])) not in ATOM_STYLES:
            advice = f"Atoms are point masses here, so use one of {', '.join(ATOM_STYLES)}."
            place.refuse(f"atom_style {style[:40]}", advice)
        self.system.atom_style = style

    def do_dimension(self, place: Place, words: list[str]) -> None:
        if words[0] != "3":
            place.refuse(f"dimension {words[0][:40]}", "Import a liquid in three dimensions.")

    def do_boundary(self, place: Place, words: list[str]) -> None:
        self._not_periodic = None if "".join(words).casefold() == "ppp" else place

    def do_dielectric(self, place: Place, words: list[str]) -> None:
        if place.number(words[0]) != 1:
            advice = "Divide each charge by its square root instead, which gives the same forces."
            self.system.obstacles.append(untranslatable(place, "dielectric constant", advice))

    def do_run_style(self, place: Place, words: list[str]) -> None:
        self._inner_steps = 1
        if words[0].startswith("respa"):
            factors = words[2 : place.whole(words[1], 1, 10) + 1]
            self._inner_steps = math.prod(place.whole(word) for word in factors)
            self.system.notes.append(
                "every force has the innermost time step of run_style respa. "
                "dynamics.slow_every turns on multiple time stepping."
            )

    def do_kspace_style(self, place: Place, words: list[str]) -> None:
        self.system.ewald = bare(words[0]) != "none"  # Each solver approximates the same sum.

    def do_kspace_modify(self, place: Place, words: list[str]) -> None:
        for key, value in pairwise(words):
            if key in ("slab", "wire") or (key == "compute" and value not in _YES):
                advice = "Their Ewald sum is that of a bulk liquid. Remove this keyword for one."
                self.system.obstacles.append(untranslatable(place, f"kspace_modify {key}", advice))

    def do_neigh_modify(self, place: Place, words: list[str]) -> None:
        for at, key in enumerate(words):
            if key == "exclude" and words[at + 1] in ("molecule/intra", "molecule"):
                self.system.exclusions.append((place, self._box.group(place, words[at + 2])))
            elif key == "exclude" and words[at + 1] == "none":
                self.system.exclusions.clear()
            elif key in ("exclude", "include") and words[at + 1] != "all":
                what = f"neigh_modify {key} {words[at + 1][:20]}"
                advice = "All molecules interact here. Remove it if they should."
                self.system.obstacles.append(untranslatable(place, what, advice))

    def do_shell(self, place: Place, words: list[str]) -> None:
        if words[0] not in _HARMLESS_IN_SHELL or any(">" in word for word in words):
            self._shell = place

    def _expect_no_shell(self, place: Place) -> None:
        if self._shell:
            self._shell.fail(
                f"the importer executes nothing, and this shell command may change what line "
                f"{place.line} of {place.path.name} reads. Run it yourself, and remove the line."
            )

    def do_read_restart(self, place: Place, words: list[str]) -> None:
        place.fail(
            "a restart file is binary, and only LAMMPS reads it. Convert it with "
            f"'lmp -restart2data {words[0][:80]} data.lmp', and use read_data after the styles."
        )

    def _expect_units(self, place: Place) -> None:
        if self._units is None:
            place.fail("the script must state units real, metal or electron before it makes a box")

    def do_create_box(self, place: Place, words: list[str]) -> None:
        self._expect_units(place)
        self._box.do_create_box(place, words)

    def do_read_data(self, place: Place, words: list[str]) -> None:
        self._expect_units(place)
        self._expect_no_shell(place)
        for line, offsets in self._box.read_data(place, words):
            try:
                self._coefficients(line, offsets)
            except IndexError:
                line.place.fail("this line has too few columns")

    def do_change_box(self, place: Place, words: list[str]) -> None:
        system, changes = self.system, words[1:]
        if "boundary" in changes:
            self.do_boundary(place, changes[changes.index("boundary") + 1 :][:3])
        after_barostat = self._ran and system.pressure is not None
        if after_barostat and any(UNKNOWN in word for word in changes):
            system.notes.append(
                "change_box takes its size from the run at constant pressure, so the pressure "
                "stands for both."
            )
        elif self._box.resize(place, changes) and after_barostat:
            system.pressure = None

    def _style(self, place: Place, kind: str, words: list[str]) -> None:
        """Sets the style of a kind of term. As in LAMMPS, a new style clears its coefficients."""
        old, new = self.system.styles.get(kind), Style(place, bare(words[0]), words[1:])
        if old and old.name == new.name and not new.is_hybrid:
            old.place, old.words = place, new.words
            if old.name.startswith(("lj/cut", "lj/class2")):
                old.shorten(2)  # The new cutoff replaces those that follow epsilon and sigma.
            return
        self.system.styles[kind] = new
        if kind == "pair":
            self.system.mix.clear()

    def _coefficients(self, command: Command, offsets: Mapping[str, int]) -> None:
        """Handles mass, pair_coeff, bond_coeff and their like. `offsets` shift numbered types."""
        place, name, words, _ = command
        data, kind = self._box.data(place), name.removesuffix("_coeff")
        of, count = kind if kind in TERMS else "atom", 1 + (kind == "pair")
        if of != "atom" and not data.types[of]:
            return
        shifted = [
            str(int(word) + offsets.get(of, 0)) if word.isdecimal() and len(word) < 10 else word
            for word in (words[n] for n in range(count))
        ]
        types = [data.types_of(place, of, word) for word in shifted]
        if kind == "mass":
            if (mass := place.number(words[1])) <= 0:
                place.fail("a mass must be positive")
            self.system.masses |= dict.fromkeys(types[0], mass)
        elif kind in self.system.styles:
            self.system.styles[kind].add(types, place, words[count:])
        elif kind == "pair" or data.terms[kind]:
            place.fail(f"{kind}_style must come before its coefficients")

    def do_pair_modify(self, place: Place, words: list[str]) -> None:
        target = ""
        if words[0] == "pair":
            target, words = bare(words[1]), words[2 + words[2].isdigit() :]
        words = [word for word in words if word != "nofdotr"]  # the one keyword with no value
        for key, value in zip(words[::2], [*words[1::2], ""], strict=False):
            key, value = key.casefold(), value.casefold()
            if key == "mix":
                if value not in MIXING_RULES:
                    place.fail(f"pair_modify mix takes {' or '.join(MIXING_RULES)}")
                self.system.mix = (self.system.mix if target else {}) | {target: value}
            elif key in ("shift", "tail") and value in _YES:
                self.system.notes.append(
                    f"pair_modify {key} is left out. It moves the energy, and changes no force."
                )
            elif key == "special" or (key == "compute" and value not in _YES):
                advice = "Use special_bonds for all pair styles, and compute them all."
                self.system.obstacles.append(untranslatable(place, f"pair_modify {key}", advice))
                return
            elif key not in _IDLE_IN_PAIR_MODIFY:
                place.fail(f"pair_modify has no keyword {key[:40]!r}")

    def do_special_bonds(self, place: Place, words: list[str]) -> None:
        special = self.system.special = SpecialBonds()
        while words:
            key, size = words[0].casefold(), 2
            if key in _SPECIAL:
                (special.lj, special.coul), size = _SPECIAL[key], 1
            elif key in ("lj", "coul", "lj/coul"):
                weights, size = [place.number(words[n]) for n in (1, 2, 3)], 4
                if not 0 <= min(weights) <= max(weights) <= 1:
                    place.fail("the weights must lie between 0 and 1")
                for each in key.split("/"):
                    setattr(special, each, weights)
            elif key in ("angle", "dihedral"):
                setattr(special, key, words[1].casefold() in _YES)
            elif key not in ("extra", "one/five"):
                place.fail(f"special_bonds has no keyword {key[:40]!r}")
            words = words[size:]

    def do_timestep(self, place: Place, words: list[str]) -> None:
        self.system.timestep = place.number(words[0])

    def do_run(self, place: Place, words: list[str]) -> None:
        """Checks any commands within the run. The config has a length of its own."""
        within = words[words.index("every") + 2 :] if "every" in words else []
        if names := {x for line in within for x in line.split()[:1]} - WITHOUT_EFFECT - {"NULL"}:
            needs_lammps(place, f"{min(names)[:40]} within a run")

    def do_minimize(self, place: Place, words: list[str]) -> None:
        self.system.minimized = True
