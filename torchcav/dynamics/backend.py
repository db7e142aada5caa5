"""Chooses what computes each part of a simulation, and says why.

Plain torch defines every result. A kernel may replace a part only if that part is built in: no
subclass, hook or other code of the user's changes it. This is the only module that asks.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchcav.cavity.energy import has_modes
from torchcav.cavity.light_matter import LightMatterCoupling, is_standard
from torchcav.cavity.polarizable import PolarizableCoupling
from torchcav.dynamics.device_loop import DeviceLoop
from torchcav.dynamics.forces.coupling import Coupling
from torchcav.dynamics.forces.evaluator import ForceEvaluator
from torchcav.dynamics.forces.functions import BoxFunction, OnKernel, PointCharges, checked
from torchcav.dynamics.forces.terms import KernelTerm, Term, TorchTerm
from torchcav.dynamics.integrators.fused import FusedStep
from torchcav.dynamics.integrators.fused_terms import FusedTerms
from torchcav.dynamics.integrators.ring_polymer import RingPolymerVerlet
from torchcav.dynamics.integrators.verlet import VelocityVerlet, torch_step
from torchcav.dynamics.loop import integrate
from torchcav.errors import InputError
from torchcav.external.bound import BoundModel
from torchcav.external.served import Served
from torchcav.kernels.autograd import DifferentiableKernel
from torchcav.kernels.interface import ForceFieldKernel, Kernels
from torchcav.kernels.registry import kernels_for, warp_kernels
from torchcav.kernels.surface_interface import SurfaceKernel
from torchcav.learned.surface import LearnedSurface
from torchcav.molecules.bonded import BondedTerm
from torchcav.molecules.dipole import PointChargeDipole
from torchcav.molecules.ewald import Ewald
from torchcav.molecules.force_field import ForceField, SumOfTerms
from torchcav.molecules.lennard_jones import LennardJones
from torchcav.molecules.pairs import PeriodicPairs
from torchcav.molecules.term_kernels import PAIR_TERMS, kernel_for, plain_energy
from torchcav.noise import normal
from torchcav.parameters import derived, is_hooked, is_transformed
from torchcav.sharding import Shard
from torchcav.state import check_positions

_CUSTOM = "has a hook, or is a module of your own"
_PAIR_CLASSES = dict(zip(PAIR_TERMS, (LennardJones, Ewald), strict=True))


class Reason(NamedTuple):
    """Why a part is not on a kernel. It is `slow` if that costs tens of times as much, unasked."""

    text: str
    slow: bool = False


class Chosen(NamedTuple):
    """A term, a dipole or a step, with the name of what computes it and the reasons for that."""

    part: Any
    engine: str
    reasons: tuple[Reason, ...] = ()
    custom: bool = False  # whether it runs code of the user's
    coupling: frozenset[str] = frozenset()  # for a fused step, what computes the coupling in it


class Forces(NamedTuple):
    """A force evaluator, and the choices that went into it."""

    evaluator: ForceEvaluator
    terms: list[Chosen]
    dipole: Chosen


@dataclass(frozen=True)
class Backend:
    """The config's `dynamics.backend`: "auto", "warp", "torch" or "compile"."""

    name: str = "auto"

    def kernels(self, device: torch.device) -> Kernels | Reason:
        """Returns the kernels for this device, or the reason why none may be used."""
        if self.name not in ("auto", "warp"):
            return Reason(f'dynamics.backend is "{self.name}", so no kernel is used')
        if is_transformed():
            return Reason("torch.func and forward-mode autograd run without kernels", slow=True)
        found = warp_kernels(device) if self.name == "warp" else kernels_for(device)
        if isinstance(found, str) and self.name == "warp":
            raise InputError(f'dynamics.backend is "warp", but {found}')
        return Reason(found, slow=True) if isinstance(found, str) else found

    def uses_warp(self, device: torch.device) -> bool:
        """Whether the GPU kernels run on this device."""
        wanted = self.name == "warp" or device.type != "cpu"  # This spares the CPU's compiler.
        return wanted and getattr(self.kernels(device), "NAME", None) == "warp"

    def normal(self, device: torch.device) -> Callable[..., Tensor]:
        """Returns what draws the thermal noise: `torchcav.noise.normal`, or its kernel."""
        kernels = self.kernels(device)
        return partial(normal, device=device) if isinstance(kernels, Reason) else kernels.normal

    def force_field_terms(self, force_field: ForceField) -> list[Term]:
        """Returns the parts into which `ForceField.forward` divides its work."""
        return [chosen.part for chosen in _force_field_terms(force_field)]

    @derived
    def bonded_kernel(self, term: BondedTerm, pairs: PeriodicPairs) -> DifferentiableKernel | None:
        """Returns a kernel for one bonded form alone. It runs inside any hooks on the term."""
        kernels = self.kernels(pairs.cell.device)
        if isinstance(kernels, Reason) or not _computes(kernels, term):
            return None
        return kernel_for(pairs, {term.NAME: term}, kernels) if _is_ours(term) else None

    @derived
    def surface_kernel(self, surface: LearnedSurface) -> tuple[SurfaceKernel | None, Reason | None]:
        """Returns the kernel that may replace a surface's network, or else the reason."""
        kernels, network = self.kernels(surface.element.device), surface.network
        if isinstance(kernels, Reason):
            return None, kernels
        weights = *network.parameters(), *network.buffers()
        if torch.is_grad_enabled() and any(x.requires_grad for x in weights):
            why = "a weight needs a gradient"
        elif not _is_built_in(network):
            why = f"it {_CUSTOM}"
        else:
            with_table = network.shape.size == "molecular" and hasattr(kernels, "triatomic")
            return surface.compiled(kernels, with_table), None
        return None, Reason(f"the network of {surface.name} runs in torch, because {why}")


