"""The tables of the config that an import writes."""

from pathlib import Path
from typing import Any

from torchcav import units
from torchcav.importing.force_field import Converted
from torchcav.importing.ipi_input import IpiInput
from torchcav.importing.lammps_system import LammpsSystem, Units
from torchcav.importing.toml_text import quantity
from torchcav.structures.start import Start
from torchcav.units import FEMTOSECOND, unit_size

_FRAME_FS, _USUAL_STEP_FS, _USUAL_TEMPERATURE = 2.0, 0.5, "300 K"


def config_of(
    system: LammpsSystem,
    own_units: Units,
    run: IpiInput | None,
    start: Start,
    converted: Converted,
    paths: tuple[Path, ...],
) -> tuple[dict[str, Any], dict[str, str]]:
    """Its keys, and comments on those that the inputs left open."""
    unit = own_units.length if run is None else "bohr"
    edges = [f"{x / unit_size(unit, units.LENGTH):.10g} {unit}" for x in start.cell or ()]
    counts, comments = converted.counts, {}
    molecules = {
        "model": paths[1].name,
        "count": counts if len(counts) > 1 else sum(counts.values()),
        "cell": edges if len(set(edges)) > 1 else edges[0],
    }
    if run:
        step, dynamics = run.timestep, dict(run.dynamics)
    else:
        scale = unit_size(own_units.time, units.TIME) / FEMTOSECOND
        step = float(f"{scale * (system.timestep or own_units.timestep):.10g}")
        if system.driven or step <= 0:
            step = _USUAL_STEP_FS
            comments["dynamics.timestep"] = "check the time step: the script leaves it to i-PI."
        kelvin = system.temperature
        dynamics = {"temperature": _USUAL_TEMPERATURE if kelvin is None else quantity(kelvin, "K")}
        if kelvin is None:
            comments["dynamics.temperature"] = "check the temperature: the script states none."
    steps = max(run.steps, 1) if run else round(20_000 / step / 4) * 4 or 4
    stride = max(n for n in range(1, 1001) if n == 1 or (steps % n == 0 and n * step <= _FRAME_FS))
    dynamics |= {"timestep": quantity(step, "fs"), "start": paths[2].name}
    dynamics |= {"equilibrate": quantity(0 if run else steps * step, "fs")}
    dynamics |= {"duration": quantity(steps * step, "fs"), "trajectories": 1 if run else 40}
    if run:
        dynamics["fresh_momenta"] = start.momenta is None
    config: dict[str, Any] = {"format": 1, "seed": run.seed if run and run.seed is not None else 1}
    config["molecules"] = molecules
    if run and run.light.cavity:
        config["cavity"] = run.light.cavity
    elif run and run.light.boxes > 1:
        dynamics |= dict.fromkeys(("trajectories", "replicas"), run.light.boxes)
    drives = {"drives": run.drives} if run and run.drives else {}
    output = {"every": quantity(stride * step, "fs")}
    return config | {"dynamics": dynamics} | drives | {"output": output}, comments
