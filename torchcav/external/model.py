"""Describes a torch module from elsewhere: its units, what it sees, and what it replaces."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.errors import InputError, errors_at
from torchcav.units import DIPOLE, ENERGY, LENGTH, unit_size

_UNIT_KINDS = {"length_unit": LENGTH, "energy_unit": ENERGY, "dipole_unit": DIPOLE}


class TorchModel:
    """Wraps a torch module, so that `load`, `run` and `check` take it as `potential` or `dipole`.

    The module is called as `module(positions, numbers, cell)`, for many boxes at once:

    - `positions` is `[box, atom, 3]`. Molecules are whole, so an atom may lie outside the cell.
    - `numbers` is `[atom]`, the atomic numbers.
    - `cell` is `[3, 3]`, with the lattice vectors as rows. It is None unless `periodic`.

    A potential returns the energy `[box]`, and a dipole returns `[box, 3]`. Autograd then gives the
    derivatives. A module that has its own returns a pair, or a dict with these keys: "energy" and
    "forces" `[box, atom, 3]`; or "dipole" and "born_charges" `[box, atom, a, b]`, which are
    ∂μ_a/∂r_b. All of these are in the units that you give here, and in their quotients.

    The simulation calls this very module, in evaluation mode and on the device where it is.

    Args:
        module: the `torch.nn.Module`.
        periodic: whether the module sees the periodic cell. If so, the centre of each molecule is
            wrapped into the cell. If not, it sees each box as a cluster in vacuum.
        length_unit: the unit of the positions and the cell, such as "angstrom".
        energy_unit: the unit of a potential's energy, such as "eV" or "kcal/mol".
        dipole_unit: the unit of a dipole, such as "debye" or "e*angstrom".
        per_molecule: whether the module sees each molecule alone, centred at the origin. Its first
            axis then counts molecules of one kind, and its results are added up. Such a potential
            replaces only the terms within molecules, and the force field keeps those between them.
        correction: whether the result is added to the config's potential or dipole, and so
            replaces nothing.
        dtype: the type of the positions and the cell, `torch.float32` or `torch.float64`. By
            default it is that of the module's weights, or float64 if it has none.
        batch_atoms: the most atoms in one call, which bounds the memory. A box is never divided.
        settings: a dict of plain values that a run stores, and compares when it resumes. By
            default these are the public attributes of the module and its layers.
        validate: whether to test the module on one box when a simulation is built. It must be
            repeatable, keep the boxes of a batch apart, respect the periodic cell, and have
            derivatives that agree with finite differences.

    Example:
        ```python
        class Springs(torch.nn.Module):  # between all atoms of one CO2 molecule
            def forward(self, positions, numbers, cell):
                lengths = (positions - positions.roll(1, 1)).norm(dim=-1)
                return 40 * (lengths - positions.new_tensor([1.16, 1.16, 2.3])).square().sum(-1)


        springs = tc.TorchModel(
            Springs(), periodic=False, per_molecule=True, length_unit="angstrom", energy_unit="eV"
        )
        sim = tc.load("cavity0", potential=springs)
        state, _ = sim.rollout(sim.initial_state(), 20)
        ```
    """

    def __init__(
        self,
        module: nn.Module,
        *,
        periodic: bool,
        length_unit: str,
        energy_unit: str | None = None,
        dipole_unit: str | None = None,
        per_molecule: bool = False,
        correction: bool = False,
        dtype: torch.dtype | None = None,
        batch_atoms: int = 2048,
        settings: Mapping[str, Any] | None = None,
        validate: bool = True,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"the model must be a torch.nn.Module, got {type(module).__name__}")
        if not all(isinstance(x, bool) for x in (periodic, per_molecule, correction, validate)):
            raise InputError("periodic, per_molecule, correction and validate take True or False")
        if periodic and per_molecule:
            raise InputError(
                "per_molecule shows each molecule in vacuum, so periodic must be False"
            )
        if type(batch_atoms) is not int or batch_atoms < 1:
            raise InputError(f"batch_atoms must be a whole number above 0, got {batch_atoms!r}")
        try:
            self.settings = None if settings is None else json.loads(json.dumps({**settings}))
        except (TypeError, ValueError) as error:
            raise InputError(f"settings must be a dict of plain values: {error}") from None
        self.module, self.periodic, self.per_molecule = module, periodic, per_molecule
        self.length_unit, self.energy_unit, self.dipole_unit = length_unit, energy_unit, dipole_unit
        self.correction, self.batch_atoms, self.validate = correction, batch_atoms, validate
        self._dtype = dtype
        for key in _UNIT_KINDS:
            if key == "length_unit" or getattr(self, key) is not None:
                self._unit(key)
        if (found := self._placement()[1]) not in (torch.float32, torch.float64):
            raise InputError(f"dynamics needs dtype torch.float32 or torch.float64, not {found!r}")

    def _unit(self, key: str) -> float:
        """Returns the size of the unit that an argument names, in atomic units."""
        with errors_at(key):
            return unit_size(getattr(self, key), _UNIT_KINDS[key])

    def _placement(self) -> tuple[torch.device | None, torch.dtype]:
        """Returns the inputs' device and type. A module with no tensors has no device."""
        for tensors in (self.module.parameters(), self.module.buffers()):
            if (first := next((x for x in tensors if x.is_floating_point()), None)) is not None:
                return first.device, self._dtype or first.dtype
        first = next(self.module.buffers(), None)
        return None if first is None else first.device, self._dtype or torch.float64

    def _is_centred(self) -> bool:
        """Whether each system is moved to the origin. A cluster is not: it may be in a trap."""
        return self.per_molecule

    def _call(self, positions: Tensor, numbers: Tensor, cell: Tensor | None) -> Any:
        """Calls the module, in its own units. An adapter for another interface overrides this."""
        return self.module(positions, numbers, cell)


def given_models(potential: Any, dipole: Any) -> dict[str, TorchModel]:
    """Returns those of the arguments `potential` and `dipole` that are not None."""
    models = {"potential": potential, "dipole": dipole}
    for role, model in models.items():
        if not isinstance(model, TorchModel | None):
            unit = 'energy_unit="eV"' if role == "potential" else 'dipole_unit="debye"'
            raise InputError(
                f"{role} must be a torchcav.TorchModel, got {type(model).__name__}. Units are "
                "never guessed, so wrap the module as in TorchModel(module, periodic=True, "
                f'length_unit="angstrom", {unit}). For a model of TorchSim, use TorchSimModel.'
            )
    return {role: model for role, model in models.items() if model is not None}
