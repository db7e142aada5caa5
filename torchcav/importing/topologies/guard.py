"""Compares an imported force field with OpenMM's energy and forces, before anything is written."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import openmm
import torch

from torchcav.config.models import Models
from torchcav.config.schema import validate
from torchcav.config.setup import Setup
from torchcav.config.simulation import Config
from torchcav.errors import InputError
from torchcav.importing.force_field import Converted
from torchcav.importing.topologies.custom_forces import plain, reference_context
from torchcav.importing.topologies.openmm_files import openmm_errors
from torchcav.importing.topologies.openmm_system import BATHS, rows
from torchcav.importing.topologies.particles import Particles
from torchcav.importing.topologies.structures import NANOMETRE
from torchcav.importing.typed_system import TypedSystem
from torchcav.loading import build
from torchcav.units import ENERGY, LENGTH, unit_size

_MOST_ATOMS = 20_000  # A larger box would take minutes.
_DISPLACEMENT = 0.003  # in nm; it moves every term off its minimum
_TOLERANCE = 1e-5


def compare(
    original: Any, particles: Particles, typed: TypedSystem, text: str, converted: Converted
) -> None:
    """Refuses an import whose forces differ from those of the `original` System, which it changes.

    Both sides have Ewald sums, no constraints and no tail correction, and the charges of the input.

    Args:
        original: the System that `particles` were read from.
        particles: what was read.
        typed: the same as it was converted.
        text: the force-field file.
        converted: its counts, and the order of its atoms.
    """
    if len(typed.atoms) > _MOST_ATOMS:
        typed.notes.append(
            f"the box has more than {_MOST_ATOMS} atoms, so its forces were not compared with "
            "OpenMM's. Import a smaller box to have that done."
        )
        return
    cutoff = typed.cutoff * unit_size(typed.length, LENGTH) / NANOMETRE
    # OpenMM sees only the nearest image, so the molecules get a wider cell if that is needed.
    edges = np.maximum(np.array(typed.start.cell) / NANOMETRE, 2.02 * cutoff)
    positions = typed.start.positions[0, 0, 0].numpy() / NANOMETRE
    positions = positions + np.random.default_rng(0).normal(0, _DISPLACEMENT, positions.shape)
    with openmm_errors("evaluate it"):
        energy, forces = _of_openmm(original, particles, positions, edges, cutoff)
    own_energy, own_forces = _of_torchcav(typed, text, converted, positions, edges)
    # Each atom counts by itself, since the force between two that overlap would hide all others.
    sizes = np.linalg.norm(forces, axis=1)
    errors = np.linalg.norm(own_forces - forces, axis=1) / (sizes + np.median(sizes) + 1.0)
    error = float(np.sqrt(np.mean(errors**2)))
    scale = abs(energy) + 10.0 * len(positions)  # in kJ/mol; the parts of an energy may cancel
    if not (error < _TOLERANCE and abs(own_energy - energy) < _TOLERANCE * scale):
        raise InputError(
            f"the imported force field does not reproduce OpenMM. The energy is {own_energy:.8g} "
            f"kJ/mol against {energy:.8g}, and the forces differ by {error:.2g} of their size, "
            f"most on {typed.shown([int(np.argmax(errors))])}. One cause is an exception whose "
            "atoms are farther apart than the cutoff or the start of the switch: choose a longer "
            "one. Otherwise, please report this."
        )


def _of_openmm(
    system: Any, particles: Particles, positions: np.ndarray, edges: np.ndarray, cutoff: float
) -> tuple[float, np.ndarray]:
    """Returns the energy in kJ/mol, and the forces on the atoms `[atom, 3]` in kJ/mol/nm."""
    system.setDefaultPeriodicBoxVectors(*np.diag(edges))
    for n in reversed(range(system.getNumForces())):
        force = system.getForce(n)
        if type(force).__name__ in BATHS:
            system.removeForce(n)
        elif isinstance(force, openmm.NonbondedForce | openmm.CustomNonbondedForce):
            _make_periodic(force, cutoff)
        elif isinstance(force, openmm.HarmonicBondForce):
            for k, (i, j, length, _) in enumerate(rows(force, "Bond")):
                if i in particles.sites or j in particles.sites:  # AMBER's ties of extra points
                    force.setBondParameters(k, i, j, length, 0.0)
    context, everything = reference_context(system), np.zeros((len(particles.masses), 3))
    everything[particles.atoms] = positions
    context.setPositions(everything)
    context.computeVirtualSites()
    state = context.getState(getEnergy=True, getForces=True)
    return plain(state.getPotentialEnergy()), plain(state.getForces(asNumpy=True))[particles.atoms]


def _make_periodic(force: Any, cutoff: float) -> None:
    if force.getNonbondedMethod() == force.NoCutoff:
        force.setUseSwitchingFunction(False)
    force.setCutoffDistance(cutoff)
    if isinstance(force, openmm.CustomNonbondedForce):
        force.setNonbondedMethod(force.CutoffPeriodic)
        force.setUseLongRangeCorrection(False)
    else:
        force.setNonbondedMethod(force.PME)
        force.setPMEParameters(0.0, 0, 0, 0)
        force.setEwaldErrorTolerance(1e-6)
        force.setUseDispersionCorrection(False)


def _of_torchcav(
    typed: TypedSystem, text: str, converted: Converted, positions: np.ndarray, edges: np.ndarray
) -> tuple[float, np.ndarray]:
    """Returns the same as `_of_openmm`, from plain torch in double precision."""
    molecules = {"model": "imported.toml", "count": converted.counts, "ewald_error": 1e-9}
    molecules["cell"] = [f"{edge!r} nm" for edge in edges.tolist()]
    dynamics = {"temperature": "300 K", "timestep": "0.5 fs", "duration": "2 fs"}
    dynamics |= {"precision": "double", "backend": "torch", "device": "cpu"}
    config = validate(Config, {"format": 1, "molecules": molecules, "dynamics": dynamics}, "")
    force_field = build(Setup(config, Models(text, {}))).force_field
    # The import has taken any rounding error off each molecule's charges, so put that back.
    coulomb: Any = force_field.coulomb
    given = torch.tensor(list(_charges(typed, converted.order)), dtype=torch.float64)
    coulomb.charges.data[coulomb.types] = given
    moved = torch.tensor(NANOMETRE * positions[converted.order], requires_grad=True)
    with torch.enable_grad():
        (gradient,) = torch.autograd.grad(energy := force_field(moved), moved)
    forces, size = np.empty_like(positions), unit_size("kJ/mol", ENERGY)
    forces[converted.order] = -gradient.numpy() * NANOMETRE / size
    return float(energy.detach()) / size, forces


def _charges(typed: TypedSystem, order: list[int]) -> Iterator[float]:
    """Yields the input's charges in our order, with the virtual sites after each molecule."""
    last = {atom: molecule[-1] for molecule in typed.molecules for atom in molecule}
    following = defaultdict(list)
    for site in typed.sites:
        following[last[site.atoms[0]]].append(site.charge)
    for atom in order:
        yield typed.atoms[atom].charge
        yield from following[atom]
