"""The public functions that import. Each loads its importer, and ASE, on its first call."""

from collections.abc import Mapping
from pathlib import Path

import torch

from torchcav.config.sources import Source


def import_inputs(
    ipi: Source | None,
    lammps: Source,
    output: Source,
    *,
    structure: Source | None = None,
    variables: Mapping[str, object] | None = None,
    overwrite: bool = False,
    count: int | Mapping[str, int] | None = None,
    density: str | None = None,
    socket: bool = False,
) -> list[str]:
    r"""Converts the input files of LAMMPS and i-PI to a config, as `torchcav import` does.

    For the config `NAME.toml`, the force field is written to `NAME.force_field.toml` and the start
    state to `NAME.start.xyz`. The inputs are only read, and never executed.

    Args:
        ipi: the path of i-PI's XML input, or None to import a LAMMPS script alone.
        lammps: the path of the LAMMPS script. The files that it names are sought in its folder.
        output: the path of the config to write, which must end in `.toml`.
        structure: an XYZ file, a PDB file or a checkpoint of i-PI to start from, in place of the
            positions in the LAMMPS data file. It cannot be given together with `ipi`.
        variables: values for the variables of the script, as LAMMPS's `-var` gives them.
        overwrite: whether existing files may be replaced.
        count: the number of molecules in a newly packed box, in place of the input's box. A mixture
            keeps its proportions, unless this is a dict with the number of each species.
        density: the density of a newly packed box, such as "0.87 g/cm^3".
        socket: whether LAMMPS itself is to give the forces, as the client of a socket. A reactive
            or learned pair style implies it. The last note then has the commands, and a script
            without `fix ipi` is rewritten as `NAME.client.lmp`.

    Returns:
        Notes on where the imported run differs from the original one. The config repeats them as
            comments.

    Raises:
        InputError: if an input is malformed, or holds something that torchcav does not support.

    Example:
        ```python
        from pathlib import Path

        Path("argon.data").write_text(
            "Two argon atoms\n\n2 atoms\n1 atom types\n"
            "0 20 xlo xhi\n0 20 ylo yhi\n0 20 zlo zhi\n\n"
            "Atoms\n\n1 1 5.0 5.0 5.0\n2 1 9.0 5.0 5.0\n"
        )
        Path("in.lmp").write_text(
            "units real\nread_data argon.data\nmass 1 39.948\n"
            "pair_style lj/cut 8.0\npair_coeff 1 1 0.238 3.405\n"
        )
        notes = tc.import_inputs(None, "in.lmp", "argon.toml")
        print(notes)
        ```
    """
    from torchcav.importing.importer import import_files
    from torchcav.importing.typed_system import Liquid

    def path(name: Source | None) -> Path | None:
        return None if name is None else Path(name).expanduser()

    given = {name: str(value) for name, value in (variables or {}).items()}
    script, config = Path(lammps).expanduser(), Path(output).expanduser()
    liquid = Liquid(count, density)
    with torch.device("cpu"), torch.inference_mode(False):
        return import_files(
            path(ipi), script, config, path(structure), given, overwrite, liquid, socket
        )


def import_topology(
    program: str,
    topology: Source,
    structure: Source,
    output: Source,
    *,
    cutoff: str | None = None,
    variables: Mapping[str, object] | None = None,
    overwrite: bool = False,
    count: int | Mapping[str, int] | None = None,
    density: str | None = None,
) -> list[str]:
    r"""Converts a system of AMBER, GROMACS or OpenMM to a config, as `torchcav import` does.

    It writes the same three files as `import_inputs`. AMBER and OpenMM need the extra
    `torchcav[openmm]`, and the forces of such an import are compared with OpenMM's.

    Args:
        program: "amber", "gromacs" or "openmm".
        topology: the path of a prmtop file, of a .top file, or of a System or a ForceField in XML.
        structure: the path of an AMBER restart, a GRO file, a PDB file or a State of OpenMM.
        output: the path of the config to write, which must end in `.toml`.
        cutoff: the cutoff of the Lennard-Jones term, such as "1.2 nm". Only a System has its own.
        variables: the names to define in a GROMACS topology, with their values.
        overwrite: whether existing files may be replaced.
        count: the number of molecules in a newly packed box, as in `import_inputs`.
        density: the density of a newly packed box, such as "0.79 g/cm^3".

    Returns:
        Notes on where the imported run differs from the original one. The config repeats them as
            comments.

    Raises:
        InputError: if an input is malformed, or holds something that torchcav does not support.

    Example:
        ```python
        from pathlib import Path

        Path("argon.top").write_text(
            "[ defaults ]\n1 2\n[ atomtypes ]\nAr 18 39.948 0 A 0.3405 0.996\n"
            "[ moleculetype ]\nargon 0\n[ atoms ]\n1 Ar 1 AR Ar\n[ molecules ]\nargon 1\n"
        )
        Path("argon.gro").write_text(
            "One atom\n1\n    1AR      Ar    1   0.000   0.000   0.000\n0 0 0\n"
        )
        files = "argon.top", "argon.gro", "liquid_argon.toml"
        print(tc.import_topology("gromacs", *files, count=64, density="1.4 g/cm^3"))
        ```
    """
    from torchcav.importing.topologies.importer import import_files
    from torchcav.importing.typed_system import Liquid

    given = {name: str(value) for name, value in (variables or {}).items()}
    source, start, config = (Path(name).expanduser() for name in (topology, structure, output))
    liquid = Liquid(count, density)
    with torch.device("cpu"), torch.inference_mode(False):
        return import_files(program, source, start, config, cutoff, given, overwrite, liquid)
