"""Label CO2 monomers with PBE0/def2-SVPD in PySCF: energies, forces, dipoles, Born charges.

Writes `train.xyz`, `test.xyz` and `harmonic.json` beside this file. Positions are in angstrom
and every label is in atomic units. A stopped run continues where it was; delete the files to
compute them again.
"""

import json
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.units import Bohr
from pyscf import dft, gto
from pyscf.hessian import thermo
from scipy.optimize import brentq
from scipy.stats import norm, qmc

HERE = Path(__file__).parent
SYMBOLS = ["C", "O", "O"]
MASSES = [12.0107, 15.9994, 15.9994]  # u, those of the force field
BOND = 2.19  # bohr, near the minimum
SHORTEST, LONGEST, MOST_BENT = 1.8, 2.9, np.radians(45)
STEP = 0.004  # bohr, of the central differences for Born charges


def geometry(first, second, bend):
    """Positions [3, 3] in bohr, from two bond lengths and the deviation from a straight line."""
    sine, cosine = np.sin(bend / 2), np.cos(bend / 2)
    return np.array(
        [[0, 0, 0], [first * sine, 0, first * cosine], [second * sine, 0, -second * cosine]]
    )


def geometries(count, seed):
    """Half as a ring polymer visits them, with room to spare; half over the whole range."""
    for index, (a, b, c) in enumerate(qmc.Halton(3, seed=seed).random(count)):
        if index < count // 2:
            first, second = np.clip(BOND + 0.09 * norm.ppf([a, b]), SHORTEST, LONGEST)
            bend = min(0.13 * np.sqrt(-2 * np.log(1 - c)), MOST_BENT)
        else:
            first, second = SHORTEST + (LONGEST - SHORTEST) * np.array([a, b])
            bend = MOST_BENT * c
        yield geometry(first, second, bend)


def solve(positions, guess=None):
    molecule = gto.M(
        atom=list(zip(SYMBOLS, positions, strict=True)), unit="bohr", basis="def2-svpd", verbose=0
    )
    field = dft.RKS(molecule, xc="pbe0")
    field.conv_tol, field.conv_tol_grad = 1e-10, 1e-6
    field.kernel(guess)
    if not field.converged:
        raise RuntimeError(f"The SCF did not converge at {positions.tolist()} bohr.")
    return field


def forces(field):
    gradient = field.nuc_grad_method()
    gradient.grid_response = True  # so that forces are the exact slope of the energy
    return -gradient.kernel()


def dipole(field):
    return field.dip_moment(unit="AU", verbose=0)


def born_charges(positions, field):
    """[atom, dipole component, displacement]. Carbon's follow from neutrality."""
    guess, charges = field.make_rdm1(), np.zeros((3, 3, 3))
    for atom in (1, 2):
        for axis in range(3):
            step = np.zeros((3, 3))
            step[atom, axis] = STEP
            ahead, behind = (dipole(solve(positions + s * step, guess)) for s in (1, -1))
            charges[atom, :, axis] = (ahead - behind) / (2 * STEP)
    charges[0] = -charges[1] - charges[2]
    return charges


def label(path, count, seed, with_born):
    done = len(ase.io.read(path, ":")) if path.exists() else 0
    for positions in list(geometries(count, seed))[done:]:
        field = solve(positions)
        atoms = Atoms(SYMBOLS, positions * Bohr)
        atoms.info.update(pbe0_energy=field.e_tot, pbe0_dipole=dipole(field))
        atoms.arrays["pbe0_forces"] = forces(field)
        if with_born:
            atoms.arrays["pbe0_born"] = born_charges(positions, field).reshape(3, 9)
        ase.io.write(path, atoms, append=True)


def harmonic(path):
    """The minimum, and the frequencies of PySCF's analytic Hessian there."""
    if path.exists():
        return
    bond = brentq(lambda r: forces(solve(geometry(r, r, 0)))[1, 2], 2.17, 2.21, xtol=1e-6)
    positions = geometry(bond, bond, 0)
    field = solve(positions)
    modes = thermo.harmonic_analysis(field.mol, field.Hessian().kernel(), mass=np.array(MASSES))
    result = {
        "bond_bohr": bond,
        "masses_u": MASSES,
        "frequencies_cm": modes["freq_wavenumber"].real.tolist(),
        "born_charges_e": born_charges(positions, field).round(6).tolist(),
    }
    path.write_text(json.dumps(result) + "\n")


if __name__ == "__main__":
    harmonic(HERE / "harmonic.json")
    label(HERE / "train.xyz", 240, seed=1, with_born=False)
    label(HERE / "test.xyz", 12, seed=2, with_born=True)
