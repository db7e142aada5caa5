"""Makes the AMBER files in this folder, with GAFF2 types and AM1-BCC charges.

It needs AmberTools on the PATH (version 26 made the present files), and ASE for the first
geometries. The tests only read the results.

    python tests/importing/amber/make.py SCRATCH_FOLDER
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import ase.build

HERE = Path(__file__).resolve().parent
# By residue name: the molecule in ASE's collection, the atoms to remove, and the net charge.
MOLECULES = {
    "ACT": ("CH3COCH3", [], 0),
    "PYR": ("C5H5N", [], 0),
    "ACN": ("CH3CN", [], 0),
    "MOH": ("CH3OH", [], 0),
    "OAC": ("CH3COOH", [3], -1),
}
# The edge of the box in Å, and its residues in order. Without an edge, there is no box.
SYSTEMS = {
    "acetone": (None, [("ACT", 1)]),
    "acetone_64": (19.9, [("ACT", 64)]),
    "pyridine": (10.9, [("PYR", 8)]),
    "acetonitrile_methanol": (10.5, [("ACN", 3), ("MOH", 6), ("ACN", 3)]),
    "sodium_acetate": (10.2, [("OAC", 2), ("Na+", 2), ("WAT", 20)]),
}
WATER = ase.Atoms("OHH", [(0, 0, 0), (0.9572, 0, 0), (-0.23999, 0.92663, 0)])
NAMES = {"WAT": ["O", "H1", "H2"], "Na+": ["Na+"]}


def run(command, **options):
    done = subprocess.run(command.split(), text=True, capture_output=True, **options)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout[-2000:]}{done.stderr}")


def write_pdb(path, residue, atoms, names):
    lines = [
        f"HETATM{n:5d} {name:<4} {residue:>3}     1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00"
        f"{symbol:>12}\n"
        for n, (name, symbol, (x, y, z)) in enumerate(
            zip(names, atoms.symbols, atoms.positions, strict=True), 1
        )
    ]
    Path(path).write_text("".join(lines) + "END\n", "utf-8")


def parametrize(residue):
    name, removed, charge = MOLECULES[residue]
    atoms = ase.build.molecule(name)
    del atoms[removed]
    names = [f"{symbol}{n}" for n, symbol in enumerate(atoms.symbols, 1)]
    write_pdb(f"{residue}.pdb", residue, atoms, names)
    run(
        f"antechamber -i {residue}.pdb -fi pdb -o {residue}.mol2 -fo mol2 -at gaff2 -c bcc "
        f"-nc {charge} -rn {residue} -pf y"
    )
    run(f"parmchk2 -i {residue}.mol2 -f mol2 -o {residue}.frcmod -s gaff2")


def pack(edge, residues):
    """Writes box.pdb. The margin keeps the molecules away from each other's periodic images."""
    script = "tolerance 1.9\nseed 1\nfiletype pdb\nnloop 60\noutput box.pdb\nadd_amber_ter\n"
    for residue, count in residues:
        script += f"structure {residue}.pdb\nnumber {count}\nresnumbers 2\n"
        script += f"inside cube 1 1 1 {(edge or 12) - 2}\nend structure\n"
    Path("packmol.in").write_text(script, "utf-8")
    with Path("packmol.in").open() as file:  # Packmol rewinds its input, so a pipe will not do.
        run("packmol", stdin=file)


def build(name, edge, residues):
    pack(edge, residues)
    script = ["source leaprc.gaff2", "source leaprc.water.tip4pew"]
    for residue in {residue for residue, _ in residues} & set(MOLECULES):
        script += [f"{residue} = loadmol2 {residue}.mol2", f"loadamberparams {residue}.frcmod"]
    script += ["liquid = loadpdb box.pdb"]
    script += [f"set liquid box {{ {edge} {edge} {edge} }}"] * bool(edge)
    script += [f"saveamberparm liquid {name}.prmtop {name}.inpcrd", "quit"]
    Path("leap.in").write_text("\n".join(script) + "\n", "utf-8")
    run("tleap -f leap.in")


def flexible_water():
    """Writes one molecule of SPC/Fw, as the manual says to build it."""
    script = ["source leaprc.water.tip3p", "loadamberparams frcmod.spcfw", "WAT = SPF"]
    script += [
        "set default FlexibleWater on",
        "saveamberparm WAT spcfw.prmtop spcfw.inpcrd",
        "quit",
    ]
    Path("leap.in").write_text("\n".join(script) + "\n", "utf-8")
    run("tleap -f leap.in")


def edit(name, commands):
    run(f"parmed -n -O -p {name}.prmtop -c {name}.inpcrd", input="\n".join([*commands, "quit\n"]))


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    for residue in MOLECULES:
        if not Path(f"{residue}.frcmod").exists():
            parametrize(residue)
    write_pdb("WAT.pdb", "WAT", WATER, NAMES["WAT"])
    write_pdb("Na+.pdb", "Na+", ase.Atoms("Na"), NAMES["Na+"])
    for name, system in SYSTEMS.items():
        build(name, *system)
    flexible_water()
    # Heavy hydrogens, and a pair of types that does not follow the mixing rule (NBFIX).
    changes = ["HMassRepartition", "changeLJPair @%n1 @%oh 3.3 0.25"]
    edit("acetonitrile_methanol", [*changes, "outparm acetonitrile_methanol_edited.prmtop"])
    for path in Path().iterdir():
        if path.suffix in (".prmtop", ".inpcrd"):
            shutil.copy(path, HERE)
