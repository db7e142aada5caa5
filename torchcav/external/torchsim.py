"""Adapts the model interface of TorchSim, the package torch-sim-atomistic."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.errors import InputError
from torchcav.external.model import TorchModel

_VACUUM = (
    20.0  # Å around a cluster, for neighbour lists that need a cell even if it does not repeat
)


class TorchSimModel(TorchModel):
    """Wraps a model of TorchSim, so that `load`, `run` and `check` take it as `potential`.

    Many published networks have that interface. All boxes go to the model as one `SimState`, in
    TorchSim's units of Å and eV, and on the model's own device and `dtype`. The model's forces are
    used as they are, so there is no gradient through its dynamics.

    Args:
        model: a `torch_sim.models.interface.ModelInterface` that computes forces.
        periodic: whether the model sees the periodic cell, or each box as a cluster in vacuum. By
            default it sees the cell, unless `per_molecule` is set.
        per_molecule: whether it sees each molecule alone, and replaces only the terms within them.
        correction: whether its energy is added to the config's, and so replaces nothing.
        batch_atoms: the most atoms in one call, which bounds the memory. A box is never divided.
        settings: what a run stores and compares, in place of the model's attributes.
        validate: whether to test the model on one box, as `TorchModel` does.

    Example:
        ```python
        from sevenn.util import load_checkpoint
        from torch_sim.models.sevennet import SevenNetModel

        network = SevenNetModel(load_checkpoint("7net-0").build_model())
        sim = tc.load("cavity0", {"molecules.count": 2}, potential=tc.TorchSimModel(network))
        ```
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        periodic: bool | None = None,
        per_molecule: bool = False,
        correction: bool = False,
        batch_atoms: int = 2048,
        settings: Mapping[str, Any] | None = None,
        validate: bool = True,
    ) -> None:
        try:
            from torch_sim.models.interface import ModelInterface
        except ImportError as error:
            raise InputError(
                f"TorchSimModel needs TorchSim ({error}): pip install torch-sim-atomistic"
            ) from error
        if not isinstance(model, ModelInterface):
            raise InputError(
                f"{type(model).__name__} is no ModelInterface of TorchSim. For any other module, "
                "use torchcav.TorchModel."
            )
        if not model.compute_forces:
            raise InputError("the model must be made with compute_forces=True")
        super().__init__(
            model,
            periodic=not per_molecule if periodic is None else periodic,
            length_unit="angstrom",
            energy_unit="eV",
            per_molecule=per_molecule,
            correction=correction,
            batch_atoms=batch_atoms,
            settings=settings,
            validate=validate,
        )

    def _placement(self) -> tuple[torch.device | None, torch.dtype]:
        model: Any = self.module
        return torch.device(model.device), model.dtype

    def _is_centred(self) -> bool:
        return not self.periodic  # so that float32 can resolve a cluster that has drifted far

    def _call(self, positions: Tensor, numbers: Tensor, cell: Tensor | None) -> Any:
        from ase.data import atomic_masses
        from torch_sim import SimState

        positions, (boxes, atoms) = positions.detach(), positions.shape[:2]
        if cell is None:
            positions = positions - positions.amin(1, keepdim=True) + _VACUUM / 2
            cells = torch.diag_embed(positions.amax(1) + _VACUUM / 2)
        else:  # Some of TorchSim's neighbour lists need every atom inside the cell.
            positions = positions.remainder(cell.diagonal())
            cells = cell.T.repeat(boxes, 1, 1)  # Its lattice vectors are columns.
        state = SimState(
            positions=positions.flatten(0, 1),
            masses=positions.new_tensor(atomic_masses)[numbers].repeat(boxes),
            cell=cells,
            pbc=cell is not None,
            atomic_numbers=numbers.repeat(boxes),
            system_idx=torch.arange(boxes, device=positions.device).repeat_interleave(atoms),
        )
        results = self.module(state)
        return results["energy"].flatten(), results["forces"].unflatten(0, (boxes, atoms))