def _computes(kernels: Kernels, term: BondedTerm) -> bool:
    """Whether these kernels have all the general forms that add up to this one."""
    return bool(term.KERNEL_FORMS) and {*term.KERNEL_FORMS} <= {*kernels.BONDED_FORMS}


def _is_ours(module: nn.Module) -> bool:
    """Whether its class is from torchcav or its libraries, and it holds no unregistered tensor."""
    hidden = any(isinstance(x, Tensor) and x.requires_grad for x in vars(module).values())
    ours = type(module).__module__.partition(".")[0] in ("torchcav", "torch", "e3nn")
    return ours and not hidden and "energy" not in vars(module)


def _is_built_in(module: nn.Module) -> bool:
    """Whether neither the module nor any of its parts runs code of the user's."""
    return all(_is_ours(part) and not is_hooked(part) for part in module.modules())


def _is_plain(module: Any, kind: type) -> bool:
    """Whether the module has exactly this class and no hook. Its parts may be anything."""
    return not is_hooked(module) and type(module) is kind


def _in_torch(name: str, module: nn.Module, slow: bool = False) -> Reason:
    why = "has no kernel" if _is_built_in(module) else _CUSTOM
    return Reason(f"{name} is called from torch, because it {why}", slow)


def _function(name: str, module: Any, *shape: int) -> Chosen:
    """Chooses how a dipole, or a potential that cannot be divided, is differentiated."""
    built_in, plain = _is_built_in(module), BoxFunction(name, module, *shape)
    if built_in and type(module) is PointChargeDipole:
        return Chosen(PointCharges(module), "torch")
    if _is_plain(module, LearnedSurface):
        kernel, reason = module.backend.surface_kernel(module)
        if kernel is None:
            return Chosen(plain, "torch", (reason,), not built_in)
        engine = module.backend.kernels(module.element.device).NAME
        return Chosen(OnKernel(name, module, kernel, engine, *shape), engine)
    models = [Reason(x.summary()) for x in module.modules() if isinstance(x, BoundModel | Served)]
    engines, reasons = {"torch"}, models or [_in_torch(name, module)]
    for inner in module.modules():  # A force field inside the module still uses its own kernel.
        for chosen in _force_field_terms(inner) if isinstance(inner, ForceField) else ():
            engines.add(chosen.engine)
            reasons += chosen.reasons
    return Chosen(plain, _joined(engines), tuple(reasons), not built_in)


def _terms(name: str, module: Any) -> Iterator[Chosen]:
    """Divides a potential into terms, as far as no code of the user's is skipped by that."""
    if _is_plain(module, ForceField):
        yield from _force_field_terms(module)
    elif _is_plain(module, SumOfTerms):
        for part, term in module.terms().items():
            yield from _terms(f"{name}.{part}", term)
    else:
        chosen = _function(name, module)
        yield chosen._replace(part=TorchTerm(chosen.part))


