"""Makes a structure for each topology in this folder, and stores what GROMACS computes for it.

It needs `gmx` on the PATH (2026.3 in mixed precision made the present files). The tests only read
the results.

    python tests/importing/gromacs/make.py SCRATCH_FOLDER
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import ase.build
import numpy as np
from scipy.spatial.transform import Rotation

HERE = Path(__file__).resolve().parent
EDGE, GRID = 1.5, 3  # in nm, and the number of molecules along it
# Each block of molecules: the name in ASE's collection, the atoms to take, and their number.
# A virtual site takes the place of an atom, since GROMACS builds it anew.
ALDEHYDE = "CH3CHO", range(7)
SYSTEMS = {
    "opls": [(*ALDEHYDE, 4), ("H2O", [0, 1, 2, 0], 12), (*ALDEHYDE, 2)],
    "gromos": [("trans-butane", range(4), 8), ("CH3COCH3", range(4), 8)],
    "charmm": [("CH3COOH", [0, 1, 2, 4, 5, 6, 7], 6), ("Na", [0], 6)],
    "rare": [("CH3CH2OH", range(9), 8), ("H2O", [1, 0, 2, 0], 4)],
}
SETTINGS = """
define = -DFLEXIBLE
nsteps = 0
dt = 0.0001
nstfout = 1
verlet-buffer-tolerance = -1
rlist = 0.7
rvdw = 0.7
vdw-modifier = none
coulombtype = PME
coulomb-modifier = none
rcoulomb = 0.7
ewald-rtol = 1e-6
fourierspacing = 0.03
pme-order = 6
"""


def gmx(command, text=None):
    done = subprocess.run(["gmx", *command], input=text, text=True, capture_output=True)
    if done.returncode:
        sys.exit(done.stderr[-3000:])
    return done.stdout


def write_structure(path, blocks):
    """Puts turned and distorted molecules on a grid. Some of them cross the box's faces."""
    random, molecules = np.random.default_rng(1), []
    places = iter(EDGE / GRID * np.array(list(np.ndindex(GRID, GRID, GRID))))
    for name, atoms, count in blocks:
        shape = ase.build.molecule(name).positions[list(atoms)] / 10
        for _ in range(count):
            turned = Rotation.random(random_state=random).apply(shape - shape.mean(0))
            molecules.append(next(places) + turned + random.normal(0, 0.004, shape.shape))
    lines = [
        f"    1MOL      X{n:5d}{x:8.3f}{y:8.3f}{z:8.3f}"
        for n, (x, y, z) in enumerate(np.concatenate(molecules) % EDGE, 1)
    ]
    text = [path.stem, f"{len(lines):5d}", *lines, f"{EDGE:10.5f}" * 3]
    path.write_text("\n".join(text) + "\n", "utf-8")


def compute(name):
    """Returns the energy in kJ/mol and the forces in kJ/mol/nm."""
    files = ["-c", HERE / f"{name}.gro", "-p", HERE / f"{name}.top", "-o", name]
    gmx(["grompp", "-f", "settings.mdp", *files, "-maxwarn", "2"])
    gmx(["mdrun", "-deffnm", name, "-nt", "1"])
    gmx(["energy", "-f", name, "-o", name], "Potential\n")
    rows = re.findall(r" f\[.*=\{(.*)\}", gmx(["dump", "-f", f"{name}.trr"]))
    energy = float(Path(f"{name}.xvg").read_text("utf-8").split()[-1])
    return {"energy": energy, "forces": [[float(x) for x in row.split(",")] for row in rows]}


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    Path("settings.mdp").write_text(SETTINGS, "utf-8")
    for name, blocks in SYSTEMS.items():
        write_structure(HERE / f"{name}.gro", blocks)
    results = {name: compute(name) for name in SYSTEMS}
    (HERE / "computed.json").write_text(json.dumps(results) + "\n", "utf-8")
