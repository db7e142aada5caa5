"""Labels liquid water with the Born charges of density functional theory, computed by CP2K.

It writes `cells-train.xyz` and `cells-validation.xyz` beside this file, with positions in angstrom
and the tensors ∂μ_a/∂r_b in e. A stopped run continues where it was. The environment variable CP2K
names the program, which is `cp2k` by default.

A Born charge is also the derivative of a force by an electric field, so four calculations give
those of all atoms. The field acts on the periodic cell through the Berry phase.
"""

import os
import re
import shlex
import subprocess
import tempfile
from pathlib import Path

import ase.io
import numpy as np
import torch
from ase import Atoms

import torchcav as tc

HERE = Path(__file__).parent
BEADS = 16
FIELD = 3e-3  # in atomic units
INPUT = """
&GLOBAL
  PROJECT water
  RUN_TYPE ENERGY_FORCE
  PRINT_LEVEL LOW
&END
&FORCE_EVAL
  &DFT
    BASIS_SET_FILE_NAME GTH_BASIS_SETS
    POTENTIAL_FILE_NAME GTH_POTENTIALS
    WFN_RESTART_FILE_NAME ground.wfn
    &MGRID
      CUTOFF 280
      REL_CUTOFF 30
    &END
    &QS
      EPS_DEFAULT 1e-8
    &END
    &SCF
      SCF_GUESS {guess}
      EPS_SCF 4e-6
      MAX_SCF {steps}
      &OUTER_SCF
        EPS_SCF 4e-6
        MAX_SCF 8
      &END
      &OT
        MINIMIZER DIIS
        PRECONDITIONER FULL_SINGLE_INVERSE
        STEPSIZE 0.12
      &END
    &END
    &XC
      &XC_FUNCTIONAL
        &PBE
          PARAMETRIZATION revPBE
        &END
      &END
    &END
    {field}
  &END
  &SUBSYS
    &CELL
      ABC {edges}
    &END
    &COORD
{atoms}
    &END
    &KIND H
      BASIS_SET TZVP-GTH
      POTENTIAL GTH-PBE-q1
    &END
    &KIND O
      BASIS_SET TZVP-GTH
      POTENTIAL GTH-PBE-q6
    &END
  &END
  &PRINT
    &FORCES
      FILENAME =forces.txt
    &END
  &END
&END
"""


def structure(seed: int, count: int, density: float, rare: bool) -> Atoms:
    """Returns a cell from ring polymers of q-TIP4P/F water at 300 K, at a density in g/cm³.

    Each molecule lies 0.3 to 1.7 times as far from its centroid as one of its beads, so that one
    cell has the shapes of both classical and quantum molecules. With `rare`, it lies 0.5 to 1.3
    times as far as its farthest bead, which gives the extremes that a long run meets.
    """
    liquid = {"cavity": None, "seed": seed, "molecules.count": count}
    liquid |= {"molecules.density": f"{density} g/cm^3", "dynamics.slow_every": 2}
    classical = tc.load("water", liquid)
    state = classical.rollout(classical.initial_state(1), 12_000, thermostat=True)[0]
    (atoms,) = classical.to_atoms(state)
    quantum = tc.load("water", liquid | {"dynamics.beads": BEADS})
    state = quantum.rollout(quantum.from_atoms(atoms), 600, thermostat=True)[0]
    beads = state.positions[0, :, 0].unflatten(1, (count, 3))
    farthest = (beads - beads.mean(0)).square().sum((2, 3)).argmax(0)
    chosen, limits = (beads[farthest, range(count)], (0.5, 1.3)) if rare else (beads[0], (0.3, 1.7))
    factors = torch.as_tensor(np.random.default_rng(seed).uniform(*limits, (count, 1, 1)))
    positions = torch.lerp(beads.mean(0), chosen, factors).flatten(0, 1) / tc.units.ANGSTROM
    return Atoms(atoms.symbols, positions.numpy(), cell=atoms.cell, pbc=True)


def forces(atoms: Atoms, folder: Path, axis: int | None) -> np.ndarray:
    """Returns the forces `[atom, 3]` in atomic units, with no field or with one along an axis."""
    field = ""
    if axis is not None:
        direction = " ".join(map(str, np.eye(3)[axis]))
        field = f"&PERIODIC_EFIELD\nINTENSITY {FIELD}\nPOLARISATION {direction}\n&END"
    text = INPUT.format(
        guess="ATOMIC" if axis is None else "RESTART",
        steps=8 if axis is None else 30,  # after which the preconditioner is made anew
        field=field,
        edges=" ".join(map(str, atoms.cell.lengths())),
        atoms="\n".join(f"{x.symbol} {x.x} {x.y} {x.z}" for x in atoms),
    )
    (folder / "water.inp").write_text(text, "utf-8")
    log = folder / f"field-{axis}.log"
    program = shlex.split(os.environ.get("CP2K", "cp2k"))
    subprocess.run([*program, "-i", "water.inp", "-o", log.name], cwd=folder, check=True)
    if "SCF run converged" not in log.read_text("utf-8"):
        raise RuntimeError(f"The SCF did not converge:\n{log.read_text('utf-8')[-3000:]}")
    if axis is None:
        (folder / "water-RESTART.wfn").replace(folder / "ground.wfn")
    table = folder / "forces.txt"
    rows = re.findall(r"(?m)^\s*\d+\s+\d+\s+[OH]\s+(.*)$", table.read_text("utf-8"))
    table.unlink()
    return np.loadtxt(rows).reshape(len(atoms), 3)


def born_charges(atoms: Atoms) -> np.ndarray:
    """Returns ∂μ_a/∂r_b in e, `[atom, a, b]`."""
    with tempfile.TemporaryDirectory() as name:
        without, *others = (forces(atoms, Path(name), axis) for axis in (None, 0, 1, 2))
    charges = np.stack([(each - without) / FIELD for each in others], 1)
    if np.abs(charges.mean(0)).max() > 0.01:
        raise RuntimeError(f"The Born charges do not add up to zero: {charges.mean(0)} e.")
    # The sign of the field differs between releases of CP2K, but hydrogen is always positive.
    return charges * np.sign(charges[atoms.numbers == 1].mean(0).trace())


def label(path: Path, cells: list[tuple[int, int, float, bool]]) -> None:
    done = len(ase.io.read(path, ":")) if path.exists() else 0
    for cell in cells[done:]:
        atoms = structure(*cell)
        atoms.arrays["revpbe_born"] = born_charges(atoms).reshape(-1, 9).round(5)
        ase.io.write(path, atoms, append=True)


if __name__ == "__main__":
    extremes = [(5, 32, 0.92, True), (9, 32, 1.1, True)]
    label(HERE / "cells-train.xyz", [(1, 128, 0.997, False), *extremes])
    label(HERE / "cells-validation.xyz", [(4, 32, 0.997, False)])
