"""Times a step of 64 OPLS-AA benzenes in the cavity against LAMMPS, as `large_box.py` does.

The force field has dihedrals, impropers and scaled 1-4 pairs, and a cutoff of 12 Å.
"""

import argparse

import lammps_benzene
import large_box

MOLECULES, EDGE = 64, 40.0  # bohr, which gives 0.875 g/cm³
STEPS, TARGET = 2000, 2.0
# The first value of each is the start of the search. Only the Coulomb term's cutoff is varied.
CHOICES = large_box.CHOICES | {
    "kspace": ("pppm", "ewald"),
    "cutoff": (16.0, 9.0, 11.0, 13.0, 19.0, lammps_benzene.CUTOFF),
    "accuracy": (5e-5, 7e-5, 1e-4, 2e-4),
    "skin": (2.0, 1.0, 3.0, 4.0),
    "every": (2, 5, 10),
}


def main():
    arguments = large_box.start(argparse.ArgumentParser(description=__doc__))
    changes = {
        "molecules.model": lammps_benzene.MODEL,
        "molecules.count": MOLECULES,
        "molecules.cell": f"{EDGE} bohr",
    }
    box = large_box.Box("benzene", changes, [EDGE] * 3, STEPS, CHOICES, TARGET)
    raise SystemExit(0 if large_box.compare(box, arguments.cores, arguments.turns) else 1)


if __name__ == "__main__":
    main()
