"""The stages of learned surfaces within the fused step.

They get launches of their own. A network has a long chain of stages, and every new pairing with
the tasks of the force field would be one more kernel to compile.
"""

from torch import Tensor

from torchcav.kernels.gpu.launch import Stage
from torchcav.kernels.gpu.step.cavity import Coupling
from torchcav.kernels.gpu.step.mover import drive_field
from torchcav.kernels.gpu.step.particles import Particles
from torchcav.kernels.gpu.surface.kernel import Evaluation
from torchcav.kernels.interface import StepInputs


class Surfaces:
    """The learned energy and the learned dipole of a system, if it has any.

    Attributes:
        sources: how many buffers of forces the `stages` fill.
        energy: receives the learned energy, [replica, bead, box], or is None.
    """

    def __init__(self, system: StepInputs, atoms: Particles, coupling: Coupling | None) -> None:
        self._system, self._atoms, self._positions = system, atoms, atoms.q.flatten(0, 2)
        self._coupling = coupling if system.learned_dipole else None
        self.energy = atoms.q.new_zeros(atoms.q.shape[:3]) if system.learned_energy else None
        self.sources = (self.energy is not None) + (self._coupling is not None)

    def stages(self, forces: Tensor) -> list[Stage]:
        """Returns the stages that fill `forces` [source, ...]. They include the cavity's."""
        found, buffers = list[Stage](), iter(forces.flatten(1, 3))
        if self._system.learned_energy and self.energy is not None:
            values = self.energy.view(-1, 1)
            energy = Evaluation(self._system.learned_energy.tables, self._positions, values)
            found += energy.forward() + energy.backward(-values.new_ones(1, 1, 1), next(buffers))
        if self._system.learned_dipole and self._coupling:
            values, field = self._coupling.dipoles.view(-1, 3), self._coupling.field.flatten(0, 1)
            dipole = Evaluation(self._system.learned_dipole.tables, self._positions, values)
            found += (
                dipole.forward() + self._coupling.stages + dipole.backward(field, next(buffers))
            )
        return found

    def driving(self) -> list[Stage]:
        """Returns the stages that give the atoms the forces of the drives on a learned dipole."""
        fields, positions = self._atoms.fields, self._positions
        if not self._system.learned_dipole or self._atoms.signals is None:
            return []
        field = positions.new_zeros(self._atoms.q.shape[2], 3)
        forces = fields["drive_forces"] = positions.new_zeros(fields["forces"].shape)
        shared = {name: fields[name] for name in ("clock", "signals", "patterns")}
        values = positions.new_zeros(len(positions), 3)
        dipole = Evaluation(self._system.learned_dipole.tables, positions, values)
        shining: Stage = [drive_field.work(field.numel(), field=field, **shared)]
        return [
            shining,
            *dipole.forward(),
            *dipole.backward(field[None], forces.view(positions.shape)),
        ]
