"""Has OpenMM make a `System` of an AMBER topology, a serialized System or a ForceField file."""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import openmm
from openmm import app

from torchcav.errors import InputError, errors_at
from torchcav.formats.files import read_text
from torchcav.formats.text import Place, numbered_lines
from torchcav.formats.xml_tree import Node, read_xml
from torchcav.importing.refusals import UntranslatableError
from torchcav.importing.topologies.entries import Entries
from torchcav.importing.topologies.openmm_system import cell_of, read_system, refuse_force
from torchcav.importing.topologies.particles import PairEnergy, Particles, pair_of
from torchcav.importing.topologies.structures import Coordinates
from torchcav.units import energy_per

_OWN_FORCE_FIELDS = Path(app.__file__).resolve().parent / "data"
_CODE = "PythonForce", "TorchForce"  # Reading one of these would run what it holds.
_STIFFEN = {
    "AMBER": "Give it one in a frcmod file, from a flexible model of the molecule.",
    "System": "OpenMM leaves out the constants of what it constrains, so create the System again "
    "with constraints=None and rigidWater=False.",
    "ForceField": "Give it one in the force field, from a flexible model of the molecule.",
}


@contextmanager
def openmm_errors(what: str) -> Iterator[None]:
    """Turns a failure of OpenMM into an `InputError`. It raises plain exceptions of any class."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"OpenMM cannot {what}: {cause[:600]}") from None


def _particles(path: Path, form: str, system: Any, topology: Any = None) -> Particles:
    program, units = ("AMBER", ("angstrom", "kcal/mol")) if form == "AMBER" else ("OpenMM", ())
    cutoff = 0.9 if form == "AMBER" else 1.0
    particles = Particles(
        path, program, Entries(*units), lambda *_: PairEnergy(), _STIFFEN[form], cutoff
    )
    if topology:
        particles.labels = [x.element.symbol if x.element else "" for x in topology.atoms()]
    with openmm_errors("evaluate it"):
        read_system(system, particles)
    if topology:  # The System was made without a cell, so its ranges and its cell mean nothing.
        vectors = topology.getPeriodicBoxVectors()
        particles.periodic, particles.cell = True, None if vectors is None else cell_of(vectors)
    else:
        particles.cell = cell_of(system.getDefaultPeriodicBoxVectors())
    return particles


def read_amber(path: Path) -> tuple[Particles, Any]:
    """Reads a prmtop file. Also returns its `System`, with no constraints."""
    lines = [(place, line.rstrip()) for place, line in numbered_lines(path) if line.strip()]
    _check_amber(path, lines)
    with errors_at(str(path)), tempfile.TemporaryDirectory() as folder:
        # OpenMM opens the file by its name, in the system's own encoding.
        copy = Path(folder, "copy.prmtop")
        copy.write_text("".join(f"{line}\n" for _, line in lines), "ascii", "replace")
        with openmm_errors("read it as an AMBER topology"):
            file = app.AmberPrmtopFile(str(copy))
            system = file.createSystem(constraints=None, rigidWater=False)
        particles = _particles(path, "AMBER", system, file.topology)
    waters = (x for x in file.topology.residues() if x.name == "HOH")
    bonds = {pair_of(*x.atoms) for x in particles.terms if x.constant("k2", energy_per("bohr^2"))}
    for atoms in ([atom.index for atom in water.atoms()][:3] for water in waters):
        if len(atoms) == 3 and (atoms[1], atoms[2]) in bonds:  # AMBER's sign of a rigid water
            particles.constraints |= {(atoms[0], n): "SETTLE" for n in atoms[1:]}
    return particles, system


def _check_amber(path: Path, lines: list[tuple[Place, str]]) -> None:
    """Refuses what OpenMM would pass over: polarizable atoms, and columns that have slipped."""
    flags: dict[str, list[float]] = {}
    name, width = "", 0
    for place, line in lines:
        if line.startswith("%FLAG"):
            name, width = line[5:].strip(), 0
            flags[name] = []
        elif line.startswith("%FORMAT"):
            width = int(found[1]) if (found := re.search(r"\(\d*\(?[IEFief](\d+)", line)) else 0
        elif width and not line.startswith("%"):
            if len(line) % width or "\t" in line:
                place.fail(f"the numbers of {name} must stand in columns of {width} characters")
            flags[name] += [place.number(line[n : n + width]) for n in range(0, len(line), width)]
    if "POINTERS" not in flags:
        raise InputError(f"{path} is not an AMBER topology, since it has no %FLAG POINTERS")
    if any(flags.get("IPOL", ())) or any(re.match("AMOEBA|POL_GAUSS", name) for name in flags):
        raise UntranslatableError(
            f"{path} has polarizable atoms, but charges are fixed here. Use a force field with "
            "fixed charges, such as GAFF2."
        )
    if any(flags.get("HBOND_ACOEF", ())) or any(flags.get("HBOND_BCOEF", ())):
        raise UntranslatableError(
            f"{path} has 10-12 terms for hydrogen bonds, but pairs here are 12-6 terms. Use a "
            "force field that has only those, such as GAFF2."
        )


def read_openmm(path: Path, frame: Coordinates) -> tuple[Particles, Any]:
    """Reads a serialized System, or a ForceField for the molecules of a PDB file."""
    root = read_xml(path)
    if root.tag == "forcefield":
        return _from_force_field(path, frame)
    if root.tag != "system":
        root.place.fail(f"expected a <System> or a <ForceField> of OpenMM, got a <{root.tag}>")
    with errors_at(str(path)):
        for node in _descendants(root):
            if (name := node.attributes.get("type", "")) in _CODE:
                refuse_force(name)
        with openmm_errors("read it as a System"):
            system = openmm.XmlSerializer.deserialize(_xml_text(path))
        return _particles(path, "System", system), system


def _descendants(node: Node) -> Iterator[Node]:
    yield node
    for child in node.children:
        yield from _descendants(child)


def _xml_text(path: Path) -> str:
    """Returns the text without its declaration, whose encoding no longer holds."""
    return re.sub(r"^<\?xml.*?\?>", "", read_text(path).lstrip())


def _check_no_code(path: Path, seen: set[Path]) -> None:
    """Refuses Python code in a force field or in what it includes, except in OpenMM's own."""
    if (path := path.resolve()) in seen or path.is_relative_to(_OWN_FORCE_FIELDS):
        return
    seen.add(path)
    for node in _descendants(read_xml(path)):
        flag = node.attributes.get("usedispersioncorrection", "True")
        if node.tag.endswith("script") or flag not in ("True", "False", "1", "0"):
            node.place.fail(
                "this is Python code, which an import never runs. Create the System yourself, and "
                "import what XmlSerializer.serialize makes of it."
            )
        if node.tag == "include":
            name = node.attributes.get("file", "")
            folders = path.parent, Path(), _OWN_FORCE_FIELDS  # in the order that OpenMM tries
            folder = next((x for x in folders if (x / name).is_file()), path.parent)
            _check_no_code(node.place.file(name, folder), seen)


