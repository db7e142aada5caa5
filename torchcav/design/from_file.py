"""Carries out a design file, and writes the result as a config that can be run."""

import copy
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w
import torch

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.models import Models
from torchcav.config.schema import check_format, flat, parse_toml, validate
from torchcav.config.simulation import Config
from torchcav.config.sources import anchored, read_config
from torchcav.design.design_file import DESIGN_FORMAT, FORCE_FIELD_KEYS, DesignFile
from torchcav.design.estimator import Estimator, Gradient
from torchcav.design.force_field_keys import in_its_form
from torchcav.design.optimize import CONFIG_FILE, FORCE_FIELD_FILE, adam, optimize
from torchcav.design.result import Design
from torchcav.errors import InputError
from torchcav.formats.files import read_text, write_whole
from torchcav.loading import load
from torchcav.units import FEMTOSECOND, WAVENUMBER, Quantity


def design_from_file(
    path: Path,
    folder: Path,
    resume: bool,
    overwrite: bool,
    progress: Callable[[int, int, Gradient], None],
) -> tuple[Design, dict[str, Any]]:
    """Runs the design in the file `path`, and writes its results into `folder`.

    `progress` receives the iteration, the number of iterations and the gradient. Returns the
    design, and the changed keys of the config and the force field with their new values.
    """
    data = parse_toml(read_text(path), str(path))
    check_format(data.get("format"), DESIGN_FORMAT, str(path))
    file = validate(DesignFile, data, str(path))
    config = read_config(*anchored(file.config, flat(file.set), path.parent))
    models = Models.read(config.molecules)
    if "energy" in models.surfaces and any(each.key in FORCE_FIELD_KEYS for each in file.free):
        raise InputError(f"{path}: with a learned energy, only the cavity's keys can be free")
    options = dict(file.estimator)
    simulation = load(config.resolved())
    terms = ForceFieldFile.parse(models.force_field, config.molecules.model)
    free = [in_its_form(*x, terms) for x in zip(file.free, file.variables(config), strict=True)]
    estimator = Estimator(simulation, free, file.score, **options)
    force_field, iterations = tomllib.loads(models.force_field), file.optimizer.iterations
    _check_extremes(force_field, file)
    described = {k: v for k, v in flat(config.resolved()).items() if k != "dynamics.device"}
    if config.molecules.pressure:  # On another machine, the barostat may find another cell.
        described["molecules.cell"] = [f"{edge:.9g} bohr" for edge in simulation.cell.tolist()]
    result = optimize(
        estimator,
        iterations,
        adam(file.optimizer.rate),
        output=folder,
        resume=resume,
        overwrite=overwrite,
        mode=file.objective[0].mode or 1,
        label=described | {"objective": data["objective"], "optimizer.rate": file.optimizer.rate},
        progress=lambda done, found: progress(done, iterations, found),
    )

    changes = _cavity_keys(config, result.parameters)
    pairs = zip(file.free, estimator.variables.split(result.values), strict=True)
    factors = {(x.key, x.entry): value.item() for x, value in pairs if x.factors}
    designed = read_config(config.resolved(), changes).resolved()
    if factors:
        _scale(force_field, factors)
        write_whole(folder / FORCE_FIELD_FILE, tomli_w.dumps(force_field).encode())
        designed["molecules"]["model"] = FORCE_FIELD_FILE
    write_whole(folder / CONFIG_FILE, tomli_w.dumps(designed).encode())
    named = {k + (f" of entry {n}" if n else ""): f"× {x:.6g}" for (k, n), x in factors.items()}
    return result, changes | named


def _cavity_keys(config: Config, parameters: dict[str, torch.Tensor]) -> dict[str, Any]:
    """Converts designed cavity parameters into keys of the config, with units."""

    def texts(value: torch.Tensor, unit: float, name: str) -> Any:
        each = [f"{x / unit:.9g} {name}" for x in value.flatten().tolist()]
        return each if value.dim() else each[0]

    keys: dict[str, Any] = {}
    axes = "xy" if config.cavity and config.cavity.y else "x"
    for name, value in parameters.items():
        if name == "cavity.frequency":
            keys[name] = texts(value, WAVENUMBER, "cm^-1")
        elif name == "cavity.lifetime":
            keys[name] = texts(value, FEMTOSECOND, "fs")
        elif name == "cavity.coupling":
            keys[name] = value.item()
        elif name == "cavity.spacing":
            spacings = zip(axes, texts(value, WAVENUMBER, "cm^-1"), strict=False)
            keys |= {f"cavity.{axis}.spacing": text for axis, text in spacings}
        elif name == "cavity.positions":
            key, positions = (name, value) if "y" in axes else ("cavity.x.positions", value[:, 0])
            keys[key] = positions.tolist()
    return keys


def _check_extremes(force_field: dict[str, Any], file: DesignFile) -> None:
    """Refuses upper factors that make the force field invalid, as an angle above 180° does."""
    extreme = copy.deepcopy(force_field)
    _scale(extreme, {(e.key, e.entry): e.factors[1] for e in file.free if e.factors})
    ForceFieldFile.of(extreme, "the force field at the upper factors")


def _scale(force_field: dict[str, Any], factors: dict[tuple[str, int | None], float]) -> None:
    """Multiplies a force-field file's constants in place by factors, given by key and entry."""
    description = force_field.get("description", "")
    force_field["description"] = f"{description}\nChanged by a design.".strip()
    for (key, entry), factor in factors.items():
        table, _, name = "types.charge".partition(".") if key == "charges" else key.partition(".")
        rows = force_field[table]
        if table == "types":
            rows = [row for row in rows.values() if name in row]
        for row in rows if entry is None else [rows[entry - 1]]:
            if name in row:  # a harmonic bond has no k3, for example
                row[name] = Quantity.scaled_text(row[name], factor)
