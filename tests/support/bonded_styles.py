"""One term of every bonded style, as an entry of a force-field file and in LAMMPS's commands."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import tomli_w
import torch

from tests.support import lammps_peer
from tests.support.helpers import DOUBLE, load

UNITS = {
    "E": "hartree",
    "L": "bohr",
    "deg": "deg",
    **{f"/{x}": f"hartree/{x}" for x in ("bohr", "bohr^2", "bohr^4", "rad", "rad^2")},
}
SHAPE = [[0, 0, 0], [2, 2, 0], [4.5, 2, 1], [6, 4, 0]]  # bohr


def keys(unit, **values):
    return {key: f"{value} {UNITS[unit]}" for key, value in values.items()}


def cosines(*terms):
    return {"terms": [keys("E", k=k) | {"n": n} | keys("deg", phase=p) for k, n, p in terms]}


def coefficients(*values):
    return {"coefficients": [f"{value} hartree" for value in values]}


class Style(NamedTuple):
    """A term on the first atoms of a molecule of four, in atomic units."""

    table: str
    style: str
    keys: dict
    lammps: str  # the style, and then each line of coefficients after a semicolon

    @property
    def atoms(self):
        return {"bonds": [1, 2], "urey_bradley": [1, 3], "angles": [1, 2, 3]}.get(
            self.table, [1, 2, 3, 4]
        )


def improper(style, chi0, lammps):
    return Style("impropers", style, keys("/rad^2", k2=0.04) | keys("deg", chi0=chi0), lammps)


POLYNOMIAL = [round(1e-3 * math.sin(3 * n + 1), 6) for n in range(13)]
STYLES = {
    "gromos bond": Style(
        "bonds", "gromos", keys("L", r0=2.7) | keys("/bohr^4", k4=0.004), "gromos; 0.004 2.7"
    ),
    "urey-bradley": Style(
        "urey_bradley",
        "harmonic",
        keys("L", r0=4.6) | keys("/bohr^2", k=0.02),
        "charmm; 0 100 0.02 4.6",
    ),
    "cosine angle": Style(
        "angles",
        "cosine_squared",
        keys("deg", theta0=111) | keys("E", k_cos=0.1),
        "cosine/squared; 0.1 111",
    ),
    "opls dihedral": Style(
        "dihedrals",
        "opls",
        keys("E", k1=2e-3, k2=-1e-3, k3=3e-3, k4=5e-4),
        "opls; 2e-3 -1e-3 3e-3 5e-4",
    ),
    "harmonic dihedral": Style(
        "dihedrals", "harmonic", keys("E", k=2e-3) | {"sign": -1, "n": 6}, "harmonic; 2e-3 -1 6"
    ),
    "charmm dihedral": Style(
        "dihedrals", "periodic", cosines((2e-3, 3, 40)), "charmm; 2e-3 3 40 0"
    ),
    "fourier dihedral": Style(
        "dihedrals",
        "periodic",
        cosines((2e-3, 1, 25), (-1e-3, 12, -70), (3e-3, 0, 60), (1e-3, 1, 180)),
        "fourier; 4 2e-3 1 25 -1e-3 12 -70 3e-3 0 60 1e-3 1 180",
    ),
    "polynomial dihedral": Style(
        "dihedrals",
        "polynomial",
        coefficients(*POLYNOMIAL),
        "nharmonic; 13 " + " ".join(map(str, POLYNOMIAL)),
    ),
    "ryckaert-bellemans": Style(
        "dihedrals",
        "ryckaert_bellemans",
        coefficients(3e-3, 4e-3, -5e-3, -1e-3, 9e-3, -8e-3),
        "nharmonic; 6 3e-3 -4e-3 -5e-3 1e-3 9e-3 8e-3",
    ),
    "class2 dihedral": Style(
        "dihedrals",
        "class2",
        {
            **keys("E", k1=2e-3, k2=-1e-3, k3=3e-3),
            **keys("deg", phi1=20, phi2=180, phi3=-65),
            "middle_bond_torsion": keys("/bohr", a1=0.01, a2=-0.004, a3=0.002) | keys("L", r2=2.8),
            "end_bond_torsion": keys("/bohr", b1=1e-3, b2=2e-3, b3=-3e-3, c1=4e-3, c2=5e-3, c3=6e-3)
            | keys("L", r1=2.5, r3=2.9),
            "angle_torsion": keys("/rad", d1=3e-3, d2=-2e-3, d3=1e-3, e1=-6e-3, e2=5e-3, e3=4e-3)
            | keys("deg", theta1=108, theta2=117),
            "angle_angle_torsion": keys("/rad^2", m=-0.02) | keys("deg", theta1=105, theta2=121),
            "bond_bond_13": keys("/bohr^2", m=0.007) | keys("L", r1=2.4, r3=3.0),
        },
        "class2; 2e-3 20 -1e-3 180 3e-3 -65; mbt 0.01 -0.004 0.002 2.8;"
        "ebt 1e-3 2e-3 -3e-3 4e-3 5e-3 6e-3 2.5 2.9; at 3e-3 -2e-3 1e-3 -6e-3 5e-3 4e-3 108 117;"
        "aat -0.02 105 121; bb13 0.007 2.4 3.0",
    ),
    "planar improper": improper("harmonic", 0, "harmonic; 0.04 0"),
    "trans improper": improper("harmonic", 180, "harmonic; 0.04 180"),
    "chiral improper": improper("harmonic", -35.26, ""),
    "unsigned improper": improper("harmonic_unsigned", 35.26, "harmonic; 0.04 35.26"),
    "unsigned planar improper": improper("harmonic_unsigned", 0, "harmonic; 0.04 0"),
    "unsigned trans improper": improper("harmonic_unsigned", 180, "harmonic; 0.04 180"),
    "cvff improper": Style(
        "impropers", "cvff", keys("E", k=4e-3) | {"sign": -1, "n": 2}, "cvff; 4e-3 -1 2"
    ),
    "periodic improper": Style("impropers", "periodic", cosines((4e-3, 3, 180)), "cvff; 4e-3 -1 3"),
    "class2 improper": Style(
        "impropers",
        "class2",
        keys("/rad^2", k2=0.04)
        | keys("deg", chi0=12)
        | {
            "angle_angle": keys("/rad^2", m1=0.003, m2=-0.005, m3=0.008)
            | keys("deg", theta1=105, theta2=112, theta3=124)
        },
        "class2; 0.04 12; aa 0.003 -0.005 0.008 105 112 124",
    ),
}


def content(*styles):
    """A force field whose molecules of four atoms have these terms, and no other energy."""
    idle = {"name": "idle", "style": "harmonic"} | keys("L", r0=2.8) | keys("/bohr^2", k2=0)
    species = {
        "atoms": ["A", "B", "C", "D"],
        "bonds": [[n, n + 1, "idle"] for n in (1, 2, 3)],
        "geometry": {"unit": "bohr", "positions": SHAPE},
    }
    kind = {"element": "C", "mass": "12 u", "charge": "0 e", "lennard_jones": False}
    file = {"format": 1, "cutoff": "9 bohr", "types": dict.fromkeys("ABCD", kind), "pairs": []}
    file |= {"species": {"four": species}, "bonds": [idle]}
    for number, style in enumerate(styles):
        species.setdefault(style.table, []).append([*style.atoms, str(number)])
        entry = {"name": str(number), "style": style.style, **style.keys}
        file.setdefault(style.table, []).append(entry)
    return file


def loaded(file, folder, count, *overrides, backend="auto"):
    """A simulation of `count` molecules of the force field with this content."""
    (path := folder / "bonded.toml").write_text(tomli_w.dumps(file), "utf-8")
    box = {"molecules.model": str(path), "molecules.count": count, "molecules.cell": "40 bohr"}
    return load(box, DOUBLE, *overrides, preset="cavity0", backend=backend)


def chains(*angles):
    """Molecules `[atom, 3]` from the two bond angles and the dihedral angle of each, in degrees.

    The axis runs from the second atom to the third along z. Seen along it, x turns clockwise to y.
    """
    alpha, beta, phi = torch.tensor(angles, dtype=torch.float64).deg2rad().T
    zero = torch.zeros_like(phi)
    first = 2.6 * torch.stack((alpha.sin(), zero, alpha.cos()), 1)
    axis = torch.stack((zero, zero, zero + 2.9), 1)
    last = 2.7 * torch.stack((beta.sin() * phi.cos(), beta.sin() * phi.sin(), -beta.cos()), 1)
    places = torch.arange(len(phi))[:, None, None] * torch.tensor([0.25, 0.5, 0.125])  # all exact
    return (torch.stack((first, 0 * axis, axis, axis + last), 1) + places).flatten(0, 1)


def displaced(count):
    """Molecules `[atom, 3]` whose dihedral angles go once round the circle."""
    turn = [(100 + n % 5 * 7, 125 - n % 3 * 11, 360 * (n + 0.5) / count) for n in range(count)]
    random = torch.Generator().manual_seed(count)
    return chains(*turn) + 0.1 * torch.randn(4 * count, 3, generator=random, dtype=torch.float64)


def in_lammps(style, positions):
    """The energy and the forces of this term in each molecule."""
    kind = "angle" if style.table == "urey_bradley" else style.table.removesuffix("s")
    size, (name, *lines) = {"bond": 2, "angle": 3}.get(kind, 4), style.lammps.split(";")
    commands = [
        "units electron\natom_style molecular\nboundary f f f\natom_modify map yes",
        "region box block -20 20 -20 20 -20 20",
        f"create_box 1 box {kind}/types 1 extra/{kind}/per/atom 1 extra/special/per/atom 4",
        "mass 1 12\npair_style zero 30\npair_coeff * *\nspecial_bonds charmm",
        f"{kind}_style {name}",
        *(f"{kind}_coeff 1 {line}" for line in lines),
        *("create_atoms 1 single {!r} {!r} {!r}".format(*x) for x in positions.tolist()),
    ]
    for first in range(1, len(positions), 4):
        atoms = " ".join(map(str, range(first, first + size)))
        commands.append(f"create_bonds single/{kind} 1 {atoms}")
    with contextlib.closing(lammps_peer.start()) as lammps:
        lammps.commands_string("\n".join(commands))
        forces = np.array(lammps_peer.forces_of(lammps))
        return lammps.get_thermo("pe"), torch.from_numpy(forces)
