"""Joins molecules, cavity and dynamics into one module."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchcav.cavity.energy import has_modes
from torchcav.dynamics.driving import Schedule, patterns
from torchcav.dynamics.edges import AbsorbingEdges
from torchcav.dynamics.health import fault
from torchcav.dynamics.kick import Kick
from torchcav.dynamics.langevin import Langevin
from torchcav.dynamics.ledger import Ledger
from torchcav.dynamics.propagator import Propagator
from torchcav.dynamics.rollout import check_lengths, rollout
from torchcav.dynamics.starting import Change, adapted, adopted, reequilibrated
from torchcav.dynamics.surface import Surface, surface_of
from torchcav.dynamics.surroundings import Listener, Noise
from torchcav.dynamics.thermal import Thermal
from torchcav.dynamics.verlet import VelocityVerlet
from torchcav.errors import InputError, warn_of_accuracy
from torchcav.learned.structure import Structure
from torchcav.learned.surface import LearnedSurface
from torchcav.molecules.packing import Packer
from torchcav.parameters import Slots, fixed_parameters, is_transformed, parameters_are_fixed
from torchcav.sharding import Shard
from torchcav.state import State, check_state
from torchcav.structures.atoms import from_atoms, to_atoms
from torchcav.structures.calculator import Calculated
from torchcav.structures.start import Start

if TYPE_CHECKING:
    from ase import Atoms


class Simulation(nn.Module):
    """Boxes of molecules in a cavity. Make one with `torchcav.load`. All is in atomic units.

    Any module with the same contract can be assigned in place of the first three attributes.

    Attributes:
        force_field: positions [..., atom, 3] → energy [...].
        dipole: positions [..., atom, 3] → dipole [..., 3].
        cavity: dipoles [..., box, 3] and photon_q [..., mode, 2] → energy [...]; or None.
            If it has a `lifetime`, the photons are lossy.
        drives: a `ModuleDict` of `Drive`.
        edges: the absorbing edges, or None.
        seed: selects the packing, the thermal momenta and the thermostat's noise.
        shard: which boxes this process holds: `shard.own` of `shard.boxes`.

    What the manual does not name, such as `start` and `on_excursion`, is for the package's own use.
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
        structure: Structure,
        boxes: int,
        modes: int,
        replicas: int,
        seed: int,
        kick: Kick | None,
        backend: str,
        relax: bool,
    ) -> None:
        super().__init__()
        self.force_field, self.dipole, self.cavity = force_field, dipole, cavity
        self.integrator, self.thermostat = integrator, thermostat
        self.seed, self._structure = seed, structure
        self.drives: Any = nn.ModuleDict()
        self.edges: AbsorbingEdges | None = None
        self.listener: Listener | None = None
        self.start: Start | None = None
        self.on_excursion: Callable[[str], None] = warn_of_accuracy
        self.on_start: Callable[[Change], None] = Change.warn
        self.shard = Shard.of(boxes)
        self._packer, self._modes, self._replicas = packer, modes, replicas
        self._kick, self._backend, self._relax = kick, backend, relax

    def __setattr__(self, name: str, value: Any) -> None:
        # Torch would register the module and go on calling the method of that name.
        if isinstance(value, nn.Module) and hasattr(Simulation, name):
            raise InputError(f"{name} is a method. Assign to force_field, dipole or cavity.")
        if name == "drives" and not isinstance(value, nn.ModuleDict):
            value = nn.ModuleDict(value)
        super().__setattr__(name, value)

    @property
    def masses(self) -> Tensor:
        """[atom], in electron masses."""
        return self.integrator.masses

    @property
    def elements(self) -> list[str]:
        """Of the atoms of one box."""
        return list(self._structure.symbols)

    @property
    def cell(self) -> Tensor:
        """Its three edges."""
        return self._structure.cell.diagonal().clone()

    @property
    def timestep(self) -> float:
        return self.integrator.timestep

    @property
    def beads(self) -> int:
        return self.thermostat.beads

    @property
    def kicked_polarizations(self) -> list[int]:
        """That of the config's `[kick]`, 0 for x or 1 for y; empty with no kick."""
        return [self._kick.polarization] if self._kick else []

    @property
    def kick_is_bare(self) -> bool | None:
        """For the package's own use: the config's `kick.bare`, or None if it is left out."""
        return self._kick.bare if self._kick else None

    def bare(self) -> "Simulation":
        """One box of the same liquid, with no cavity. It shares modules and parameters."""
        bare = Simulation(
            *(self.force_field, self.dipole, None, self.integrator, self.thermostat, self._packer),
            structure=self._structure,
            boxes=1,
            modes=0,
            replicas=self._replicas,
            seed=self.seed,
            kick=None,
            backend=self._backend,
            relax=self._relax,
        )
        bare.on_excursion, bare.on_start, bare.start = self.on_excursion, self.on_start, self.start
        return bare

    def initial_state(self, replicas: int | None = None) -> State:
        """Packed and relaxed boxes, with thermal momenta and photons. It is not equilibrated.

        The beads of a ring polymer start in one place. With `dynamics.start`, the stored boxes
        take the place of the packing, and what they lack is drawn. What belongs to another cavity,
        other masses or another temperature is drawn anew or rescaled, with a warning.

        Args:
            replicas: by default `dynamics.replicas`, or 1 where the config leaves it out.
        """
        replicas = self._replicas if replicas is None else replicas
        if not isinstance(replicas, int) or replicas < 1:
            raise InputError(f"replicas must be a whole number of at least 1, got {replicas!r}")
        if self.start:
            return self._started(self.start, replicas)
        with torch.inference_mode(False), torch.no_grad(), self._scope():
            device = self.masses.device
            positions = self._packer(self.force_field, replicas, self.shard, self.seed, device)
            return self._thermal().completed(
                Start((), None, positions.repeat_interleave(self.beads, 1))
            )

    def _started(self, start: Start, replicas: int, silent: bool = False) -> State:
        with torch.inference_mode(False), torch.no_grad(), self._scope():
            state, changes = adapted(start, self._thermal(), replicas)
        for change in () if silent else changes:
            self.on_start(change)
        return state

    def relaxed(self, state: State) -> State:
        """With overlaps removed as in a packing, beads in one place, and all else drawn anew."""
        self._check(state, moving=True)
        with torch.inference_mode(False), torch.no_grad(), self._scope():
            positions = self._packer.relax(self.force_field, state.positions.mean(1, keepdim=True))
            beads = positions.repeat_interleave(self.beads, 1)
            return self._thermal().completed(Start((), None, beads, time=state.time))

    def opening_state(self, replicas: int) -> State:
        """That with which runs and analyses begin: the initial one, after any `dynamics.relax`."""
        if self._relax and self.start:  # nothing but the centroids will be left of it
            state = self._started(self.start, replicas, silent=True)
        else:
            state = self.initial_state(replicas)
        # Between two steps the clock could select the same noise twice, and frames must fall on
        # the slow forces.
        every = self.integrator.slow_every
        steps = every * round(state.time / (every * self.timestep))
        state = state.replace(time=steps * self.timestep)
        return self.relaxed(state) if self._relax else state

    def gathered(self, state: State) -> State:
        """With the boxes of all ranks, on every rank. Unless they are sharded, it is the same."""
        self._check(state)
        positions, momenta = map(self.shard.whole, (state.positions, state.momenta))
        return state.replace(positions=positions, momenta=momenta)

    def to_atoms(self, state: State) -> list["Atoms"]:
        """An `ase.Atoms` for each replica, bead and box, in that order."""
        start = Start.of(self.gathered(state), self.elements, self.cell.tolist())
        start = replace(start, temperature=self.thermostat.temperature)
        if self._modes:
            with torch.no_grad(), self._scope():
                frequency, rest = self._thermal().parabolas(state.positions)
            start = replace(start, photon_frequency=frequency, photon_rest=rest)
        return to_atoms(start, self.masses)

    def from_atoms(self, atoms: "Atoms | Sequence[Atoms]") -> State:
        """The state of one `ase.Atoms` or several, adapted as a start is in `initial_state`."""
        start = self.fitted(from_atoms(atoms if isinstance(atoms, Sequence) else [atoms]))
        stored, boxes = start.positions.shape[0] * start.positions.shape[2], self.shard.boxes
        if stored % boxes and stored > boxes:
            raise InputError(f"{stored} structures do not fill replicas of {boxes} boxes")
        return self._started(start, max(1, stored // boxes))

    def fitted(self, start: Start) -> Start:
        """With whole molecules and the simulation's beads, if it holds boxes of this kind."""
        return start.fitted(self._structure, self._packer.topology.geometry, self.beads)

    def adopted(self, start: Start) -> tuple[Start, list[str]]:
        """A fitted start, marked as this system's own, and notes on what in it is not thermal."""
        with torch.no_grad(), self._scope():
            return adopted(start, self._thermal())

    def reequilibrated(self, state: State) -> State:
        """A thermal state, with new photon coordinates if other parameters have made them hot."""
        with torch.no_grad(), self._scope():
            return reequilibrated(state, self._thermal())

    def calculator_description(self) -> str | None:
        """As JSON, if an ASE calculator is in use."""
        found = (module for module in self.modules() if isinstance(module, Calculated))
        return next((module.evaluations.description for module in found), None)

    def resample_momenta(self, state: State) -> State:
        """The state with fresh Maxwell-Boltzmann momenta, which its time and the seed select."""
        self._check(state, moving=True)
        with self._summing():
            return self._thermal().momenta(state)

    def kick(self, state: State, *, bare: bool | None = None) -> State:
        """The state just after the config's `[kick]`. `bare` takes the place of `kick.bare`."""
        self._check(state)
        if self._kick is None:
            raise InputError("the config has no [kick]")
        kick = self._kick if bare is None else replace(self._kick, bare=bare)
        return kick(state, self.cavity, lambda now: self.forces(now)[1])

    def potential(self, state: State) -> Tensor:
        """The potential energy of molecules and cavity, [replica, bead]."""
        self._check(state)
        with fixed_parameters(), self._summing():
            surface, place = self._surface(), (state.positions, state.photon_q)
            cavity = surface.cavity_energy(surface.coupled_dipoles(*place), state.photon_q)
            return self.shard.whole(surface.molecules(*place)).sum(-1) + cavity

    def dipoles(self, state: State) -> Tensor:
        """The dipole of each box, [replica, bead, box, 3]."""
        self._check(state)
        with self._summing():
            return self.shard.whole(self._surface().own_dipoles(state.positions, state.photon_q))

    def energies(self, state: State) -> dict[str, Tensor]:
        """The parts of the total energy, each [replica, bead].

        Beads are at P times the temperature, and add the part `potential_springs`.
        """
        self._check(state)
        with fixed_parameters(), self._summing():
            ledger = self.ledger()
            by_box = self.shard.whole(ledger.by_box(state))
            dipoles = ledger.surface.coupled_dipoles(state.positions, state.photon_q)
            return ledger.totals(by_box, dipoles, state.photon_q, state.photon_p)

    def box_energy(self, state: State) -> Tensor:
        """The potential and kinetic energy of each box's molecules, [replica, bead, box]."""
        self._check(state)
        with fixed_parameters(), self._summing():
            return self.shard.whole(self.ledger().by_box(state)).sum(-1)

    def field_intensity(self, state: State, *, bare: bool = False) -> Tensor:
        """|Σ f (ω (q − q₀) + i p)|² / 2 at each box in hartree, [replica, bead, box].

        Args:
            bare: take q₀ = 0, as the paper does, and not the minimum that the dipoles give q.
        """
        self._check(state)
        if not has_modes(self.cavity):
            raise InputError("the field's intensity needs a cavity with mode functions")
        minimum = 0.0 if bare else self.cavity.photon_minimum(self.dipoles(state))
        amplitudes = self.cavity.amplitudes(state.photon_q - minimum, state.photon_p)
        return torch.view_as_real(amplitudes).square().sum((-2, -1))

    def drive_tables(self, steps: int) -> dict[str, tuple[Tensor, Tensor]]:
        """By drive, its complex signal [steps + 1] from the onset, and its pattern."""
        if not self.drives:
            return {}
        signals = Schedule(0.0, self.timestep, 0).signals(self.drives, steps, self.masses.device)
        shapes = patterns(self.drives, self._surface(), self._modes)
        return {name: (signals[:, n], shapes[name]) for n, name in enumerate(shapes)}

    def quantum_kinetic(self, state: State) -> dict[str, Tensor]:
        """The centroid-virial kinetic energy of `atoms` and `photons`, each [replica]."""
        self._check(state)
        with self._scope():
            atoms, photons = self.ledger().quantum_kinetic(state)
        return {"atoms": self.shard.whole(atoms).sum((1, 2)), "photons": photons[:, 0]}

    def ledger(self) -> Ledger:
        """For the package's own use, while the parameters are fixed."""
        return Ledger(self._surface(), self.integrator, self.thermostat.temperature)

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
        drive: bool | None = None,
        copies: int = 1,
    ) -> tuple[State, Any]:
        """Runs `steps` steps of the production dynamics or, with `thermostat`, of equilibration.

        Production keeps the energy, but for drives, cavity loss and the damping of a ring
        polymer's internal modes. The thermostat holds every atom and photon at the temperature.

        Args:
            observe: called on the state after every `stride`-th step. It returns a tensor, or a
                tuple or dict of tensors, and must not change parameters. Without gradients,
                the dipoles and energies of that state are at hand and cost little.
            drive: whether the drives act; by default they do unless the thermostat is on. Their
                time counts from the state's `onset` or, if it has none, from now.
            copies: the replicas are this many consecutive groups that all get the same noise.

        Returns:
            The last state, and the observations as [steps // stride, ...] or None.

        Raises:
            BlowUpError: names the step and the box, and holds what was sound.
        """
        self._check(state, moving=True)
        if not isinstance(copies, int) or copies < 1 or len(state.positions) % copies:
            raise InputError(
                f"copies must divide the {len(state.positions)} replicas, got {copies!r}"
            )
        driven = bool(self.drives) and (not thermostat if drive is None else drive)
        onset = (state.time if state.onset is None else state.onset) if driven else None
        check_lengths(steps, stride, observe is not None)
        schedule = None if onset is None else Schedule.of(onset, self.timestep, state.time)
        with self._scope():
            propagator = Propagator(
                (self.force_field, self.dipole, self.cavity),
                self.integrator,
                self.thermostat,
                self.edges,
                dict(self.drives),
                self._noise(copies),
                self._backend,
                thermostat,
                (len(state.positions), self._modes),
                schedule,
                schedule.signals(self.drives, steps, self.masses.device) if schedule else None,
                self.listener,
            )
            move = self.timestep * self.integrator.inverse_masses()
            health = partial(fault, move_per_momentum=move, shard=self.shard)
            start = state if onset == state.onset else state.replace(onset=onset)
            adjoint = partial(propagator.adjoint, self)
            return rollout(
                propagator.march, health, self._watch, start, steps, observe, stride, adjoint
            )

    def _check(self, state: State, moving: bool = False) -> None:
        sizes = len(self.shard.own), len(self.masses), self._modes
        check_state(state, *sizes, self.masses.device)
        if self.cavity is None and self._modes:
            raise InputError(
                'the photon modes have no cavity. For none, load with {"cavity": None}.'
            )
        if moving and state.positions.shape[1] != self.beads:
            raise InputError(
                f"the state has {state.positions.shape[1]} beads, "
                f"but dynamics.beads is {self.beads}"
            )
        if not (moving or parameters_are_fixed()):  # a rollout watches at its own pace
            self._watch(state)

    def _watch(self, state: State) -> None:
        if not is_transformed():
            for module in self.modules():
                if isinstance(module, LearnedSurface):
                    module.warn_outside(state.positions, self.on_excursion)

    def _noise(self, copies: int = 1) -> Noise:
        return Noise(self.seed, self.timestep, self.shard, self._backend == "auto", copies)

    def _thermal(self) -> Thermal:
        return Thermal(self._surface(), self.thermostat, self._noise(), self._modes)

    @contextmanager
    def _scope(self) -> Iterator[None]:
        """Holds derived tables for one call.

        Forces need autograd even under `no_grad`. Parameters are frozen meanwhile, so that
        they do not pull the force field off its fast path for a gradient that nobody wants.
        """
        wanted = torch.is_grad_enabled()
        frozen: AbstractContextManager[None] = nullcontext()
        with torch.inference_mode(False), torch.set_grad_enabled(wanted), fixed_parameters():
            if not wanted and any(parameter.requires_grad for parameter in self.parameters()):
                slots = Slots(self, buffers=False)
                frozen = slots.filled([parameter.detach() for parameter in slots.tensors])
            with frozen, self._summing():
                yield

    def _summing(self) -> AbstractContextManager[None]:
        return self.shard.summing(self.force_field, self.dipole, self.integrator, self.thermostat)

    def _surface(self) -> Surface:
        return surface_of(self.force_field, self.dipole, self.cavity, self.shard)
