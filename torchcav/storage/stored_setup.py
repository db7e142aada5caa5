"""Reads the config, the models and the drives that a stored run was made from."""

import json
import tomllib
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchcav.config.models import Models
from torchcav.config.resonator_file import parse_arrays
from torchcav.config.schema import validate
from torchcav.config.setup import FoundCell, Setup
from torchcav.config.simulation import Config
from torchcav.config.surface_file import parse_surface
from torchcav.optics.mirrors import MirrorMode
from torchcav.storage import hdf5
from torchcav.storage.run_file import RUN_FILE

DriveTables = dict[str, tuple[np.ndarray, np.ndarray]]  # each drive's signal and pattern


def stored_setup(folder: Path) -> Setup:
    """Reads the `Setup` of the run in a folder. It lacks any calculator or drives from Python."""
    with hdf5.existing(folder / RUN_FILE, "run") as file:
        return setup_in(file, folder / RUN_FILE)


def setup_in(file: h5py.File, path: Path) -> Setup:
    """Reads the `Setup` from an open run file. Errors name its `path`."""
    data, force_field = stored_config(file), file["force_field"][()].decode()
    contents = {role: x[()].tobytes() for role, x in file.get("surfaces", {}).items()}
    modes = file["resonator"][()].tobytes() if "resonator" in file else None
    surfaces = {role: parse_surface(x, f"the run's {role}") for role, x in contents.items()}
    resonator = parse_arrays(modes, str(path)) if modes else None
    mode = MirrorMode(**json.loads(file["mirror_mode"][()])) if "mirror_mode" in file else None
    cell = FoundCell(**json.loads(file["barostat"][()])) if "barostat" in file else None
    config = validate(Config, data, str(path))
    models = Models(force_field, surfaces)
    return Setup(config, models, resonator, mirror_mode=mode, found_cell=cell)


def stored_config(file: h5py.File) -> dict[str, Any]:
    """Reads a run's resolved config. Runs from before the key `kick.bare` had bare kicks."""
    config = tomllib.loads(file["config"][()].decode())
    if "kick" in config:
        config["kick"].setdefault("bare", True)
    return config


def stored_drives(file: h5py.File) -> DriveTables:
    """Reads the signal and the pattern of each drive of a run, by name."""
    return {k: (x["signal"][()], x["pattern"][()]) for k, x in file.get("drives", {}).items()}
