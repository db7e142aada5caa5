"""Interprets the commands of a LAMMPS script, to find the system that the script would run."""

import re
from collections.abc import Callable, Mapping
from itertools import product
from pathlib import Path

from torchcav.errors import InputError
from torchcav.formats.text import Place
from torchcav.importing.lammps_data import ATOM_STYLES, TERMS, DataFile, read_data
from torchcav.importing.lammps_script import Command, commands
from torchcav.importing.lammps_system import CROSS_TERMS, STYLES, UNITS, LammpsSystem, Units

_PAIR_STYLES = "lj/cut", "lj/cut/coul/long", "lj/cut/tip4p/long", "lj/class2", "lj/class2/coul/long"
_SPECIAL: dict[str, tuple[list[float], list[float]]] = {
    "amber": ([0, 0, 0.5], [0, 0, 5 / 6]),
    "charmm": ([0, 0, 0], [0, 0, 0]),
    "dreiding": ([0, 0, 1], [0, 0, 1]),
    "fene": ([0, 1, 1], [0, 1, 1]),
}
_THERMOSTATS = "nvt", "langevin", "temp/berendsen", "temp/csvr", "temp/csld", "temp/rescale"
_ONLY_SETTING = {"boundary": "p p p", "dimension": "3", "run_style": "verlet"}
_REFUSED = {"neigh_modify": {"exclude", "include"}, "kspace_modify": {"slab", "wire", "compute"}}
_AFTER_A_RUN = "run", "minimize", "fix", "velocity", "timestep", "neigh_modify"


def read_lammps(path: Path, variables: Mapping[str, str]) -> LammpsSystem:
    """Reads a LAMMPS script and its data file. `variables` act as LAMMPS's -var does."""
    reader, ran = _Interpreter(LammpsSystem(path)), False
    for command in commands(path, variables):
        if ran and command.name not in _AFTER_A_RUN:
            command.place.refuse(f"{command.name} after a run", "Import one stage at a time.")
        ran |= command.name == "run"
        reader.obey(command)
    if reader.data is None or reader.units is None:
        raise InputError(f"{path} has no read_data")
    reader.system.data, reader.system.units = reader.data, reader.units
    return reader.system


def _bare(style: str) -> str:
    """Returns a style in lower case, without the suffix of an accelerator package."""
    return re.sub(r"/(omp|opt|gpu|intel|kk(/host|/device)?)$", "", style.casefold())


def _one_of(place: Place, name: str, words: list[str], *allowed: str) -> str:
    """Returns the arguments of the command `name` as one string, which must be `allowed`."""
    if (given := " ".join(words).casefold()) not in allowed:
        place.refuse(f"{name} {given[:60]}", f"It must be {' or '.join(allowed)}.")
    return given


