"""Reads an i-PI input. Whatever it holds must be understood here, or else it is refused."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchcav import units
from torchcav.formats.ipi_files import Beads, numbers, scalar
from torchcav.formats.text import Place
from torchcav.formats.xml_tree import Node, read_xml
from torchcav.importing.ipi_cavity import SOCKETS, Light, read_light
from torchcav.importing.ipi_drives import drive_tables
from torchcav.importing.ipi_initialize import initial_beads
from torchcav.importing.toml_text import quantity
from torchcav.units import FEMTOSECOND, KELVIN

_DEFAULT_STEPS = 1000
_FIXCOM = (
    "i-PI holds the centre of mass still unless <fixcom> is False. That is left out: here it moves "
    "freely, which changes no dipole of neutral molecules, but adds to their displacements."
)


@dataclass(frozen=True)
class IpiInput:
    """Its run, as far as a config's keys describe it.

    Attributes:
        structure: its momenta are None if they are to be drawn.
        timestep: in femtoseconds.
    """

    light: Light
    structure: Beads
    dynamics: dict[str, Any]
    drives: dict[str, dict[str, Any]]
    timestep: float
    steps: int
    seed: int | None
    notes: list[str]


def read_ipi(path: Path) -> IpiInput:
    root, notes = read_xml(path), list[str]()
    if root.tag != "simulation":
        root.place.fail(f"expected <simulation>, got <{root.tag}>")
    root.ignore("output", "verbosity", "threading", "floatformat", "safe_stride", "total_time")
    root.ignore("sockets_prefix")
    if (mode := root.attribute("mode", "md")) != "md":
        root.place.refuse(f"the simulation mode {mode}")
    for child in root.children:
        if child.tag.startswith("ff") and child.tag not in SOCKETS:
            child.place.refuse(f"<{child.tag}>", f"It must be one of {', '.join(SOCKETS)}.")
    socket, system = root.need(*SOCKETS), root.need("system")
    system.ignore("prefix")
    _check_forces(system.need("forces"))
    structure, drawn = initial_beads(system, path.parent, notes)
    light, beads = (
        read_light(socket, path.parent, structure.photons(), notes),
        len(structure.positions),
    )

    if ensemble := system.find("ensemble"):
        ensemble.ignore("eens", "time", "pressure", "stress")  # the last two only serve a barostat
        _expect(ensemble, "hamiltonian_weights", [1.0])
        _expect(ensemble, "bias_weights")
        if (bias := ensemble.find("bias")) and bias.children:
            bias.place.refuse("<bias>")
    timestep, baths, lifetime = _motion(system.need("motion"), beads, notes)
    kelvin = _temperature(ensemble, drawn, bool(baths or lifetime), system.place, notes)
    dynamics: dict[str, Any] = {"temperature": f"{kelvin:.6g} K"}
    if lifetime and light.cavity:
        light = replace(light, cavity=light.cavity | {"lifetime": quantity(lifetime, "fs")})
    if modes := system.find("normal_modes"):
        modes.ignore("transform", "fft_threads")  # a matrix or an FFT give the same
        if (propagator := modes.attribute("propagator", "exact")) != "exact":
            modes.place.refuse(f"the propagator {propagator}")

    total, done, seed = root.find("total_steps"), root.find("step"), None
    steps = total.place.whole(total.text, 0, 10**15) if total else _DEFAULT_STEPS
    if total is None:
        notes.append(f"there is no <total_steps>, so the run has i-PI's {_DEFAULT_STEPS} steps.")
    left = steps - (done.place.whole(done.text, 0, 10**15) if done else 0)
    if prng := root.find("prng"):
        prng.ignore("state", "set_pos", "has_gauss", "gauss", "n_threads")
        seed = node.place.whole(node.text, -1, 2**53) if (node := prng.find("seed")) else None
    for place, what in root.unread():
        place.refuse(what)
    dynamics |= ({"beads": beads} if beads > 1 else {}) | baths
    seed = None if seed == -1 else seed
    drives, steps = drive_tables(light.waves, timestep, beads, notes), left if left > 0 else steps
    return IpiInput(light, structure, dynamics, drives, timestep, steps, seed, notes)


def _expect(parent: Node, tag: str, *harmless: list[float]) -> None:
    if (node := parent.find(tag)) and numbers(node).tolist() not in (*harmless, []):
        node.place.refuse(f"<{tag}>")


def _check_forces(forces: Node) -> None:
    force = forces.need("force")
    force.ignore("forcefield", "name", "fd_epsilon")
    for key, harmless in (("weight", 1), ("nbeads", 0)):
        if force.place.number(force.attribute(key, str(harmless))) != harmless:
            force.place.refuse(f"the attribute {key} of <force>")
    _expect(force, "mts_weights", [1.0])


def _temperature(
    ensemble: Node | None, drawn: float | None, needed: bool, top: Place, notes: list[str]
) -> float:
    """In kelvin. The ensemble's is `needed` by a thermostat and by beads, and else does nothing.

    Args:
        drawn: that of the first momenta in atomic units, if they are drawn.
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
    """The time step, the keys of the baths, and the photons' lifetime. Times are in fs."""
    if (mode := motion.attribute("mode")) != "dynamics":
        motion.place.refuse(f"<motion> of mode {mode}")
    _expect(motion, "fixatoms")
    _expect(motion, "fixatoms_dof")
    if (centre := motion.find("fixcom")) is None or centre.boolean():
        notes.append(_FIXCOM)
    dynamics = motion.need("dynamics")
    splitting = dynamics.attribute("splitting", "obabo")
    _expect(dynamics, "nmts", [1.0])
    if (ensemble := dynamics.attribute("mode", "nve")) not in ("nve", "nvt"):
        dynamics.place.refuse(f"<dynamics> of mode {ensemble}")
    timestep = float(f"{scalar(dynamics.need('timestep'), units.TIME) / FEMTOSECOND:.7g}")
    if timestep <= 0:
        dynamics.place.fail("the time step must be positive")
    undamped = {"pile_lambda": 0.0} if beads > 1 else {}
    if ensemble == "nve":
        dynamics.ignore("thermostat", "barostat")
        return timestep, undamped, None
    dynamics.ignore("barostat")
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
        bath.place.refuse(f"the thermostat {kind[:40]}")
    matter, light = tau("tau_m"), tau("tau_l")
    if light > matter:
        bath.place.refuse("a tau_l above tau_m")
    # Here the thermostat acts on the photons too, and the loss adds to it.
    return timestep, langevin(matter), 1 / (1 / light - 1 / matter) if light < matter else None
