"""Assembles the config that an import writes."""

from typing import Any

from torchcav import units
from torchcav.importing.ipi_input import IpiInput
from torchcav.importing.lammps_system import LammpsSystem
from torchcav.importing.toml_text import quantity
from torchcav.structures.start import Start
from torchcav.units import FEMTOSECOND, unit_size

FORCE_FIELD_SUFFIX, START_SUFFIX = ".force_field.toml", ".start.xyz"
_FRAME_FS, _USUAL_STEP_FS, _USUAL_TEMPERATURE = 2.0, 0.5, "300 K"


def config_of(
    system: LammpsSystem, run: IpiInput | None, start: Start, counts: dict[str, int], stem: str
) -> tuple[dict[str, Any], dict[str, str]]:
    """Returns the config, and comments by dotted key on the values that the inputs left open.

    Args:
        system: the LAMMPS system.
        run: the i-PI input. Without one, the config has the usual protocol of 40 trajectories.
        start: the start state, which gives the cell.
        counts: the number of molecules of each species.
        stem: the name of the config without its suffix.
    """
    unit = system.units.length if run is None else "bohr"
    edges = [f"{x / unit_size(unit, units.LENGTH):.10g} {unit}" for x in start.cell or ()]
    comments = {}
    molecules = {
        "model": stem + FORCE_FIELD_SUFFIX,
        "count": counts if len(counts) > 1 else sum(counts.values()),
        "cell": edges if len(set(edges)) > 1 else edges[0],
    }
    if run:
        step, dynamics = run.timestep, dict(run.dynamics)
    else:
        scale = unit_size(system.units.time, units.TIME) / FEMTOSECOND
        step = float(f"{scale * (system.timestep or system.units.timestep):.10g}")
        if system.driven or step <= 0:
            step = _USUAL_STEP_FS
            comments["dynamics.timestep"] = "check the time step: the script leaves it to i-PI."
        kelvin = system.temperature
        dynamics = {"temperature": _USUAL_TEMPERATURE if kelvin is None else quantity(kelvin, "K")}
        if kelvin is None:
            comments["dynamics.temperature"] = "check the temperature: the script states none."
    steps = max(run.steps, 1) if run else round(20_000 / step / 4) * 4 or 4
    stride = max(n for n in range(1, 1001) if n == 1 or (steps % n == 0 and n * step <= _FRAME_FS))
    dynamics |= {"timestep": quantity(step, "fs"), "start": stem + START_SUFFIX}
    dynamics |= {"equilibrate": quantity(0 if run else steps * step, "fs")}
    dynamics |= {"duration": quantity(steps * step, "fs"), "trajectories": 1 if run else 40}
    if run:
        dynamics["fresh_momenta"] = start.momenta is None
    config: dict[str, Any] = {"format": 1, "seed": run.seed if run and run.seed is not None else 1}
    config["molecules"] = molecules
    if run and run.cavity.table:
        config["cavity"] = run.cavity.table
    elif run and run.cavity.boxes > 1:
        dynamics |= dict.fromkeys(("trajectories", "replicas"), run.cavity.boxes)
    drives = {"drives": run.drives} if run and run.drives else {}
    output = {"every": quantity(stride * step, "fs")}
    return config | {"dynamics": dynamics} | drives | {"output": output}, comments
