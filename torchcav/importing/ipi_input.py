"""Reads the XML input of i-PI, and refuses every part of it that is not understood."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchcav import units
from torchcav.formats.ipi_files import Beads, numbers, scalar
from torchcav.formats.text import Place
from torchcav.formats.xml_tree import Node, read_xml
from torchcav.importing.ipi_cavity import SOCKETS, CavityInput, read_cavity
from torchcav.importing.ipi_drives import drive_tables
from torchcav.importing.ipi_initialize import initial_beads
from torchcav.importing.toml_text import quantity
from torchcav.units import FEMTOSECOND, KELVIN

_DEFAULT_STEPS = 1000
_NOT_FROZEN = "Every atom moves here. Remove the tag."
_ONE_STEP = "Remove the tag, and for multiple time stepping set dynamics.slow_every in the config."
_INSTEAD = {
    "hamiltonian_weights": "The one force acts in full here. Remove the tag.",
    "bias_weights": "There is no bias here. Remove the tag.",
    "fixatoms": _NOT_FROZEN,
    "fixatoms_dof": _NOT_FROZEN,
    "mts_weights": _ONE_STEP,
    "nmts": _ONE_STEP,
}
_FIXCOM = (
    "i-PI holds the centre of mass still unless <fixcom> is False. That is left out: here it moves "
    "freely, which changes no dipole of neutral molecules, but adds to their displacements."
)


@dataclass(frozen=True)
class IpiInput:
    """The run that an i-PI input describes, in the terms of a config.

    Attributes:
        cavity: what the socket says about the cavity.
        structure: the start state. Its momenta are None if they are to be drawn.
        dynamics: the keys of `[dynamics]` for the temperature, the beads and the thermostat.
        drives: the `[drives]` tables by name.
        timestep: the time step in fs.
        steps: the number of steps still to run, or all of them for a finished checkpoint.
        seed: the random seed, or None if the input fixes none.
        notes: remarks for the user on where the imported run differs from the original.
    """

    cavity: CavityInput
    structure: Beads
    dynamics: dict[str, Any]
    drives: dict[str, dict[str, Any]]
    timestep: float
    steps: int
    seed: int | None
    notes: list[str]


def read_ipi(path: Path) -> IpiInput:
    """Reads an i-PI input or checkpoint, together with the files that it names."""
    root, notes = read_xml(path), list[str]()
    if root.tag != "simulation":
        root.place.fail(f"expected <simulation>, got <{root.tag}>")
    root.ignore("output", "verbosity", "threading", "floatformat", "safe_stride", "total_time")
    root.ignore("sockets_prefix")
    if (mode := root.attribute("mode", "md")) != "md":
        root.place.refuse(f"the simulation mode {mode}", "Only plain dynamics is run, so use md.")
    for child in root.children:
        if child.tag.startswith("ff") and child.tag not in SOCKETS:
            child.place.refuse(
                f"<{child.tag}>",
                f"Forces must come from LAMMPS, so use one of {', '.join(SOCKETS)}.",
            )
    socket, system = root.need(*SOCKETS), root.need("system")
    system.ignore("prefix")
    _check_forces(system.need("forces"))
    structure, drawn = initial_beads(system, path.parent, notes)
    cavity = read_cavity(socket, path.parent, structure.photons(), notes)
    beads = len(structure.positions)

    if ensemble := system.find("ensemble"):
        ensemble.ignore("eens", "time", "pressure", "stress")  # the last two only serve a barostat
        _expect(ensemble, "hamiltonian_weights", [1.0])
        _expect(ensemble, "bias_weights")
        if (bias := ensemble.find("bias")) and bias.children:
            bias.place.refuse("<bias>", "Remove it, and add its energy from Python with add_term.")
    timestep, baths, lifetime = _motion(system.need("motion"), beads, notes)
    kelvin = _temperature(ensemble, drawn, bool(baths or lifetime), system.place, notes)
    dynamics: dict[str, Any] = {"temperature": f"{kelvin:.6g} K"}
    if lifetime and cavity.table:
        cavity = replace(cavity, table=cavity.table | {"lifetime": quantity(lifetime, "fs")})
    if modes := system.find("normal_modes"):
        modes.ignore("transform", "fft_threads")  # a matrix or an FFT give the same
        if (propagator := modes.attribute("propagator", "exact")) != "exact":
            modes.place.refuse(
                f"the propagator {propagator}",
                "A free ring polymer is propagated exactly here. Remove the attribute.",
            )

    if root.find("total_steps") is None:
        notes.append(f"there is no <total_steps>, so the run has i-PI's {_DEFAULT_STEPS} steps.")
    total = root.whole("total_steps", _DEFAULT_STEPS, 0, 10**15)
    left, seed = total - root.whole("step", 0, 0, 10**15), -1
    if prng := root.find("prng"):
        prng.ignore("state", "set_pos", "has_gauss", "gauss", "n_threads")
        seed = prng.whole("seed", -1, -1, 2**53)
    for place, what in root.unread():
        place.refuse(
            what,
            "The importer does not know it. Check its spelling, and remove it if you can do "
            "without it.",
        )
    dynamics |= ({"beads": beads} if beads > 1 else {}) | baths
    drives, steps = drive_tables(cavity.waves, timestep, beads, notes), left if left > 0 else total
    chosen = None if seed == -1 else seed
    return IpiInput(cavity, structure, dynamics, drives, timestep, steps, chosen, notes)


def _expect(parent: Node, tag: str, *harmless: list[float]) -> None:
    """Refuses the child `tag`, unless it is absent, is empty or holds `harmless` values."""
    if (node := parent.find(tag)) and numbers(node).tolist() not in (*harmless, []):
        node.place.refuse(f"<{tag}>", _INSTEAD[tag])


def _check_forces(forces: Node) -> None:
    """Checks that there is one force, which acts with full weight on all beads at each step."""
    force = forces.need("force")
    force.ignore("forcefield", "name", "fd_epsilon")
    for key, harmless in (("weight", 1), ("nbeads", 0)):
        if force.place.number(force.attribute(key, str(harmless))) != harmless:
            force.place.refuse(
                f"the attribute {key} of <force>",
                "The one force acts in full on every bead here. Remove the attribute.",
            )
    _expect(force, "mts_weights", [1.0])


def _temperature(
    ensemble: Node | None, drawn: float | None, needed: bool, top: Place, notes: list[str]
) -> float:
    """Returns the temperature for the config, in kelvin.

    Args:
        ensemble: the `<ensemble>` element, if there is one.
        drawn: the temperature of the first momenta in atomic units, if they are drawn.
        needed: whether a thermostat or beads use the ensemble's temperature. Otherwise it has no
            effect on the dynamics.
        top: the line to name in an error.
        notes: the list to which remarks are appended.
    """
    node = ensemble and ensemble.find("temperature")
    stated = scalar(node, units.TEMPERATURE) / KELVIN if node else -1.0  # i-PI's default
    first = drawn / KELVIN if drawn and drawn > 0 else None
    if first and not needed:
        return first
    if stated < 0 and (needed or drawn is not None):
        top.fail("this run needs a <temperature> in its <ensemble>")
    if stated < 0:
        notes.append("the input has no temperature and its run needs none; the config has 300 K.")
        return 300.0
    if first and abs(first - stated) > 0.01:
        notes.append(f"momenta are drawn at dynamics.temperature, and not at {first:.6g} K.")
    return stated


def _motion(
    motion: Node, beads: int, notes: list[str]
) -> tuple[float, dict[str, Any], float | None]:
    """Reads `<motion>`: the time step, the thermostat's config keys and the photon lifetime.

    Times are in fs. The lifetime is None for a cavity without loss.
    """
    if (mode := motion.attribute("mode")) != "dynamics":
        motion.place.refuse(
            f"<motion> of mode {mode}",
            "Only the mode dynamics is run. To minimize first, set dynamics.relax in the config.",
        )
    _expect(motion, "fixatoms")
    _expect(motion, "fixatoms_dof")
    if (centre := motion.find("fixcom")) is None or centre.boolean():
        notes.append(_FIXCOM)
    dynamics = motion.need("dynamics")
    splitting = dynamics.attribute("splitting", "obabo")
    _expect(dynamics, "nmts", [1.0])
    if (ensemble := dynamics.attribute("mode", "nve")) not in ("nve", "nvt"):
        dynamics.place.refuse(
            f"<dynamics> of mode {ensemble}",
            "A cavity run keeps its volume. Use nve or nvt, and for a density from a pressure set "
            "molecules.pressure in the config.",
        )
    timestep = float(f"{scalar(dynamics.need('timestep'), units.TIME) / FEMTOSECOND:.7g}")
    if timestep <= 0:
        dynamics.place.fail("the time step must be positive")
    undamped = {"pile_lambda": 0.0} if beads > 1 else {}
    dynamics.ignore("barostat")
    if ensemble == "nve":
        dynamics.ignore("thermostat")
        return timestep, undamped, None
    if splitting != "obabo":
        notes.append(f"the splitting {splitting[:40]} is left out: the bath acts between steps.")
    bath = dynamics.need("thermostat")
    bath.ignore("ethermo")

    def tau(tag: str = "tau") -> float:
        value = float(f"{scalar(bath.need(tag), units.TIME) / FEMTOSECOND:.7g}")
        return value if value > 0 else bath.place.fail(f"<{tag}> must be positive")

    def langevin(time: float) -> dict[str, Any]:
        if beads > 1 and (kind, damping) != ("pile_l", 0.5):
            theirs = f"λ = {damping:g}" if kind == "pile_l" else "the centroid's friction"
            notes.append(
                f"under the thermostat, the ring's internal modes have λ = 0.5, where i-PI gave "
                f"them {theirs}. Averages are the same, but the dynamics is not."
            )
        return {"thermostat": True, "damping_time": quantity(time, "fs")}

    kind = bath.attribute("mode")
    damping = scalar(node) if "pile" in kind and (node := bath.find("pile_lambda")) else 1.0
    if kind in ("langevin", "pile_l"):
        return timestep, langevin(tau()), None
    if kind == "pile_g":
        notes.append(
            f"pile_g rescales all centroids together, over {tau():g} fs, which barely touches "
            "their dynamics. That is left out; the damping of the internal modes is kept."
        )
        return timestep, {"pile_lambda": damping} if beads > 1 else {}, None
    if kind == "cavloss_langevin":
        return timestep, undamped, tau()
    if kind != "cavloss_multilangevin":
        bath.place.refuse(
            f"the thermostat {kind[:40]}",
            "The baths here are Langevin's. Use langevin, pile_l, pile_g, cavloss_langevin or "
            "cavloss_multilangevin.",
        )
    tau_m, tau_l = tau("tau_m"), tau("tau_l")
    if tau_l > tau_m:
        bath.place.refuse(
            "a tau_l above tau_m",
            "The thermostat damps the photons too here, and their loss only adds to that. Raise "
            "tau_m, or use cavloss_langevin.",
        )
    # In torchcav the thermostat acts on the photons too, and the loss adds to it.
    return timestep, langevin(tau_m), 1 / (1 / tau_l - 1 / tau_m) if tau_l < tau_m else None
