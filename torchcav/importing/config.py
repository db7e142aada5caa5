"""Assembles the config that an import writes."""

import json
import math
from collections.abc import Mapping
from typing import Any

from torchcav import units
from torchcav.errors import InputError, errors_at
from torchcav.importing.constraints import timestep_for
from torchcav.importing.force_field import Converted
from torchcav.importing.ipi_input import IpiInput
from torchcav.importing.toml_text import quantity
from torchcav.importing.typed_system import Liquid, TypedSystem
from torchcav.units import DALTON, GRAM_PER_CM3, parse_quantity, unit_size

FORCE_FIELD_SUFFIX, START_SUFFIX = ".force_field.toml", ".start.xyz"
_FRAME_FS, _USUAL_STEP_FS, _USUAL_TEMPERATURE = 2.0, 0.5, "300 K"
_LEAST_DENSITY = 0.2  # g/cm³. A box with less is a gas; liquid methane has 0.42.
_FEW_MOLECULES = 4
_HOW_TO_MAKE_A_LIQUID = 'as in --count 64 --density "0.9 g/cm^3"'


def config_of(
    system: TypedSystem, run: IpiInput | None, converted: Converted, liquid: Liquid, stem: str
) -> tuple[dict[str, Any], dict[str, str]]:
    """Returns the config, and comments by dotted key on the values that the inputs left open.

    The size of the box is always a cell or a density. `with_pressure` puts any pressure there.

    Args:
        system: the imported system.
        run: the i-PI input. Without one, the config has the usual protocol of 40 trajectories.
        converted: the system's force field.
        liquid: the count and the density that the user asks for.
        stem: the name of the config without its suffix.
    """
    comments = {}
    molecules: dict[str, Any] = {"model": stem + FORCE_FIELD_SUFFIX}
    molecules |= _box(system, converted.counts, liquid, "bohr" if run else system.length)
    if any(atoms > 1 for atoms in converted.ions.values()):
        molecules["ions_couple"] = True
        comments["molecules.ions_couple"] = (
            "each polyatomic ion couples through its dipole about its own centre of mass."
        )
    if run:
        step, dynamics = run.timestep, dict(run.dynamics)
    else:
        step, kelvin = timestep_for(system, system.timestep or _USUAL_STEP_FS), system.temperature
        if not system.timestep:
            comments["dynamics.timestep"] = "check the time step: the input does not set it."
        dynamics = {"temperature": _USUAL_TEMPERATURE if kelvin is None else quantity(kelvin, "K")}
        if kelvin is None:
            comments["dynamics.temperature"] = "check the temperature: the input states none."
    steps = max(run.steps, 1) if run else round(20_000 / step / 4) * 4 or 4
    stride = max(n for n in range(1, 1001) if n == 1 or (steps % n == 0 and n * step <= _FRAME_FS))
    dynamics |= {"timestep": quantity(step, "fs"), "start": stem + START_SUFFIX}
    dynamics |= {"equilibrate": quantity(0 if run else steps * step, "fs")}
    dynamics |= {"duration": quantity(steps * step, "fs"), "trajectories": 1 if run else 40}
    if run:
        dynamics["fresh_momenta"] = system.start.momenta is None
    config: dict[str, Any] = {"format": 1, "seed": run.seed if run and run.seed is not None else 1}
    config["molecules"] = molecules
    if run and run.cavity.table:
        config["cavity"] = run.cavity.table
    elif run and run.cavity.boxes > 1:
        dynamics |= dict.fromkeys(("trajectories", "replicas"), run.cavity.boxes)
    drives = {"drives": run.drives} if run and run.drives else {}
    output = {"every": quantity(stride * step, "fs")}
    return config | {"dynamics": dynamics} | drives | {"output": output}, comments


def with_pressure(config: dict[str, Any], system: TypedSystem, liquid: Liquid) -> dict[str, Any]:
    """Returns the config with any pressure of the input in place of the size of its box."""
    if (pressure := system.pressure) is None:
        return config
    value = float(pressure.split()[0])
    if liquid.density or value < 0 or system.temperature == 0:
        reason = "the density is given" if liquid.density else "no liquid is stable there"
        system.notes.append(f"the input's pressure of {pressure} is left out, since {reason}.")
        return config
    if value == 0:
        pressure = "1 atm"
        system.notes.append(
            "a pressure of 0 becomes 1 atm, at which a liquid has the same density."
        )
    molecules = dict(config["molecules"])
    size = "cell" if "cell" in molecules else "density"
    system.notes.append(
        f"the input runs at {pressure}, so a barostat first finds the density, with the tail "
        "correction, and the run then keeps it fixed. To keep the input's own, replace "
        f"molecules.pressure with {size} = {json.dumps(molecules.pop(size))}."
    )
    return config | {"molecules": molecules | {"pressure": pressure}}


def _box(system: TypedSystem, own: dict[str, int], liquid: Liquid, unit: str) -> dict[str, Any]:
    """Returns `count`, and `cell` or `density`, for an input with its `own` numbers of species."""
    counts = own if liquid.count is None else _counts(own, liquid.count)
    box: dict[str, Any] = {"count": counts if len(own) > 1 else sum(counts.values())}
    cell, number = system.start.cell or (), sum(own.values())
    density = DALTON * sum(atom.mass for atom in system.atoms) / math.prod(cell) / GRAM_PER_CM3
    is_gas = density < _LEAST_DENSITY
    if liquid.density is not None:
        with errors_at("--density"):
            parse_quantity(liquid.density, units.DENSITY, "positive")
        box["density"] = liquid.density
    elif not system.has_cell or (liquid.count is not None and is_gas and not system.pressure):
        reason = f"has only {density:.2g} g/cm^3" if system.has_cell else "has no periodic box"
        raise InputError(
            f"the input {reason}, so give a count and a density, {_HOW_TO_MAKE_A_LIQUID}"
        )
    elif liquid.count is not None:
        box["density"] = f"{density:.6g} g/cm^3"
    else:
        edges = [f"{x / unit_size(unit, units.LENGTH):.10g} {unit}" for x in cell]
        box["cell"] = edges if len(set(edges)) > 1 else edges[0]
    if liquid.count is None and number <= _FEW_MOLECULES:
        how = f"a count and a density, {_HOW_TO_MAKE_A_LIQUID}"
        system.notes.append(
            f"the box holds only {number} molecule{'s' * (number > 1)}. For a liquid, import it "
            f"again with {'a count, as in --count 64' if system.pressure else how}."
        )
    return box


def _counts(own: dict[str, int], count: int | Mapping[str, int]) -> dict[str, int]:
    """Returns the number of each species. A single `count` keeps the input's proportions."""
    numbers = list(count.values()) if isinstance(count, Mapping) else [count]
    if not all(type(number) is int and number >= 0 for number in numbers) or not sum(numbers):
        raise InputError(f"--count takes whole numbers above 0, got {count!r}")
    each = " ".join(f"--count {name}={number}" for name, number in own.items())
    if isinstance(count, Mapping):
        if count.keys() != own.keys():
            raise InputError(f"--count must name each species once, as in {each}")
        return {name: count[name] for name in own}
    divisor, total = math.gcd(*own.values()), sum(own.values())
    if count % (total // divisor):
        raise InputError(
            f"--count {count} cannot keep the input's proportions. Give a multiple of "
            f"{total // divisor}, or count each species, as in {each}"
        )
    return {name: number * count // total for name, number in own.items()}