@derived
def _force_field_terms(field: ForceField) -> list[Chosen]:
    """Puts every term that a kernel knows on one kernel, and each of the others into torch."""
    kernels, terms = field.backend.kernels(field.pairs.cell.device), field.terms()
    built_in = {name: term for name, term in terms.items() if _is_built_in(term)}
    pairs = {n: terms[n] for n in built_in if type(terms[n]) is _PAIR_CLASSES.get(n)}
    bonded = {n: term for n, term in built_in.items() if getattr(term, "NAME", None) == n}
    found, done = [], set[str]()
    general = (kernels,) if isinstance(kernels, Reason) else ()
    if not general:
        known = {n: term for n, term in bonded.items() if _computes(kernels, term)} | pairs
        if kernel := kernel_for(field.pairs, known, kernels):
            found.append(Chosen(KernelTerm(kernel), kernels.NAME))
            done |= known.keys()
        else:
            general = (Reason("no kernel takes a large box with a bond between molecules", True),)
    if pairs and not found:
        energy = partial(field.in_chunks, partial(plain_energy, field.pairs, pairs))
        found.append(Chosen(TorchTerm(BoxFunction("force_field", energy), True), "torch", general))
        done |= pairs.keys()
    for slow in (False, True):  # Multiple time stepping needs the pair terms apart from the rest.
        if rest := {n: x for n, x in terms.items() if n not in done and slow == (n in PAIR_TERMS)}:
            reasons = general or tuple(_in_torch(f"force_field.{n}", rest[n], slow) for n in rest)
            term = TorchTerm(BoxFunction("force_field", partial(_sum, field, rest)), has_pairs=slow)
            found.append(Chosen(term, "torch", reasons, custom=not rest.keys() <= built_in.keys()))
    return found


def _sum(field: ForceField, terms: Mapping[str, nn.Module], positions: Tensor) -> Tensor:
    """Adds up terms of a force field. Refuses one whose energy would give no force."""
    check_positions(positions, field.pairs.atoms)

    def energy(boxes: Tensor) -> Tensor:
        parts, tracked = [], torch.is_grad_enabled() and boxes.requires_grad
        for name, term in terms.items():
            part = checked(f"force_field.{name}", term(boxes), boxes.shape[:-2])
            constant = tracked and not part.requires_grad
            if constant and part.any():
                raise InputError(f"force_field.{name} must be differentiable by torch")
            parts.append(0 * boxes[..., 0, 0] if constant else part)
        return sum(parts[1:], parts[0])

    return field.in_chunks(energy, positions) if terms.keys() & {*PAIR_TERMS} else energy(positions)


def kernel_of(potential: nn.Module) -> ForceFieldKernel | None:
    """Returns the kernel that computes this whole potential, if there is one."""
    first, *others = _terms("force_field", potential)
    return first.part.kernel if isinstance(first.part, KernelTerm) and not others else None


@derived
def choose_forces(
    potential: nn.Module,
    dipole: nn.Module,
    cavity: nn.Module | None,
    light_matter: LightMatterCoupling,
    shard: Shard,
) -> Forces:
    """Builds the force evaluator that a rollout and its observers share."""
    if shard.split and is_transformed():
        raise InputError("torch.func and forward-mode autograd cannot follow sharded boxes")
    terms, moment = list(_terms("force_field", potential)), _function("dipole", dipole, 3)
    own = None if is_standard(light_matter) else light_matter
    closed_form = own is None and has_modes(cavity)
    if cavity is not None and _is_plain(light_matter, PolarizableCoupling):
        moment = _with_polarizability(moment, light_matter.surface)
    elif cavity is not None and not closed_form:
        reason = _in_torch("light_matter" if own else "cavity", own or cavity)
        moment = moment._replace(reasons=(*moment.reasons, reason))
    modules = [m for m in (potential, dipole, cavity, own) if m is not None]
    evaluator = ForceEvaluator(
        [chosen.part for chosen in terms],
        Coupling(moment.part, cavity, own, closed_form, shard),
        modules,
        [chosen.part for chosen in terms if chosen.custom],
        moment.custom or not all(map(_is_built_in, modules[2:])),
    )
    return Forces(evaluator, terms, moment)


def _with_polarizability(dipole: Chosen, surface: Any) -> Chosen:
    """Adds to the choice for the dipole what computes a polarizability, and its coupling."""
    chosen = _function("polarizability", surface, 3, 3)
    where = "in torch" if chosen.engine == "torch" else f"on the {chosen.engine} kernels"
    reason = Reason(f"the polarizability runs {where}, and its screening of the photons in torch")
    reasons = *dipole.reasons, *chosen.reasons, reason
    return dipole._replace(engine=_joined((dipole.engine, chosen.engine)), reasons=reasons)