def _from_force_field(path: Path, frame: Coordinates) -> tuple[Particles, Any]:
    if frame.path.suffix.casefold() != ".pdb":
        raise InputError(
            f"{path} is a force field, which needs the residues and bonds of a PDB file as its "
            "--structure"
        )
    _check_no_code(path, set())
    with errors_at(str(path)):
        with openmm_errors("read it as a force field"):
            force_field = app.ForceField(str(path))
        with openmm_errors(f"apply it to {frame.path}"):
            file = app.PDBFile(io.StringIO(read_text(frame.path)))
            if file.topology.getNumAtoms() != len(frame.positions):
                raise InputError(f"each atom of a residue in {frame.path} needs its own name")
            model = app.Modeller(file.topology, file.positions)
            if force_field.getUnmatchedResidues(model.topology):
                model.addExtraParticles(force_field)
            # These are the constraints that createSystem makes unless it is told otherwise.
            rigid = force_field.createSystem(model.topology)
            system = force_field.createSystem(model.topology, rigidWater=False)
        particles = _particles(path, "ForceField", system, model.topology)
    for n in range(rigid.getNumConstraints()):
        particles.constraints.setdefault(pair_of(*rigid.getConstraintParameters(n)[:2]), "OpenMM")
    particles.cell = None  # The structure has it.
    return particles, system
