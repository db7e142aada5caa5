"""The simulation: molecules, cavity and dynamics in one torch module."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchcav.cavity.light_matter import LightMatterCoupling
from torchcav.cavity.polarizable import PolarizableCoupling
from torchcav.dynamics import initialization
from torchcav.dynamics.forces.functions import BoxFunction
from torchcav.dynamics.rollout import rollout
from torchcav.dynamics.system import System
from torchcav.dynamics.thermal import parabolas, with_thermal_momenta
from torchcav.errors import InputError
from torchcav.parameters import fixed_parameters, parameters_are_fixed
from torchcav.sharding import Shard
from torchcav.state import State
from torchcav.structures.atoms import from_atoms, to_atoms
from torchcav.structures.start import Start

if TYPE_CHECKING:
    from ase import Atoms


class Simulation(nn.Module):
    """Boxes of molecules in a cavity. Make one with `torchcav.load`.

    Everything is in Hartree atomic units. A simulation holds no positions: its methods take a
    `State` and never change it. Each of the first four attributes may be replaced by any module
    that takes and returns the same.

    Attributes:
        force_field: maps positions `[..., atom, 3]` to the energy of each box, `[...]`.
        dipole: maps positions `[..., atom, 3]` to the dipole of each box, `[..., 3]`.
        cavity: maps dipoles `[..., box, 3]` and `photon_q` `[..., mode, 2]` to an energy `[...]`.
            It is None for a bare liquid. If it has a `lifetime`, the photons are lossy.
        light_matter: the `LightMatterCoupling`, which hands the dipoles to the cavity.
        integrator: the velocity Verlet module, which holds the masses and the time step.
        thermostat: the Langevin module, whose `temperature` is kT in hartree.
        edges: the absorbing edges, or None.
        drives: a `ModuleDict` of `Drive`.
        seed: selects the packing, the thermal momenta and the thermostat's noise.
        shard: says which boxes this process holds: the range `shard.own`, of `shard.boxes` in all.

    Example:
        ```python
        sim = tc.load("cavity0")
        state, _ = sim.rollout(sim.initial_state(), 200, thermostat=True)
        state, dipoles = sim.rollout(state, 200, observe=sim.dipoles, stride=4)
        ```
    """

    def __init__(self, system: System) -> None:
        super().__init__()
        self.force_field, self.dipole = system.force_field, system.dipole
        self.cavity, self.light_matter = system.cavity, system.light_matter
        self.integrator, self.thermostat = system.integrator, system.thermostat
        self.drives: Any = system.drives
        self.edges, self.seed, self.shard = system.edges, system.seed, system.shard
        self._system = system

    def __setattr__(self, name: str, value: Any) -> None:
        # Torch would register the module and go on calling the method of that name.
        if isinstance(value, nn.Module) and hasattr(Simulation, name):
            raise InputError(f"{name} is a method. Assign to force_field, dipole or cavity.")
        if name == "light_matter" and not isinstance(value, LightMatterCoupling):
            raise InputError("light_matter must be a torchcav.LightMatterCoupling")
        if name == "drives" and not isinstance(value, nn.ModuleDict):
            value = nn.ModuleDict(value)
        super().__setattr__(name, value)

    def _apply(self, *arguments: Any, **options: Any) -> "Simulation":
        """Torch calls this for `to` and `cuda`, which may bring the kernels to a new device."""
        super()._apply(*arguments, **options)
        system_of(self).verify_device()
        return self

    @property
    def masses(self) -> Tensor:
        """The masses of the atoms of one box, `[atom]`, in electron masses."""
        return self.integrator.masses

    @property
    def elements(self) -> list[str]:
        """The chemical symbols of the atoms of one box."""
        return list(self._system.structure.symbols)

    @property
    def cell(self) -> Tensor:
        """The lengths of the three edges of a box, `[3]`, in bohr."""
        return self._system.structure.cell.diagonal().to(self.masses.device, copy=True)

    @property
    def timestep(self) -> float:
        """The time step, in atomic units."""
        return self.integrator.timestep

    @property
    def beads(self) -> int:
        """The number of beads in each ring polymer. It is 1 for classical dynamics."""
        return self.thermostat.beads

    def backend(self) -> dict[str, Any]:
        """Says what computes each part of a rollout that needs no gradient, and why.

        Returns:
            The `device`; the engines of the `forces`, the `coupling` and the `step`; and a list
            of `reasons`. `torchcav check` shows the same.
        """
        return system_of(self).choice()._asdict()

    def bare(self) -> "Simulation":
        """Returns one box of the same liquid with no cavity. It shares modules and parameters."""
        no_light = {"cavity": None, "edges": None, "kick": None, "drives": dict[str, Any]()}
        polarizable = isinstance(self.light_matter, PolarizableCoupling)
        coupling = self.light_matter if polarizable else LightMatterCoupling()
        return with_settings(self, modes=0, shard=Shard.of(1), light_matter=coupling, **no_light)

    def initial_state(self, replicas: int | None = None) -> State:
        """Returns packed and relaxed boxes with thermal momenta and photons, not yet equilibrated.

        The beads of a ring polymer start in one place. With `dynamics.start`, the stored boxes
        take the place of the packing, and what they lack is drawn. What belongs to another cavity,
        other masses or another temperature is drawn anew or rescaled, with a warning.

        Args:
            replicas: the number of independent copies of the system. By default it is
                `dynamics.replicas`, or 1 where the config leaves that out.
        """
        replicas = self._system.replicas if replicas is None else replicas
        if not isinstance(replicas, int) or replicas < 1:
            raise InputError(f"replicas must be a whole number of at least 1, got {replicas!r}")
        return initialization.initial_state(system_of(self), replicas)

    def relaxed(self, state: State) -> State:
        """Moves overlapping atoms apart. Beads are put in one place, and all else is drawn anew.

        Args:
            state: the state whose atoms may overlap.
        """
        return initialization.relaxed(_checked(self, state, moving=True), state)

    def gathered(self, state: State) -> State:
        """Returns the state with the boxes of all ranks. With one rank, that is the same state.

        Args:
            state: this rank's part of the state.
        """
        shard = _checked(self, state).shard
        positions, momenta = map(shard.all_gather, (state.positions, state.momenta))
        return state.replace(positions=positions, momenta=momenta)

    def to_atoms(self, state: State) -> list["Atoms"]:
        """Returns an `ase.Atoms` for each replica, bead and box, in that order.

        Args:
            state: the atoms and the photons.
        """
        start = Start.of(self.gathered(state), self.elements, self.cell.tolist())
        start = replace(start, temperature=self.thermostat.temperature)
        if self._system.modes:
            frequency, rest = parabolas(system_of(self), state.positions)
            start = replace(start, photon_frequency=frequency, photon_rest=rest)
        return to_atoms(start, self.masses)

    def from_atoms(self, atoms: "Atoms | Sequence[Atoms]") -> State:
        """Returns the state of one `ase.Atoms` or several, completed as in `initial_state`.

        Args:
            atoms: one structure, or one for each replica, bead and box. Its atoms must be in the
                order of the force field's molecules.
        """
        system, frames = system_of(self), atoms if isinstance(atoms, Sequence) else [atoms]
        start = initialization.fitted(system, from_atoms(frames))
        stored, boxes = start.positions.shape[0] * start.positions.shape[2], self.shard.boxes
        if stored % boxes and stored > boxes:
            raise InputError(f"{stored} structures do not fill replicas of {boxes} boxes")
        return initialization.initial_state(replace(system, start=start), max(1, stored // boxes))

    def resample_momenta(self, state: State) -> State:
        """Returns the state with fresh Maxwell-Boltzmann momenta, chosen by its time and `seed`.

        Args:
            state: the state whose coordinates are kept.
        """
        system = _checked(self, state, moving=True)
        with system.summing():
            return with_thermal_momenta(system, state)

    def kick(self, state: State, *, bare: bool | None = None) -> State:
        """Returns the state just after the config's `[kick]`.

        Args:
            state: the state before the kick.
            bare: takes the place of the config's `kick.bare`.
        """
        if (kick := _checked(self, state).kick) is None:
            raise InputError("the config has no [kick]")
        kick = kick if bare is None else replace(kick, bare=bare)
        return kick(state, self.cavity, lambda now: self.forces(now)[1])

    def potential(self, state: State) -> Tensor:
        """Returns the potential energy of molecules and cavity in hartree, `[replica, bead]`.

        Args:
            state: the atoms and the photons.
        """
        system, place = _checked(self, state), (state.positions, state.photon_q)
        with fixed_parameters(), system.summing():
            evaluator = system.evaluator()
            cavity = evaluator.coupling.energy(evaluator.all_properties(*place), state.photon_q)
            return self.shard.all_gather(evaluator.molecular_energy(*place)).sum(-1) + cavity

    def dipoles(self, state: State) -> Tensor:
        """Returns the dipole of each box in e·bohr, `[replica, bead, box, 3]`.

        Args:
            state: the atoms and the photons.
        """
        system = _checked(self, state)
        with system.summing():
            if parameters_are_fixed():  # During a rollout, its evaluator may have them at hand.
                own = system.evaluator().properties(state.positions, state.photon_q)[..., :3]
            else:
                own = BoxFunction("dipole", self.dipole, 3)(state.positions)
            return self.shard.all_gather(own)

    def polarizabilities(self, state: State) -> Tensor:
        """Returns the learned polarizability of each box in bohr³, `[replica, bead, box, 3, 3]`.

        Args:
            state: the atoms and the photons.
        """
        system = _checked(self, state)
        if not isinstance(self.light_matter, PolarizableCoupling):
            raise InputError("molecules.polarizability names no learned surface in this simulation")
        with fixed_parameters(), system.summing():
            own = system.evaluator().properties(state.positions, state.photon_q)[..., 3:]
            return self.shard.all_gather(own).unflatten(-1, (3, 3))

    def energies(self, state: State) -> dict[str, Tensor]:
        """Returns the parts of the total energy in hartree, each `[replica, bead]`.

        The keys are `potential_molecules`, `potential_cavity`, `kinetic_atoms` and
        `kinetic_photons`. Ring polymers add `potential_springs`, and their P beads are at P times
        the temperature.

        Args:
            state: the atoms and the photons.
        """
        system = _checked(self, state)
        with fixed_parameters(), system.summing():
            terms = system.energy_terms()
            by_box = self.shard.all_gather(terms.by_box(state))
            properties = terms.evaluator.all_properties(state.positions, state.photon_q)
            return terms.totals(by_box, properties, state.photon_q, state.photon_p)

    def box_energy(self, state: State) -> Tensor:
        """Returns each box's potential plus kinetic energy in hartree, `[replica, bead, box]`.

        Args:
            state: the atoms and the photons.
        """
        system = _checked(self, state)
        with fixed_parameters(), system.summing():
            return self.shard.all_gather(system.energy_terms().by_box(state)).sum(-1)

    def field_intensity(self, state: State, *, bare: bool = False) -> Tensor:
        """Returns |Σ f (ω (q − q₀) + i p)|² / 2 at each box in hartree, `[replica, bead, box]`.

        Args:
            state: gives the photon coordinates q and momenta p.
            bare: take q₀ = 0, as the paper does, and not the minimum that the dipoles give q.
        """
        cavity = _checked(self, state).harmonic_cavity("the field's intensity")
        minimum = 0.0 if bare else cavity.photon_minimum(self.dipoles(state))
        amplitudes = cavity.amplitudes(state.photon_q - minimum, state.photon_p)
        return torch.view_as_real(amplitudes).square().sum((-2, -1))

    def quantum_kinetic(self, state: State) -> dict[str, Tensor]:
        """Returns the centroid-virial kinetic energy of `atoms` and `photons`, each `[replica]`.

        Args:
            state: the atoms and the photons.
        """
        system = _checked(self, state)
        with system.scope():
            atoms, photons = system.energy_terms().quantum_kinetic(state)
        return {"atoms": self.shard.all_gather(atoms).sum((1, 2)), "photons": photons[:, 0]}

    def forces(self, state: State) -> tuple[Tensor, Tensor]:
        """Returns the forces on the atoms and on the photons, shaped as their coordinates.

        Args:
            state: the atoms and the photons.
        """
        system = _checked(self, state)
        with system.scope():
            system.warn_of_slow_paths()
            return system.evaluator().forces(state.positions, state.photon_q)

    def rollout(
        self,
        state: State,
        steps: int,
        observe: Callable[[State], Any] | None = None,
        stride: int = 1,
        *,
        thermostat: bool = False,
        drive: bool | None = None,
        copies: int = 1,
    ) -> tuple[State, Any]:
        """Runs the dynamics. The results are differentiable in the state and in every parameter.

        Without the thermostat, the energy is conserved except for drives, cavity loss and the
        damping of a ring polymer's internal modes.

        Args:
            state: where the dynamics starts.
            steps: the number of time steps.
            observe: is called on the state after every `stride`-th step. It returns a tensor, or a
                tuple or dict of tensors, and must not change parameters. Without gradients,
                the dipoles and energies of that state are at hand and cost little.
            stride: the number of steps from one observation to the next.
            thermostat: whether a Langevin bath holds every atom and photon at the temperature.
            drive: whether the drives act. By default they do unless the thermostat is on. Their
                time counts from the state's `onset` or, if it has none, from now.
            copies: divides the replicas into this many consecutive groups with the same noise.

        Returns:
            The last state, and the observations stacked as `[steps // stride, ...]` or None.

        Raises:
            BlowUpError: if the dynamics becomes unstable. The error names the step and the box,
                and holds the last sound state.
        """
        options: dict[str, Any] = {"thermostat": thermostat, "drive": drive, "copies": copies}
        return rollout(system_of(self), state, steps, observe, stride, **options)


_ASSIGNABLE = "force_field", "dipole", "cavity", "light_matter", "integrator", "thermostat", "edges"


def system_of(simulation: Simulation) -> System:
    """Returns the simulation as it is now, with whatever the user has assigned to it."""
    now = {name: getattr(simulation, name) for name in (*_ASSIGNABLE, "seed", "shard")}
    return replace(simulation._system, drives=dict(simulation.drives), **now)


def with_settings(simulation: Simulation, **changes: Any) -> Simulation:
    """Returns a simulation that shares the modules, with other values for fields of `System`."""
    return Simulation(replace(system_of(simulation), **changes))


def _checked(simulation: Simulation, state: State, moving: bool = False) -> System:
    system = system_of(simulation)
    system.check(state, with_beads=moving)
    if not (moving or parameters_are_fixed()):  # A rollout looks for excursions at its own pace.
        system.warn_of_excursions(state)
    return system