@derived
def choose_step(
    backend: Backend, evaluator: ForceEvaluator, integrator: VelocityVerlet, *baths: Any
) -> Chosen:
    """Chooses the integration loop for a rollout that needs no gradient.

    The part that is chosen takes the arguments of `integrate` that follow the step.

    Args:
        baths: the Langevin module, and the absorbing edges or None.
    """
    kernels, coupling = backend.kernels(integrator.masses.device), evaluator.coupling
    if backend.name == "compile" and not is_transformed():
        from torchcav.dynamics.integrators.compiled import CompiledStep  # loads torch's tracer

        return Chosen(partial(integrate, CompiledStep(evaluator, integrator)), "compile")
    plain = Chosen(partial(integrate, torch_step(evaluator, integrator)), "torch")
    if isinstance(kernels, Reason):
        return plain._replace(reasons=(kernels,))
    on_device, dipole = hasattr(kernels, "loop"), coupling.dipole
    charges = dipole.charges() if isinstance(dipole, PointCharges) else None
    learned_dipole = _surface_on(kernels, dipole)
    known_dipole = charges is not None or learned_dipole is not None
    with_beads = on_device and _is_plain(integrator, RingPolymerVerlet)
    if not (with_beads or _is_plain(integrator, VelocityVerlet)):
        why = "the fused step is classical velocity Verlet, with no beads and no hooks"
        why = f"the integrator {_CUSTOM}" if on_device else why
    elif not all(bath is None or _is_built_in(bath) for bath in baths):
        why = f"a bath {_CUSTOM}"
    elif on_device and baths[1] is not None:
        why = f"the fused step of {kernels.NAME} has no absorbing edges"
    elif not known_dipole and (on_device or coupling.cavity is not None):
        why = "the fused step takes only fixed charges, or a learned dipole on its kernel"
    elif not (coupling.cavity is None or coupling.closed_form):
        why = "the fused step takes only the standard coupling to the modes of a tc.Cavity"
    else:
        why = ""
    if why:
        return plain._replace(reasons=(Reason(f"the step runs in torch, because {why}"),))
    kernel = next((term for term in evaluator.terms if isinstance(term, KernelTerm)), None)
    learned = next((term for term in evaluator.terms if _surface_on(kernels, term.energy)), None)
    terms = FusedTerms(evaluator, integrator, kernel, learned, charges, learned_dipole)
    if on_device:
        loop = DeviceLoop(cast(Any, kernels), terms, integrator)
        return Chosen(loop, "fused", coupling=frozenset(loop.coupling_engines))
    step = FusedStep(kernels, terms, integrator)
    return Chosen(partial(integrate, step), "fused", coupling=frozenset(step.coupling_engines))


def _surface_on(kernels: Kernels, function: Any) -> SurfaceKernel | None:
    """Returns the kernel of a learned surface, if it is one of these kernels."""
    ours = isinstance(function, OnKernel) and function.engine == kernels.NAME
    return function.kernel if ours else None


def reasons_of(forces: Forces, step: Chosen) -> list[str]:
    """Returns each reason for which some part is not on a kernel, once."""
    parts = *forces.terms, forces.dipole, step
    return list(dict.fromkeys(reason.text for part in parts for reason in part.reasons))


class Choice(NamedTuple):
    """What computes each part of a simulation that needs no gradient, and why.

    Attributes:
        forces, coupling: the name of the kernels, "torch", or both. With no cavity, the coupling
            is "none".
        step: "fused", "torch" or "compile".
    """

    device: str
    forces: str
    coupling: str
    step: str
    reasons: list[str]

    @classmethod
    def of(cls, device: torch.device, forces: Forces, step: Chosen, placement: str) -> "Choice":
        engines = step.coupling or {forces.dipole.engine, "torch"}
        coupling = "none" if forces.evaluator.coupling.cavity is None else _joined(engines)
        potential = _joined(term.engine for term in forces.terms)
        everything = [f"every part is built in, and has a kernel for the {device.type}"]
        reasons = [*filter(None, [placement]), *(reasons_of(forces, step) or everything)]
        return cls(str(device), potential, coupling, step.engine, reasons)

    def __str__(self) -> str:
        parts = f"forces {self.forces}, coupling {self.coupling}, step {self.step}"
        return f"{parts}, on {self.device}: {'; '.join(self.reasons)}"


def _joined(engines: Iterable[str]) -> str:
    return " + ".join(sorted({name for each in engines for name in each.split(" + ")}))
