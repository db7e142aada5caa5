"""`torchcav.import_inputs`. ASE loads on the first call."""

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
) -> list[str]:
    """Writes the config `output`, with a force field and a start state beside it.

    Args:
        ipi: the XML input, or None for a LAMMPS script alone.
        structure: without `ipi`, one of i-PI's structures to start from, in place of the data file.
        variables: of the script, as LAMMPS's -var gives them.

    Returns:
        Notes on what differs from the original run. The config has them as comments.
    """
    from torchcav.importing.importer import import_files

    def path(name: Source | None) -> Path | None:
        return None if name is None else Path(name).expanduser()

    given = {name: str(value) for name, value in (variables or {}).items()}
    script, config = Path(lammps).expanduser(), Path(output).expanduser()
    with torch.device("cpu"), torch.inference_mode(False):
        return import_files(path(ipi), script, config, path(structure), given, overwrite)
