"""The buffers of the atoms, or of the photons, during the fused steps."""

from typing import Any

from torch import Tensor

from torchcav.kernels.device_interface import MOST_STEPS, Influences, LoopInputs
from torchcav.kernels.gpu.launch import Stage, Work, side_by_side
from torchcav.kernels.gpu.linear_map import row_sums
from torchcav.kernels.gpu.noise import noise_for
from torchcav.kernels.gpu.step.mover import move
from torchcav.noise import Purpose


class Particles:
    """Holds the coordinates, momenta and forces of the atoms or of the photons.

    Args:
        like: coordinates, [replica, bead, box, atom, 3] or [replica, bead, mode, 2].
        clock: the buffer with the number of the step, and that of the signals' first row.

    Attributes:
        q, p, forces: buffers of the same shape as `like`.
        signals: the buffer for the drives' signals, [MOST_STEPS + 1, signal], or None.
        heat, work: their sums over a stretch of steps, for each box or for all photons, or None.
        fields: the arguments of the task `move`, to which the owner may add further forces.
    """

    def __init__(self, inputs: LoopInputs, like: Tensor, clock: Tensor) -> None:
        self.q, self.p, self.forces = (like.new_zeros(like.shape) for _ in range(3))
        system, are_atoms = inputs.system, like.dim() == 5
        shape = *like.shape[:3], like.shape[3:].numel()
        acting: Influences = inputs.atoms if are_atoms else inputs.photons
        masses, charges = (
            x.detach().repeat_interleave(3) if are_atoms else like.new_ones(2)
            for x in (system.masses, system.charges)
        )
        buffers = {"q": self.q, "p": self.p, "forces": self.forces}
        if shape[1] > 1:
            buffers |= {"scratch_q": like.new_zeros(shape), "scratch_p": like.new_zeros(shape)}
        self.fields: dict[str, Any] = {name: x.view(shape) for name, x in buffers.items()} | {
            "timestep": system.timestep,
            "clock": clock,
            "inverse_masses": 1 / masses,
            "charges": charges,
            "axes": like.shape[-1],
            "ring": inputs.ring,
        }
        if acting.damping:
            purpose = Purpose.ATOM_BATH if are_atoms else Purpose.PHOTON_BATH
            origin = system.shard.origin if are_atoms else (system.shard.first_replica, 0)
            noise = noise_for(inputs.seed, purpose, origin, shape[0] // inputs.copies, shape[3])
            factors = (x.detach().expand(*x.shape[:-2], *like.shape[-2:]) for x in acting.damping)
            kept, spread = ((x.flatten(-2) if are_atoms else x).expand(shape) for x in factors)
            self.fields |= {"noise": noise, "kept": kept, "spread": spread}
        self.signals = None
        if acting.patterns is not None:
            self.signals = like.new_zeros(MOST_STEPS + 1, len(acting.patterns))
            self.fields |= {"signals": self.signals, "patterns": acting.patterns.detach()}
        totals = shape[:3] if are_atoms else shape[:2]
        self.heat, self.work = (
            like.new_zeros(totals) if inputs.with_gains and x is not None and like.numel() else None
            for x in acting
        )
        self._sums: list[list[Stage]] = []
        for name, total in (("heat", self.heat), ("work", self.work)):
            if total is not None:
                self.fields[name] = like.new_zeros(shape)
                self._sums.append(row_sums(self.fields[name].view(total.numel(), -1), total))

    def moving(self, closes: bool, opens: bool) -> Work:
        """Returns the work that closes a step, or opens one, or does both."""
        threads = self.q.numel() // self.q.shape[1]
        return move.work(threads, closes=closes, opens=opens, **self.fields)

    def sums(self) -> list[Stage]:
        """Returns the stages that fill `heat` and `work`."""
        return side_by_side(*self._sums)
