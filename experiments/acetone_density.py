"""The density of GAFF2 acetone at 298.15 K and 1 atm, from torchcav and from OpenMM.

Both programs read the same AMBER files of 64 molecules. Both have flexible bonds, an Ewald sum, a
Lennard-Jones cutoff of 9 Å and the tail correction. The results are kept in out/acetone_density,
and an OpenMM run that was stopped goes on from its last 10 ps.
"""

import argparse
import json
import math
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

import torchcav as tc

ROOT = Path(__file__).resolve().parents[1]
FILES = ROOT / "tests/importing/amber/acetone_64"
OUT = ROOT / "out/acetone_density"
KELVIN, CUTOFF_NM = 298.15, 0.9
STEP_PS, SAMPLE_PS, SAVE_PS, DISCARDED_PS, BLOCKS = 0.002, 0.1, 10, 30, 10


def run_openmm(picoseconds):
    """Returns the volumes in nm³ of a run at constant pressure, and the mass of the box in u."""
    system = app.AmberPrmtopFile(f"{FILES}.prmtop").createSystem(app.PME, CUTOFF_NM)
    masses = [system.getParticleMass(n) / unit.dalton for n in range(system.getNumParticles())]
    for n, mass in enumerate(masses):  # as in torchcav's barostat; the volume does not depend on it
        system.setParticleMass(n, max(mass, 4.0))
    system.addForce(openmm.MonteCarloBarostat(1 * unit.atmosphere, KELVIN, 25))
    integrator = openmm.LangevinMiddleIntegrator(KELVIN, 2.0, STEP_PS)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("CPU"))
    stored, volumes = OUT / "openmm.json", []
    if stored.exists():
        state, volumes = json.loads(stored.read_text("utf-8"))
        context.setState(openmm.XmlSerializer.deserialize(state))
    else:
        context.setPositions(app.AmberInpcrdFile(f"{FILES}.inpcrd").positions)
        openmm.LocalEnergyMinimizer.minimize(context, maxIterations=200)
        context.setVelocitiesToTemperature(KELVIN)
    while len(volumes) < round(picoseconds / SAMPLE_PS):
        for _ in range(round(SAVE_PS / SAMPLE_PS)):
            integrator.step(round(SAMPLE_PS / STEP_PS))
            volumes.append(context.getState().getPeriodicBoxVolume() / unit.nanometer**3)
        state = openmm.XmlSerializer.serialize(context.getState(positions=True, velocities=True))
        draft = stored.with_suffix(".draft")
        draft.write_text(json.dumps([state, volumes]), "utf-8")
        draft.replace(stored)
    return np.array(volumes), sum(masses)


def openmm_density(picoseconds):
    """Returns the mass over the mean volume in g/cm³, and its standard error from blocks."""
    volumes, mass = run_openmm(picoseconds)
    kept = volumes[round(DISCARDED_PS / SAMPLE_PS) :]
    if not len(kept):
        raise SystemExit(f"The first {DISCARDED_PS} ps are discarded, so run for longer.")
    means = np.array([block.mean() for block in np.array_split(kept, BLOCKS)])
    density = mass * 1.66053907e-3 / kept.mean()
    return density, density * means.std(ddof=1) / math.sqrt(BLOCKS) / kept.mean()


def torchcav_density(error):
    """Imports the files, and returns the barostat's density in g/cm³ with its standard error."""
    if not (stored := OUT / f"torchcav_{error}.json").exists():
        config, files = OUT / "acetone.toml", (f"{FILES}.prmtop", f"{FILES}.inpcrd")
        tc.import_topology("amber", *files, config, cutoff=f"{CUTOFF_NM} nm", overwrite=True)
        changes = {"molecules.pressure": "1 atm", "molecules.barostat.error": error}
        changes["dynamics.temperature"] = f"{KELVIN} K"
        found = tc.check(config, changes, thermal=False).summary["liquid"]
        stored.write_text(json.dumps(found), "utf-8")
    found = json.loads(stored.read_text("utf-8"))
    return found["density_g_per_cm3"], found["density_error_g_per_cm3"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--openmm-ps", type=float, default=370, help="the length of OpenMM's run")
    parser.add_argument("--error", type=float, default=0.002, help="the relative error of ours")
    arguments = parser.parse_args()
    OUT.mkdir(parents=True, exist_ok=True)
    ours = torchcav_density(arguments.error)
    print("torchcav: {:.4f} ± {:.4f} g/cm³".format(*ours), flush=True)
    theirs = openmm_density(arguments.openmm_ps)
    print("OpenMM:   {:.4f} ± {:.4f} g/cm³".format(*theirs))
    difference, error = ours[0] / theirs[0] - 1, math.hypot(ours[1], theirs[1]) / theirs[0]
    print(f"They differ by {difference:+.2%} ± {error:.2%}.")
    if not abs(difference) < 0.01:
        raise SystemExit("That is more than 1 %.")
