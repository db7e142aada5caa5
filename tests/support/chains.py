"""A liquid of polar six-atom chains, whose force field can use every Lennard-Jones option.

All numbers are in atomic units.
"""

import itertools

import numpy as np
import tomli_w
from scipy.spatial.transform import Rotation

ATOMS = "ABCBAC"
CHARGES = {"A": 0.3, "B": -0.4, "C": 0.1}
CONSTANTS = {"A": (3e-4, 5.8), "B": (1e-4, 4.6), "C": (5e-4, 5.2)}  # ε and σ
CONSTANTS_14 = {"A": (1e-4, 5.3), "C": (7e-4, 4.4)}
SHAPE = np.array([[0, 0, 0], [2, 2, 0], [4, 0, 1], [6, 2, 0], [8, 0, 0], [9, 1, 2.5]])
CUTOFF, SWITCH_FROM = 14.0, 9.0


def well(epsilon, sigma, suffix=""):
    return {f"epsilon{suffix}": f"{epsilon} hartree", f"sigma{suffix}": f"{sigma} bohr"}


def switched(style):
    return {"switch": style, "switch_from": f"{SWITCH_FROM} bohr"} if style else {}


def force_field(shares=(0.5, 0.8), one_four=False, exceptions=(), pairs=(), **settings):
    """The content of a force-field file. `settings` go into its [lennard_jones] table."""
    types = {
        name: {"element": "C", "mass": "12 u", "charge": f"{CHARGES[name]} e"} | well(*constants)
        for name, constants in CONSTANTS.items()
    }
    for name in CONSTANTS_14 if one_four else ():
        types[name] |= well(*CONSTANTS_14[name], "_14")
    chain = {
        "atoms": list(ATOMS),
        "bonds": [[n, n + 1, "any"] for n in range(1, len(ATOMS))],
        "geometry": {"unit": "bohr", "positions": SHAPE.tolist()},
        "exceptions": list(exceptions),
    }
    bond = {"name": "any", "style": "harmonic", "r0": "2.9 bohr", "k2": "0.1 hartree/bohr^2"}
    return {
        "format": 1,
        "cutoff": f"{CUTOFF} bohr",
        "lennard_jones": {"mixing": "arithmetic"} | settings,
        "within_molecules": {"lennard_jones": [0, 0, shares[0]], "coulomb": [0, 0, shares[1]]},
        "types": types,
        "species": {"chain": chain},
        "bonds": [bond],
        "pairs": list(pairs),
    }


def with_everything(switch, style="12-6"):
    """A force field with a mixing rule, an entry, 1-4 constants, exceptions and this switch."""
    entry = {"types": ["B", "A"], "style": style} | well(2e-4, 5.0) | well(4e-4, 4.5, "_14")
    exceptions = [
        {"atoms": [1, 6], "lennard_jones": 1.5, "coulomb": 0.0} | well(6e-4, 6.5),
        {"atoms": [3, 1], "lennard_jones": 0.02, "coulomb": 0.3},
    ]
    return force_field(one_four=True, exceptions=exceptions, pairs=[entry], **switched(switch))


def box(folder, content, counts=(2, 3, 3), spacing=(15.0, 10.0, 10.0)):
    """Writes the file. Returns the overrides of a config, and displaced positions `[atom, 3]`."""
    (path := folder / "chains.toml").write_text(tomli_w.dumps(content), "utf-8")
    random = np.random.default_rng(0)
    places = np.array(list(itertools.product(*map(range, counts)))) * spacing
    turns = Rotation.from_euler("zyx", random.normal(size=(len(places), 3)) * (0.15, 0.15, 2))
    shapes = (SHAPE - SHAPE.mean(0)) @ turns.as_matrix().transpose(0, 2, 1)
    positions = (places[:, None] + shapes).reshape(-1, 3)
    overrides = {
        "molecules.model": path,
        "molecules.count": len(places),
        "molecules.cell": [f"{n * edge} bohr" for n, edge in zip(counts, spacing, strict=True)],
        "cavity": None,
    }
    return overrides, positions + random.normal(scale=0.15, size=positions.shape)
