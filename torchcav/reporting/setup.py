"""The section on what was simulated."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.schema import flat
from torchcav.config.setup import Setup
from torchcav.config.simulation import Config
from torchcav.external.record import digest
from torchcav.reporting.blocks import Block, Table, shortened
from torchcav.runs.log import BACKEND_ENTRY, LOG_FILE, read_log
from torchcav.storage.run import Run
from torchcav.storage.run_file import RUN_FILE
from torchcav.units import FEMTOSECOND, GRAM_PER_CM3, WAVENUMBER

_MOST_KEYS = 300
_LONGEST_VALUE = 300


def provenance(run: Run) -> tuple[str, str | None]:
    """Returns the version of torchcav that began the run, and a description of any calculator."""
    with run.stored_file() as file:
        calculator = file["calculator"][()].decode() if "calculator" in file else None
        return str(file.attrs["torchcav_version"]), calculator


def set_up(run: Run, setup: Setup, calculator: str | None) -> Iterator[Block]:
    """Yields a summary of what was simulated, and a table of all keys of the config."""
    config = setup.config
    rows = [
        ("Folder", str(run.folder)),
        *_liquid(run, setup, calculator),
        *_cavity(run, config),
        ("Dynamics", _dynamics(config)),
        ("Backend", _backends(run)),
        ("Excitation", "; ".join(_excitations(run, config)) or "none"),
    ]
    yield Table("What was simulated", [(name, shortened(text)) for name, text in rows])
    cut = partial(shortened, most=_LONGEST_VALUE)
    keys = [(cut(k), cut(json.dumps(x, ensure_ascii=False))) for k, x in flat(run.config).items()]
    if len(keys) > _MOST_KEYS:
        keys[_MOST_KEYS:] = [("…", f"{len(keys) - _MOST_KEYS} more keys are in {RUN_FILE}")]
    yield Table("Every key of the config", keys, folded=True)


def _liquid(run: Run, setup: Setup, calculator: str | None) -> Iterator[tuple[str, str]]:
    molecules = setup.config.molecules
    file = ForceFieldFile.parse(setup.models.force_field, molecules.model)
    species = ", ".join(f"{n} × {name}" for name, n in file.counts(molecules.count).items())
    density = run.masses.sum() / np.prod(run.cell) / GRAM_PER_CM3
    boxes = f"each of {setup.config.boxes:,} boxes" if setup.config.boxes > 1 else "one box"
    yield "Liquid", f"{species} in {boxes}, at {density:.4g} g/cm³"
    if molecules.pressure:
        yield "Barostat", f"at {molecules.pressure.text}, the bare liquid has {setup.found_cell}"
    yield "Model", ": ".join(filter(None, (molecules.model, file.description)))
    if setup.config.socket:
        yield "Socket", "clients of i-PI's protocol gave the energy, in place of the model"
    if calculator:
        yield "Calculator", f"in place of the model's energy, dipole or both: {calculator}"
    else:
        energy = molecules.energy
        if "energy" in setup.models.surfaces and energy == "force-field":
            energy = molecules.model
        surfaces = {"potential": f"energy: {energy}", "dipole": f"dipole: {molecules.dipole}"}
        replaced = {role for role, model in run.models.items() if not model["correction"]}
        replaced |= {"potential"} if setup.config.socket else set()
        if kept := [text for role, text in surfaces.items() if role not in replaced]:
            yield "Surfaces", "; ".join(kept)
    if isinstance(molecules.polarizability, str):
        yield "Polarizability", molecules.polarizability
    for role, model in run.models.items():
        yield role.capitalize(), _torch_model(role, model)


def _torch_model(role: str, model: dict[str, Any]) -> str:
    sees = "the periodic box" if model["periodic"] else "each box in vacuum"
    effect = f"replaces the config's {role}"
    if model["per_molecule"]:
        sees = "each molecule alone"
        effect = "replaces the terms within molecules" if role == "potential" else effect
    effect = f"is added to the config's {role}" if model["correction"] else effect
    return (
        f"the torch model {model['class']} in {model['dtype']}, which sees {sees} and {effect}; "
        f"its weights have the digest {digest(json.dumps(model['weights'], sort_keys=True))}"
    )


def _cavity(run: Run, config: Config) -> Iterator[tuple[str, str]]:
    if not (cavity := config.cavity):
        yield "Cavity", "none"
        return
    kind = "2D Fabry-Pérot" if cavity.y else "1D Fabry-Pérot" if cavity.x else "uniform"
    parts = [
        "a resonator given by its modes" if cavity.resonator else kind,
        f"frequency {cavity.frequency.text}" if cavity.frequency else "frequency from the mirrors",
        "the physical coupling" if cavity.is_physical else f"coupling {cavity.coupling:g} au",
    ]
    parts += [f"mirrors {cavity.mirrors.distance.text} apart"] if cavity.mirrors else []
    parts += [f"refractive index {n:g}"] if (n := config.refractive_index) else []
    parts += [f"orders {', '.join(map(str, cavity.z.orders))}"] if cavity.z else []
    parts += ["weighted boxes"] if cavity.weights else []
    yield "Cavity", "; ".join(parts)
    low, high = (f"{x(run.mode_frequency) / WAVENUMBER:.1f}" for x in (np.min, np.max))
    span = f"at {low}" if low == high else f"from {low} to {high}"
    screened = config.molecules.polarizability or cavity.mirrors
    where = "without the liquid's vibrations" if screened else "in the empty cavity"
    yield "Modes", f"{config.modes:,}, {span} cm⁻¹ {where}"
    losses = []
    if isinstance(cavity.lifetime, tuple):
        losses.append(f"lifetimes from {min(cavity.lifetime).text} to {max(cavity.lifetime).text}")
    elif cavity.lifetime:
        losses.append(f"a lifetime of {cavity.lifetime.text}")
    elif cavity.resonator and run.cavity().lifetime is not None:
        losses.append("the resonator's own lifetimes")
    elif cavity.mirrors and (lifetime := run.cavity().lifetime) is not None:
        losses.append(f"a lifetime of {lifetime.item() / FEMTOSECOND:.4g} fs, from the mirrors")
    if cavity.edges:
        losses.append(f"absorbing edges of {cavity.edges.width.text}")
    yield "Loss", "; ".join(losses) or "none"


def _dynamics(config: Config) -> str:
    dynamics = config.dynamics
    parts = [
        dynamics.temperature.text,
        f"steps of {dynamics.timestep.text}",
        f"{dynamics.equilibrate.text} of equilibration from {dynamics.start or 'a packing'}",
        f"thermostat {'on' if dynamics.thermostat else 'off'} in the trajectories",
        f"{dynamics.beads} beads" if dynamics.beads > 1 else "classical",
        f"{dynamics.precision} precision",
    ]
    return "; ".join(parts)


def _backends(run: Run) -> str:
    """Returns what computed the run. If it was resumed elsewhere, there may be several answers."""
    entries = read_log(run.folder) if (run.folder / LOG_FILE).is_file() else []
    found = (x.removeprefix(BACKEND_ENTRY) for x in entries if x.startswith(BACKEND_ENTRY))
    return ". Later: ".join(dict.fromkeys(found)) or f"{LOG_FILE} does not say"


def _excitations(run: Run, config: Config) -> Iterator[str]:
    if kick := config.kick:
        size = f"{kick.quanta:g} quanta" if kick.displacement is None else kick.displacement.text
        mode = f"mode {run.numbering.name(kick.mode)} along {kick.polarization}"
        yield f"a bare kick of {mode} to {size}" if kick.bare else f"a kick of {mode} by {size}"
    for name in run.drives:
        if drive := (config.drives or {}).get(name):
            shape = f"a pulse of {drive.fwhm.text}" if drive.fwhm else "a continuous wave"
            target = "a spot" if drive.on == "spot" else drive.on
            yield f"the drive '{name}' on {target}, {shape} at {drive.frequency.text}"
        else:
            yield f"the drive '{name}', given in Python"
