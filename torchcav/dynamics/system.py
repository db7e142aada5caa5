"""Everything that defines the dynamics, as one immutable record for the package's own use.

A `Simulation` is the user's view of it. Code that needs other settings, such as a run that holds
only some of the boxes, makes a changed copy with `dataclasses.replace` and changes no simulation.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from torchcav.cavity.drives import Drive
from torchcav.cavity.energy import Cavity, has_modes
from torchcav.cavity.light_matter import LightMatterCoupling
from torchcav.cavity.polarizable import is_harmonic
from torchcav.dynamics.backend import (
    Backend,
    Choice,
    Chosen,
    Forces,
    choose_forces,
    choose_step,
    reasons_of,
)
from torchcav.dynamics.baths.driving import Schedule, patterns
from torchcav.dynamics.baths.edges import AbsorbingEdges
from torchcav.dynamics.baths.langevin import Langevin
from torchcav.dynamics.baths.thermostats_and_drives import Noise
from torchcav.dynamics.energy_terms import EnergyTerms
from torchcav.dynamics.forces.evaluator import ForceEvaluator
from torchcav.dynamics.integrators.verlet import VelocityVerlet
from torchcav.dynamics.kick import Kick
from torchcav.errors import InputError, Notice, PerformanceWarning
from torchcav.external.bound import BoundModel, bound_models
from torchcav.external.served import Served
from torchcav.kernels.batch import whole_batch
from torchcav.learned.structure import Structure
from torchcav.learned.surface import LearnedSurface
from torchcav.molecules.packing import Packer
from torchcav.parameters import Slots, fixed_parameters, is_transformed
from torchcav.sharding import Shard
from torchcav.state import State, check_state
from torchcav.structures.calculator import Calculated
from torchcav.structures.start import Start


@dataclass(frozen=True, eq=False)
class System:
    """The modules and settings of a simulation. `Simulation` describes the first ten fields.

    Attributes:
        structure: the elements, bonds and cell of one box.
        modes, replicas: how many photon modes there are, and how many replicas by default.
        start: stored boxes that take the place of a packing.
        relax: whether runs first remove the overlaps in that start.
        notify: receives what the user should be told.
        placement: why the device "auto" is this one, on a machine that has a GPU.
        verify: refuses a system whose GPU kernels are wrong on its device.
        warned: the slow paths of which the user has been warned.
    """

    force_field: nn.Module
    dipole: nn.Module
    cavity: nn.Module | None
    light_matter: LightMatterCoupling
    integrator: VelocityVerlet
    thermostat: Langevin
    edges: AbsorbingEdges | None
    drives: Mapping[str, Drive]
    seed: int
    shard: Shard
    structure: Structure
    packer: Packer
    backend: Backend
    modes: int
    replicas: int
    kick: Kick | None
    start: Start | None = None
    relax: bool = False
    notify: Callable[[Notice], None] = Notice.warn
    placement: str = ""
    verify: Callable[["System"], None] | None = None
    warned: set[str] = field(default_factory=set)

    @property
    def device(self) -> torch.device:
        return self.integrator.masses.device

    @property
    def kicked_polarizations(self) -> list[int]:
        """That of the config's `[kick]`, 0 for x or 1 for y. It is empty if there is no kick."""
        return [self.kick.polarization] if self.kick else []

    def modules(self) -> nn.ModuleList:
        """Returns all modules that can hold parameters."""
        baths = self.thermostat, self.edges, *self.drives.values()
        found = self.force_field, self.dipole, self.cavity, self.light_matter, self.integrator
        return nn.ModuleList(module for module in (*found, *baths) if module is not None)

    def _forces(self) -> Forces:
        modules = self.force_field, self.dipole, self.cavity, self.light_matter
        return choose_forces(*modules, self.shard)

    def evaluator(self) -> ForceEvaluator:
        """Returns the force evaluator. Within `fixed_parameters`, it is always the same one."""
        return self._forces().evaluator

    def has_pair_terms(self) -> bool:
        """Whether Lennard-Jones and Coulomb can be set apart, as multiple time stepping needs."""
        return any(term.has_pairs for term in self.evaluator().terms)

    def energy_terms(self) -> EnergyTerms:
        return EnergyTerms(self.evaluator(), self.integrator, self.thermostat.temperature)

    def step(self) -> Chosen:
        """Returns the fastest integration loop for a rollout that needs no gradient."""
        baths = self.thermostat, self.edges
        return choose_step(self.backend, self.evaluator(), self.integrator, *baths)

    def choice(self) -> Choice:
        """Says what computes each part, and why."""
        with torch.no_grad(), self.scope():
            return Choice.of(self.device, self._forces(), self.step(), self.placement)

    def verify_device(self) -> None:
        """Checks the GPU kernels, if they are used and this process has not checked them yet."""
        if self.verify and self.backend.uses_warp(self.device):
            self.verify(self)

    def off_the_kernels(self) -> list[str]:
        """Returns the reasons for which parts of a step run in torch."""
        with torch.no_grad(), self.scope():
            return reasons_of(self._forces(), self.step())

    def warn_of_slow_paths(self) -> None:
        """Warns of each part that has fallen to a much slower path, the first time that it has."""
        for text, slow in (reason for term in self._forces().terms for reason in term.reasons):
            if slow and text not in self.warned:
                self.warned.add(text)
                cost = "That is tens to hundreds of times slower than the kernels."
                self.notify(Notice(f"{text}. {cost}", PerformanceWarning))

    def warn_of_excursions(self, state: State) -> None:
        """Warns if the molecules have left the range of a learned surface, or have fallen apart."""
        for owner in () if is_transformed() else (self.force_field, self.dipole, self.light_matter):
            for module in owner.modules():
                if isinstance(module, LearnedSurface):
                    module.warn_outside(state.positions, lambda text: self.notify(Notice(text)))
                elif isinstance(module, Served):
                    module.warn_of_broken_bonds(state.positions, self.notify)

    def harmonic_cavity(self, purpose: str) -> Cavity:
        """Returns the cavity, for a `purpose` whose formulas assume a built-in coupling."""
        if not is_harmonic(self.light_matter):
            raise InputError(f"{purpose} needs the standard light-matter coupling")
        if not has_modes(self.cavity):
            own = f"a {type(self.cavity).__name__} with its own energy"
            raise InputError(
                f"{purpose} needs a cavity with mode functions, but this simulation has "
                + ("none" if self.cavity is None else own)
            )
        return self.cavity

    def noise(self, copies: int = 1) -> Noise:
        """Returns the thermal noise, for replicas in `copies` groups that all get the same."""
        draw = self.backend.normal(self.device)
        return Noise(self.seed, self.integrator.timestep, self.shard, draw, copies)

    def drive_tables(self, steps: int) -> dict[str, tuple[Tensor, Tensor]]:
        """Returns each drive's complex signal [steps + 1] from the onset, and its pattern."""
        if not self.drives:
            return {}
        signals = Schedule(0.0, self.integrator.timestep, 0).signals(
            self.drives, steps, self.device
        )
        shapes = patterns(self.drives, self.cavity, self.shard.boxes, self.modes)
        return {name: (signals[:, n], shapes[name]) for n, name in enumerate(shapes)}

    def calculator_description(self) -> str | None:
        """Describes the ASE calculator as JSON, if one is in use."""
        found = (module for module in self.modules().modules() if isinstance(module, Calculated))
        return next((module.evaluations.description for module in found), None)

    def torch_models(self) -> dict[str, BoundModel]:
        """Returns the user's torch models, under "potential" and "dipole"."""
        return bound_models(self.force_field, self.dipole)

    def check(self, state: State, with_beads: bool = False) -> None:
        """Refuses a state of another size, and one with other beads if `with_beads`."""
        check_state(
            state, len(self.shard.own), len(self.integrator.masses), self.modes, self.device
        )
        if self.cavity is None and self.modes:
            raise InputError(
                'the photon modes have no cavity. For none, load with {"cavity": None}.'
            )
        beads = state.positions.shape[1], self.thermostat.beads
        if with_beads and beads[0] != beads[1]:
            raise InputError("the state has {} beads, but dynamics.beads is {}".format(*beads))

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Surrounds a call that computes forces, and keeps the derived tables for its length.

        Forces need autograd even under `no_grad`. The parameters are frozen meanwhile, so that no
        module leaves its fast path for a gradient that nobody wants.
        """
        wanted = torch.is_grad_enabled()
        frozen: AbstractContextManager[None] = nullcontext()
        with torch.inference_mode(False), torch.set_grad_enabled(wanted), fixed_parameters():
            if not wanted and any(x.requires_grad for x in self.modules().parameters()):
                slots = Slots(self.modules(), buffers=False)
                frozen = slots.filled([parameter.detach() for parameter in slots.tensors])
            with frozen, self.summing(), whole_batch(self.batch_size):
                yield

    def batch_size(self, own: int) -> int:
        """Returns how many boxes all ranks have together, if this one has `own` boxes."""
        shard = self.shard
        if shard.replicas is not None:
            return shard.replicas * self.thermostat.beads * shard.boxes
        return own * shard.boxes // len(shard.own)

    def summing(self) -> AbstractContextManager[None]:
        """Within the block, gradients by the molecules' parameters add up over all ranks."""
        return self.shard.summing(self.force_field, self.dipole, self.integrator, self.thermostat)
