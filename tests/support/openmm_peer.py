"""OpenMM as the oracle for imports from AMBER, GROMACS and OpenMM. Its units are nm and kJ/mol."""

import ase.io
import numpy as np
import openmm
import torch
from openmm import app, unit

import torchcav as tc
from tests.support.helpers import ROOT, TIGHT, energy_and_forces, rms

AMBER, GROMACS = (ROOT / "tests/importing" / name for name in ("amber", "gromacs"))
NM, KJ_PER_MOL = 18.897261246, 1 / 2625.4996395
CONVERGED = {"nonbondedMethod": app.PME, "ewaldErrorTolerance": 1e-7, "rigidWater": False}


def of_openmm(system, positions):
    """The energy, and the force on each particle, with no tail correction."""
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setUseDispersionCorrection(False)
        elif isinstance(force, openmm.CustomNonbondedForce):
            force.setUseLongRangeCorrection(False)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1e-3), platform)
    context.setPositions(positions)
    context.computeVirtualSites()
    state = context.getState(getEnergy=True, getForces=True)
    forces = state.getForces(asNumpy=True).value_in_unit_system(unit.md_unit_system)
    return state.getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole), forces


def imported_start(config):
    """The positions of an import's start, and each atom's particle in the input, from 0."""
    atoms = ase.io.read(config.with_suffix(".start.xyz"))
    return atoms.positions / 10, atoms.arrays["input_id"] - 1


def of_torchcav(config, positions, changes=None):
    sim = tc.load(config, TIGHT | {"dynamics.backend": "torch"} | (changes or {}))
    energy, forces = energy_and_forces(sim.force_field, torch.tensor(NM * positions))
    return float(energy) / KJ_PER_MOL, forces.numpy() * NM / KJ_PER_MOL


def relative_errors(ours, theirs):
    """Of the energy, and the RMS error of the forces over their RMS size."""
    return abs(ours[0] / theirs[0] - 1), rms(ours[1] - theirs[1]) / rms(theirs[1])


def errors_against(system, config, changes=None):
    """`relative_errors` of an import at its start, with each atom displaced by about 0.03 Å."""
    positions, particles = imported_start(config)
    positions += np.random.default_rng(7).normal(0, 0.003, positions.shape)
    everything = np.zeros((system.getNumParticles(), 3))
    everything[particles] = positions
    energy, forces = of_openmm(system, everything)
    errors = relative_errors(of_torchcav(config, positions, changes), (energy, forces[particles]))
    print("relative errors: {:.0e} and {:.0e}".format(*errors))
    return errors


def amber_system(name, cutoff=0.5, **options):
    file = app.AmberPrmtopFile(str(AMBER / f"{name}.prmtop"))
    return file.createSystem(nonbondedCutoff=cutoff, **CONVERGED | options)


def force_of(system, kind):
    return next(force for force in system.getForces() if isinstance(force, kind))


def said(notes, *phrases):
    """Whether one note has all these phrases."""
    return any(all(phrase in note for phrase in phrases) for note in notes)