class _Interpreter:
    """Applies commands to a `LammpsSystem`. The method `_do_NAME` handles the command NAME."""

    def __init__(self, system: LammpsSystem) -> None:
        self.system = system
        self.units: Units | None = None
        self.data: DataFile | None = None
        self.has_thermostat = False

    def obey(self, command: Command) -> None:
        """Applies one command, or refuses it if it is not supported."""
        place, name, words = command
        term, _, role = name.partition("_")
        method: Callable[..., None] | None = getattr(self, f"_do_{name}", None)
        try:
            if term in (*TERMS, "improper") and role in ("style", "coeff"):
                (self._style if role == "style" else self._coefficients)(place, term, words)
            elif name in _ONLY_SETTING:
                _one_of(place, name, words, _ONLY_SETTING[name])
            elif name in _REFUSED:
                if found := _REFUSED[name] & set(map(str.casefold, words)):
                    place.refuse(f"{name} {min(found)}")
            elif method:
                method(place, words)
            else:
                place.refuse(f"the command {name[:40]}", "Scripts are read, and never executed.")
        except IndexError:
            place.fail(f"{name} has too few arguments")

    def _data(self, place: Place) -> DataFile:
        return self.data or place.fail("this must come after read_data")

    def _types(self, place: Place, kind: str, word: str) -> range:
        """Parses a type number or a range of types, such as "2", "*", "2*" or "1*3"."""
        most, (low, star, high) = self._data(place).types[kind], word.partition("*")
        first = place.whole(low, 1, most) if low else 1
        return range(first, (place.whole(high, 1, most) if high else most if star else first) + 1)

    def _do_clear(self, place: Place, words: list[str]) -> None:
        if self.units or self.system != LammpsSystem(self.system.script):
            place.refuse("clear, after other commands,", "Import one stage at a time.")

    def _do_units(self, place: Place, words: list[str]) -> None:
        self.units = UNITS[_one_of(place, "units", words, *UNITS)]

    def _do_atom_style(self, place: Place, words: list[str]) -> None:
        self.system.atom_style = _one_of(place, "atom_style", [_bare(words[0])], *ATOM_STYLES)

    def _do_dielectric(self, place: Place, words: list[str]) -> None:
        _one_of(place, "dielectric", [f"{place.number(words[0]):.12g}"], "1")

    def _do_kspace_style(self, place: Place, words: list[str]) -> None:
        solvers = "ewald", "pppm", "pppm/tip4p", "pppm/cg", "pppm/stagger", "none"
        self.system.ewald = _one_of(place, "kspace_style", [_bare(words[0])], *solvers) != "none"

    def _do_read_data(self, place: Place, words: list[str]) -> None:
        if self.units is None:
            place.fail("the script must state units real, metal or electron before read_data")
        if self.data:
            place.refuse("a second read_data")
        if extra := [word for word in words[1::2] if not word.startswith("extra/")]:
            place.refuse(f"read_data {extra[0]}")
        path = place.file(words[0], self.system.script.parent)
        self.data = read_data(path, self.system.atom_style)
        for command in self.data.coefficients:
            self.obey(command)

    def _do_mass(self, place: Place, words: list[str]) -> None:
        if (mass := place.number(words[1])) <= 0:
            place.fail("a mass must be positive")
        for kind in self._types(place, "atom", words[0]):
            self.system.coefficients["mass", kind] = place, [mass]

    def _do_set(self, place: Place, words: list[str]) -> None:
        if len(words) != 4 or [word.casefold() for word in words[::2]] != ["type", "charge"]:
            place.refuse(f"set {' '.join(words)[:60]}", "Only 'set type N charge Q' is read.")
        data, chosen = self._data(place), self._types(place, "atom", words[1])
        charge, pairs = place.number(words[3]), zip(data.atom_types, data.charges, strict=True)
        data.charges = [charge if kind in chosen else old for kind, old in pairs]

    def _set_style(self, place: Place, kind: str, style: str) -> None:
        """Sets the style of a kind of term. As in LAMMPS, a new style clears its coefficients."""
        if self.system.styles.get(kind) != style:
            gone = (kind, *CROSS_TERMS) if kind == "angle" else (kind,)
            kept = {k: v for k, v in self.system.coefficients.items() if k[0] not in gone}
            self.system.styles[kind], self.system.coefficients = style, kept
        self.system.style_places[kind] = place

    def _style(self, place: Place, term: str, words: list[str]) -> None:
        """Handles bond_style, angle_style, dihedral_style and improper_style."""
        style = _bare(words[0])
        used = self.data is None or self.data.terms.get(term)
        if term != "improper" and used:  # a data file with impropers is refused
            self._set_style(place, term, style)

    def _coefficients(self, place: Place, term: str, words: list[str]) -> None:
        """Handles bond_coeff and its like. They are skipped if the data has no such term."""
        if not self._data(place).terms.get(term):
            return
        style, kind, values = self.system.style_of(term, place), term, words[1:]
        count = len(STYLES[term][style])
        if (term, style) == ("angle", "class2") and values[0].casefold() in CROSS_TERMS:
            kind, values = values[0].casefold(), values[1:]
            count = len(CROSS_TERMS[kind])
        if len(values) != count:
            place.fail(f"{term}_style {style} takes {count} coefficients here, got {len(values)}")
        for number in self._types(place, term, words[0]):
            self.system.coefficients[kind, number] = place, list(map(place.number, values))

    def _do_pair_style(self, place: Place, words: list[str]) -> None:
        system, values = self.system, words[1:]
        style = _one_of(place, "pair_style", [_bare(words[0])], *_PAIR_STYLES)
        system.mix = system.mix if system.styles.get("pair") == style else "geometric"
        self._set_style(place, "pair", style)
        system.tip4p = None
        if "tip4p" in style:
            system.tip4p = place, [place.whole(x) for x in values[:4]], place.number(values[4])
            values = values[5:]
        system.cutoff = place.number(values[0])  # The Coulomb cutoff does not change an Ewald sum.
        if system.cutoff <= 0:
            place.fail("the cutoff must be positive")

    def _do_pair_coeff(self, place: Place, words: list[str]) -> None:
        if "pair" not in self.system.styles:
            place.fail("pair_style must come before its coefficients")
        first, second = (self._types(place, "atom", words[n]) for n in (0, 1))
        if len(words) not in (4, 5, 6):
            place.fail(f"expected epsilon and sigma, got {len(words) - 2} coefficients")
        values = list(map(place.number, words[2:]))
        if min(values) < 0:
            place.fail("epsilon and sigma cannot be negative")
        if "*" not in words[0] + words[1] and first[0] > second[0]:
            first, second = second, first
        for i, j in product(first, second):
            if i <= j:
                self.system.coefficients["pair", i, j] = place, values[:3]

    def _do_pair_modify(self, place: Place, words: list[str]) -> None:
        for key, value in zip(words[::2], [*words[1::2], ""], strict=False):
            key, value = key.casefold(), value.casefold()
            if key == "mix":
                rules = "geometric", "arithmetic", "sixthpower"
                self.system.mix = _one_of(place, "pair_modify mix", [value], *rules)
            elif key in ("shift", "tail") and value in ("yes", "on", "true", "1"):
                self.system.notes.append(
                    f"pair_modify {key} is left out. It moves the energy, and changes no force."
                )
            elif key not in ("shift", "tail", "table", "tabinner", "table/disp", "tabinner/disp"):
                place.refuse(f"pair_modify {key}")

    def _do_special_bonds(self, place: Place, words: list[str]) -> None:
        special: dict[str, list[float]] = {"lj": [0] * 3, "coul": [0] * 3}
        while words:
            key, size = words[0].casefold(), 4
            if key in _SPECIAL:
                (special["lj"], special["coul"]), size = _SPECIAL[key], 1
            elif key in ("lj", "coul", "lj/coul"):
                weights = [place.number(words[n]) for n in (1, 2, 3)]
                if not 0 <= min(weights) <= max(weights) <= 1:
                    place.fail("the weights must lie between 0 and 1")
                special |= dict.fromkeys(key.split("/"), weights)
            elif key in ("angle", "dihedral") and words[1].casefold() == "no":
                size = 2
            else:
                place.refuse(f"special_bonds {' '.join(words[:2])}")
            words = words[size:]
        self.system.special_lj, self.system.special_coulomb = special["lj"], special["coul"]

    def _do_fix(self, place: Place, words: list[str]) -> None:
        style = _bare(words[2])
        if style == "momentum":
            self.system.notes.append("fix momentum is left out: the centre of mass moves freely.")
        if style.startswith("ave/") or style in ("print", "balance", "momentum", "halt"):
            return
        if style not in ("ipi", "nve", *_THERMOSTATS):
            place.refuse(f"fix {style[:40]}")
        if words[1] != "all":
            place.refuse(f"fix {style} on the group {words[1]}")
        self.system.driven |= style == "ipi"
        if style in _THERMOSTATS:
            end_of_ramp = 5 if style in ("nvt", "temp/rescale") else 4
            if style == "nvt" and "temp" in words[3:]:  # Its keywords may come in any order.
                end_of_ramp = words.index("temp", 3) + 2
            self.system.temperature, self.has_thermostat = place.number(words[end_of_ramp]), True
            self.system.notes.append(
                f"fix {style} gives the temperature. A run equilibrates with a Langevin bath, and "
                "then records NVE trajectories; dynamics.thermostat = true keeps the bath on."
            )

    def _do_velocity(self, place: Place, words: list[str]) -> None:
        action = _one_of(place, "velocity", words[1:2], "create", "zero", "scale")
        if action != "zero":
            if not self.has_thermostat:
                self.system.temperature = place.number(words[2])
            self._data(place).velocities = None

    def _do_timestep(self, place: Place, words: list[str]) -> None:
        self.system.timestep = place.number(words[0])

    def _do_run(self, place: Place, words: list[str]) -> None:
        place.whole(words[0], 0, 10**18)  # checked, but the config has a length of its own

    def _do_minimize(self, place: Place, words: list[str]) -> None:
        self.system.minimized = True
