"""Finds what the fixes of a LAMMPS script mean for the imported run."""

import re

from torchcav.formats.text import Place
from torchcav.importing.lammps_box import BoxBuilder, needs_lammps
from torchcav.importing.lammps_script import Command
from torchcav.importing.lammps_system import LammpsSystem, bare
from torchcav.importing.refusals import untranslatable

# Each is a regular expression for the whole name of a style.
_OBSERVING = (
    r"ave/.*|store/.*|print|balance|halt|vector|ordern|tune/kspace|property/atom|pair|dummy"
)
_OBSERVING += r"|box/relax|saed/vtk|phonon|numdiff.*|reax(ff|/c)/(species|bonds)|widom|gpu"
_INTEGRATING = r"nve|nve/limit|nvt|npt|nph|ipi|rigid.*|pimd.*|gle|gld"
_BATHS = r"langevin|temp/(berendsen|csvr|csld|rescale)|press/(berendsen|langevin)"
_STEADYING = r"momentum(/chunk)?|recenter|viscous|dt/reset"
_HOLDING = r"shake|rattle|rigid.*"
_ADDING_FORCES = r"qeq.*|acks2.*|qtpie.*|cmap|drude.*|.*/drude|efield.*|addforce|addtorque|gravity"
_ADDING_FORCES += (
    r"|spring.*|wall/.*|restrain|plumed|colvars|indent|external|amoeba/.*|electrode/.*"
)
_ADDING_FORCES += r"|setforce|aveforce|lineforce|planeforce"
_DRIVING = r"heat|ehex|viscosity|thermal/conductivity|accelerate/cos|nvt/sllod|flow/gauss|move"
_CHANGING_ATOMS = r"gcmc|deposit|evaporate|pour|atom/swap|mol/swap|bond/(create|break|react|swap).*"
_CHANGING_ATOMS += r"|adapt.*|append/atoms"
_END_OF_RAMP = {"temp/rescale": 2, "langevin": 1, "temp/berendsen": 1, "temp/csvr": 1}
_END_OF_RAMP |= {"temp/csld": 1, "gld": 1, "gle": 2}


class Fixes:
    """The fixes that are in force. Each is a command whose name is its style."""

    def __init__(self, system: LammpsSystem, box: BoxBuilder) -> None:
        self.system, self._box = system, box
        self._active: dict[str, tuple[Command, str]] = {}
        self._thermostat: str | None = None

    def do_fix(self, place: Place, words: list[str]) -> None:
        fix = Command(place, bare(words[2]), words[3:])
        self._active[words[0]] = fix, words[1]
        self.system.driven |= fix.name == "ipi"
        if re.fullmatch(_OBSERVING, fix.name):
            return
        if (kelvin := _temperature(fix)) is not None:
            self.system.temperature, self._thermostat = kelvin, fix.name
        if re.fullmatch(r"np[th]|press/.*|rigid/np.*", fix.name):
            self.system.pressure = self._pressure(fix)
        elif fix.name == "deform":
            data = self._box.data(place)
            data.positions = data.whole_positions()
            if self._box.resize(place, fix.words[1:]):
                self.system.pressure = None
            self.system.placed = False
            self.system.notes.append("the box has the size at which fix deform ends.")
        elif re.fullmatch(_CHANGING_ATOMS, fix.name):
            needs_lammps(place, f"fix {fix.name}")

    def do_unfix(self, place: Place, words: list[str]) -> None:
        self._active.pop(words[0], None)

    def do_velocity(self, place: Place, words: list[str]) -> None:
        if words[1].casefold() in ("create", "scale") and not self._thermostat:
            self.system.temperature = place.number(words[2])
        if words[1].casefold() != "zero":
            self._box.data(place).velocities *= 0  # A run draws thermal ones in their place.
        if words[1].casefold() in ("set", "ramp"):
            self.system.notes.append(f"velocity {words[1]} is left out: momenta are thermal.")

    def _pressure(self, fix: Command) -> float:
        """Returns the pressure at the end of a barostat's ramp."""
        keys = "iso", "aniso", "tri", "x", "y", "z"
        found = {
            word: fix.place.number(fix.words[at + 2])
            for at, word in enumerate(fix.words)
            if word in keys
        }
        if len(set(found.values())) != 1:
            fix.place.refuse(
                f"fix {fix.name} without one pressure for all directions",
                "A liquid at rest has only one. Give it with the keyword iso.",
            )
        return found.popitem()[1]

    def finish(self) -> None:
        """Judges the fixes of the last run. Those of earlier runs only prepared its start."""
        system, moving = self.system, list[tuple[Command, str]]()
        for fix, group in self._active.values():
            place, style = fix.place, fix.name[:40]
            if re.fullmatch(_INTEGRATING, style):
                moving.append((fix, group))
            if re.fullmatch(_HOLDING, style):
                system.holders.append((fix, self._box.group(place, group)))
            elif re.fullmatch(_STEADYING, style):
                system.notes.append(f"fix {style} is left out: atoms follow their forces alone.")
            elif style.startswith("pimd"):
                system.notes.append(
                    f"fix {style} is left out. For ring polymers, set dynamics.beads."
                )
            elif re.fullmatch(_ADDING_FORCES, style):
                advice = "It changes the forces. Remove it if the liquid does not need it."
                system.obstacles.append(
                    untranslatable(place, f"counterpart of fix {style}", advice)
                )
            elif re.fullmatch(_DRIVING, style):
                place.fail(
                    f"fix {style} drives a flow of heat or of atoms, and a liquid here is at rest. "
                    "Remove it, and use a plain integrator, to import the liquid itself."
                )
            elif not re.fullmatch(f"{_OBSERVING}|{_INTEGRATING}|{_BATHS}|deform", style):
                place.fail(
                    f"the importer does not know fix {style}, so it cannot tell whether that "
                    "changes the dynamics. Remove the line if it only observes, or is not needed."
                )
        if moving and all(group != "all" for _, group in moving):
            moved = set().union(*(self._box.group(fix.place, group) for fix, group in moving))
            if frozen := len(system.data.ids) - len(moved):
                moving[0][0].place.fail(
                    f"no fix moves {frozen} of the atoms, and torchcav has no frozen atoms. "
                    "Integrate the group all, or remove those atoms."
                )
        if self._thermostat:
            system.notes.append(
                f"fix {self._thermostat} gives the temperature. A run equilibrates with a Langevin "
                "bath, and then records NVE trajectories; dynamics.thermostat = true keeps the "
                "bath on."
            )


def adds_forces(style: str) -> bool:
    """Whether a fix of this style is a part of the potential energy."""
    return bool(re.fullmatch(_ADDING_FORCES, style))


def moves_atoms(style: str) -> bool:
    """Whether a fix of this style integrates, heats, damps or constrains the atoms."""
    return bool(re.fullmatch(f"{_INTEGRATING}|{_BATHS}|{_STEADYING}|{_HOLDING}|deform", style))


def _temperature(fix: Command) -> float | None:
    """Returns the temperature at the end of a thermostat's ramp, or None for another fix."""
    words = fix.words
    if fix.name in _END_OF_RAMP:
        return fix.place.number(words[_END_OF_RAMP[fix.name]])
    if re.fullmatch(_INTEGRATING, fix.name):
        for key in {"temp", "langevin"}.intersection(words):
            return fix.place.number(words[words.index(key) + 2 - fix.name.startswith("pimd")])
    return None
