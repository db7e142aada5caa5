"""Joins molecules, cavity and dynamics into one module."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.dynamics.health import fault
from torchcav.dynamics.langevin import Langevin
from torchcav.dynamics.rollout import rollout
from torchcav.dynamics.surface import Surface
from torchcav.dynamics.verlet import VelocityVerlet
from torchcav.errors import InputError
from torchcav.molecules.packing import Packer
from torchcav.noise import Purpose, normal
from torchcav.parameters import derived, fixed_parameters
from torchcav.state import State, check_state


class Simulation(nn.Module):
    """Boxes of molecules in a cavity. Make one with `torchcav.load`. All is in atomic units.

    Any module with the same contract can be assigned in place of the first three attributes.

    Attributes:
        force_field: positions [..., atom, 3] → energy [...].
        dipole: positions [..., atom, 3] → dipole [..., 3].
        cavity: dipoles [..., box, 3] and photon_q [..., mode, 2] → energy [...]; or None.
        seed: selects the packing, the thermal momenta and the thermostat's noise.
    """

    def __init__(
        self,
        force_field: nn.Module,
        dipole: nn.Module,
        cavity: nn.Module | None,
        integrator: VelocityVerlet,
        thermostat: Langevin,
        packer: Packer,
        *,
        boxes: int,
        modes: int,
        replicas: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.force_field, self.dipole, self.cavity = force_field, dipole, cavity
        self.integrator, self.thermostat = integrator, thermostat
        self.seed = seed
        self._packer, self._boxes, self._modes, self._replicas = packer, boxes, modes, replicas

    def __setattr__(self, name: str, value: Any) -> None:
        # Torch would register the module and go on calling the method of that name.
        if isinstance(value, nn.Module) and hasattr(Simulation, name):
            raise InputError(f"{name} is a method. Assign to force_field, dipole or cavity.")
        super().__setattr__(name, value)

    @property
    def masses(self) -> Tensor:
        """[atom], in electron masses."""
        return self.integrator.masses

    @property
    def timestep(self) -> float:
        return self.integrator.timestep

    def initial_state(self, replicas: int | None = None) -> State:
        """Packed and relaxed boxes, with thermal momenta and photons. It is not equilibrated.

        Args:
            replicas: by default `dynamics.replicas`, or 1 where the config leaves it out.
        """
        replicas = self._replicas if replicas is None else replicas
        if not isinstance(replicas, int) or replicas < 1:
            raise InputError(f"replicas must be a whole number of at least 1, got {replicas!r}")
        with torch.inference_mode(False), torch.no_grad(), self._scope():
            device = self.masses.device
            positions = self._packer(self.force_field, replicas, self._boxes, self.seed, device)
            photon_q = self._thermal_photons(positions)
            still = torch.zeros_like(positions), torch.zeros_like(photon_q)
            return self.resample_momenta(State(positions, still[0], photon_q, still[1]))

    def resample_momenta(self, state: State) -> State:
        """The state with fresh Maxwell-Boltzmann momenta, which its time and the seed select."""
        self._check(state, classical=True)
        noise = self._noise(state, Purpose.ATOM_MOMENTA, Purpose.PHOTON_MOMENTA)
        return self.thermostat(state, noise, math.inf)

    def potential(self, state: State) -> Tensor:
        """The potential energy of molecules and cavity, [replica, bead]."""
        molecules, cavity = self._potentials(state)
        return molecules + cavity

    def dipoles(self, state: State) -> Tensor:
        """The dipole of each box, [replica, bead, box, 3]."""
        self._check(state)
        return self._surface().dipoles(state.positions, state.photon_q)

    def energies(self, state: State) -> dict[str, Tensor]:
        """The four parts of the total energy, each [replica, bead]."""
        molecules, cavity = self._potentials(state)
        atoms = state.momenta.square().flatten(-2) @ self.integrator.inverse_masses().flatten()
        return {
            "potential_molecules": molecules,
            "potential_cavity": cavity,
            "kinetic_atoms": atoms.sum(-1) / 2,
            "kinetic_photons": state.photon_p.square().sum((-2, -1)) / 2,
        }

    def forces(self, state: State) -> tuple[Tensor, Tensor]:
        """The forces on the atoms and on the photons, shaped as `positions` and `photon_q`."""
        self._check(state)
        with self._scope():
            return self._surface().forces(state.positions, state.photon_q)

    def rollout(
        self,
        state: State,
        steps: int,
        observe: Callable[[State], Any] | None = None,
        stride: int = 1,
        *,
        thermostat: bool = False,
    ) -> tuple[State, Any]:
        """Runs `steps` steps at constant energy or, with `thermostat`, at constant temperature.

        Args:
            observe: called on the state after every `stride`-th step. It returns a tensor, or a
                tuple or dict of tensors, and must not change parameters. The forces and
                dipoles of that state are at hand and cost nothing.

        Returns:
            The last state, and the observations as [steps // stride, ...] or None.

        Raises:
            BlowUpError: names the step and the box, and holds what was sound.
        """
        self._check(state, classical=True)

        def step(state: State) -> State:
            if thermostat:
                noise = self._noise(state, Purpose.ATOM_BATH, Purpose.PHOTON_BATH)
                state = self.thermostat(state, noise, self.timestep)
            return self.integrator(state, self._surface().forces)

        with self._scope():
            moves = self.timestep * self.integrator.inverse_masses()
            return rollout(step, lambda state: fault(state, moves), state, steps, observe, stride)

    def _check(self, state: State, classical: bool = False) -> None:
        check_state(state, self._boxes, len(self.masses), self._modes, self.masses.device)
        if self.cavity is None and self._modes:
            raise InputError(
                'the photon modes have no cavity. For none, load with {"cavity": None}.'
            )
        if classical and state.positions.shape[1] != 1:
            raise InputError(
                f"the state has {state.positions.shape[1]} beads, but the dynamics is classical "
                "and takes one"
            )

    def _noise(self, state: State, on_atoms: Purpose, on_photons: Purpose) -> tuple[Tensor, Tensor]:
        step, device = round(float(state.time) / self.timestep), state.momenta.device
        return (
            normal(self.seed, on_atoms, step, state.momenta.shape, device),
            normal(self.seed, on_photons, step, state.photon_p.shape, device),
        )

    def _thermal_photons(self, positions: Tensor) -> Tensor:
        """Boltzmann-distributed coordinates in each mode's parabola, which two forces define."""
        shape = (len(positions), 1, self._modes, 2)
        at_zero = self._surface().forces(positions, positions.new_zeros(shape))[1]
        stiffness = at_zero - self._surface().forces(positions, positions.new_ones(shape))[1]
        noise = normal(self.seed, Purpose.PHOTON_COORDINATES, 0, shape, positions.device)
        return at_zero / stiffness + noise * (self.thermostat.temperature / stiffness).sqrt()

    @contextmanager
    def _scope(self) -> Iterator[None]:
        """Holds derived tables for one call.

        Forces need autograd even under `no_grad`. Parameters are frozen meanwhile, so that
        they do not pull the force field off its fast path for a gradient that nobody wants.
        """
        wanted = torch.is_grad_enabled()
        unwanted = [] if wanted else [p for p in self.parameters() if p.requires_grad]
        try:
            for parameter in unwanted:
                parameter.requires_grad_(False)
            with torch.inference_mode(False), torch.set_grad_enabled(wanted), fixed_parameters():
                yield
        finally:
            for parameter in unwanted:
                parameter.requires_grad_(True)

    @derived
    def _surface(self) -> Surface:
        return Surface(self.force_field, self.dipole, self.cavity)

    def _potentials(self, state: State) -> tuple[Tensor, Tensor]:
        """The molecules' and the cavity's energy, each [replica, bead]."""
        self._check(state)
        with fixed_parameters():
            surface, place = self._surface(), (state.positions, state.photon_q)
            return surface.molecules(*place).sum(-1), surface.cavity(*place)
