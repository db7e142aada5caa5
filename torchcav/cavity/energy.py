"""The light-matter energy that all cavities with modes share."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor, nn

from torchcav.cavity.numbering import Numbering
from torchcav.cavity.projection import Projection, Separable, Vectorial
from torchcav.errors import InputError
from torchcav.parameters import all_true, derived, frozen, is_hooked


class Block(NamedTuple):
    """Photon coordinates that couple to some dipole components, and to no others.

    Attributes:
        functions: [component, coordinate], with the boxes' weights.
        coordinates: [coordinate], indices into the flattened `photon_q` [mode, 2].
    """

    functions: Tensor
    coordinates: Tensor


class _Tables(NamedTuple):
    replicas: int | None
    frequencies: Tensor
    projection: Projection
    roots: Tensor | None  # of the weights


class Cavity(nn.Module, ABC):
    """Box dipoles [..., box, 3] and photon coordinates [..., mode, 2] → energy [...].

        Σ_kλ ½ ω_k² (q_kλ + ε_k d_kλ / ω_k²)²,   d_kλ = Σ_g √w_g f_kλ(g)·μ(g),   ε_k = ε ω_k / ω_⊥

    The square holds the dipole self-energy. Everything is in atomic units. A subclass gives
    `mode_frequencies` and `mode_functions`. In a built-in cavity, any parameter may have a first
    axis for the replica; the inputs are then [replica, bead, ...].

    Attributes:
        frequency: ω_⊥, the frequency at normal incidence, or any other of reference.
        coupling: ε, at that frequency.
        lifetime: the time in which an empty mode's energy falls to 1/e: [], [mode], or
            [replica, 1 or mode]. None for no loss.
        weights: w [box], how much liquid each box stands for. None for 1.
        refractive_index: it only turns in-plane frequencies into lengths and wave vectors.
    """

    refractive_index: float = 1.0
    lifetime: nn.Parameter | None
    weights: nn.Parameter | None

    def __init__(
        self, frequency: float, coupling: float, lifetime: Any = None, weights: Any = None
    ) -> None:
        super().__init__()
        self.frequency, self.coupling = frozen(frequency), frozen(coupling)
        for name, value in (("lifetime", lifetime), ("weights", weights)):
            self.register_parameter(name, None if value is None else frozen(value))

    @abstractmethod
    def mode_frequencies(self) -> Tensor:
        """ω_k, [mode]; in a built-in cavity, perhaps [replica, mode]."""

    @abstractmethod
    def mode_functions(self) -> Tensor:
        """f: [mode, 2, box, 3], or [mode, box, 3] for the second polarization alone."""

    def box_places(self) -> Tensor | None:
        """x and y of the boxes, [box, 2] in bohr, if the cavity has an extent."""
        return None

    def numbering(self) -> Numbering:
        return Numbering(self.mode_frequencies().shape[-1])

    def sizes(self) -> tuple[int, int]:
        """The boxes and the modes. It checks what the cavity returns."""
        return self._tables().projection.sizes

    def table(self) -> Tensor:
        """The checked mode functions, as [mode, 2, box, 3]."""
        frequencies, functions = self.mode_frequencies(), self.mode_functions()
        for name, values in (("frequencies", frequencies), ("functions", functions)):
            if not isinstance(values, Tensor) or values.dtype != torch.float64:
                raise InputError(f"a cavity's mode {name} must be a float64 tensor")
            _expect(values.isfinite(), f"a cavity's mode {name} must be finite")
        _expect(frequencies > 0, "a cavity's mode frequencies must be positive")
        given = list(functions.shape)
        if functions.dim() == 3:
            functions = torch.stack((torch.zeros_like(functions), functions), 1)
        fits = functions.dim() == 4 and functions.shape[:2] == (*frequencies.shape, 2)
        if not (fits and functions.shape[3] == 3 and functions.numel()):
            raise InputError(
                "mode frequencies [mode] need mode functions [mode, box, 3] or [mode, 2, box, 3], "
                f"got {list(frequencies.shape)} and {given}"
            )
        return functions

    def projection(self, scale: Tensor) -> Projection:
        """That of the mode functions times `scale`, which is [] or [replica]."""
        return Vectorial(self.table(), scale)

    def blocks(self) -> list[Block]:
        """All photon coordinates."""
        table = self._weighted(self.table().permute(2, 3, 0, 1))
        coordinates = torch.arange(2 * table.shape[2], device=table.device)
        return [Block(table.flatten(2).flatten(0, 1), coordinates)]

    def _weighted(self, by_box: Tensor) -> Tensor:
        if self.weights is None:
            return by_box
        return self.weights.sqrt().view(-1, *[1] * (by_box.dim() - 1)) * by_box

    def total_dipole(self, dipoles: Tensor) -> Tensor:
        """[..., box, 3] → Σ √w μ, [..., 3]."""
        roots = self._tables().roots
        return (dipoles if roots is None else roots * dipoles).sum(-2)

    def coupled_polarizations(self) -> Tensor:
        """[2]: whether any box couples to any mode's first, and second, polarization."""
        return self.table().abs().amax((0, 2, 3)) > 0

    def resolves_its_modes(self) -> bool:
        """Whether the boxes lie on an even grid, with at least one for each mode of an axis."""
        return False

    def own_axes(self) -> dict[str, int]:
        """The number of axes that each parameter has when all replicas share it."""
        return {"frequency": 0, "coupling": 0} | ({} if self.weights is None else {"weights": 1})

    def replicas(self) -> int | None:
        """For how many replicas there are parameters, or None if all are shared."""
        counts = {}
        for name, axes in self.own_axes().items():
            value = getattr(self, name)
            if value.dim() - axes not in (0, 1) or value.dtype != torch.float64:
                raise InputError(
                    f"cavity.{name} must be float64 with {axes} axes, or one more for the replica, "
                    f"got {value.dtype} of shape {list(value.shape)}"
                )
            if value.dim() > axes:
                counts[name] = len(value)
        if len(set(counts.values())) > 1:
            raise InputError(
                f"the cavity's parameters are for unequal numbers of replicas: {counts}"
            )
        return next(iter(counts.values()), None)

    @derived
    def _tables(self) -> _Tables:
        replicas, projection = self.replicas(), self.projection(self.coupling / self.frequency)
        frequencies, roots = _for_beads(self.mode_frequencies()), None
        if self.weights is not None:
            if self.weights.shape[-1] != projection.sizes[0]:
                raise InputError(
                    f"cavity.weights has {self.weights.shape[-1]} entries, "
                    f"for {projection.sizes[0]} boxes"
                )
            usable = (self.weights >= 0) & self.weights.isfinite()
            _expect(usable, "cavity.weights must be finite, and not negative")
            roots = _for_beads(self.weights.sqrt())
        return _Tables(replicas, frequencies, projection, roots)

    def _strain(self, dipoles: Tensor, photon_q: Tensor) -> Tensor:
        """ω_k q + ε_k d / ω_k, [..., mode, 2]."""
        replicas, frequencies, projection, _ = self._tables()
        boxes, modes = projection.sizes
        fits = replicas is None or (dipoles.dim() == 4 and len(dipoles) == replicas)
        if not fits or dipoles.shape[-2:] != (boxes, 3) or photon_q.shape[-2:] != (modes, 2):
            lead = "..." if replicas is None else f"{replicas} replicas, bead"
            raise InputError(
                f"this cavity takes dipoles [{lead}, {boxes}, 3] and photon_q "
                f"[{lead}, {modes}, 2], got {list(dipoles.shape)} and {list(photon_q.shape)}"
            )
        return torch.addcmul(self._shift(dipoles), frequencies, photon_q)

    def _shift(self, dipoles: Tensor) -> Tensor:
        """ε_k d / ω_k, [..., mode, 2]."""
        _, _, projection, roots = self._tables()
        # Its layout would pass to the state, and the rounding of later sums depends on layout.
        return projection.onto_modes(dipoles if roots is None else roots * dipoles).contiguous()

    def photon_minimum(self, dipoles: Tensor) -> Tensor:
        """The photon coordinates −ε_k d / ω_k² of least energy: [..., box, 3] → [..., mode, 2]."""
        return -self._shift(dipoles) / self._tables().frequencies

    def forward(self, dipoles: Tensor, photon_q: Tensor) -> Tensor:
        return self._strain(dipoles, photon_q).square().sum((-2, -1)) / 2

    def forces(self, dipoles: Tensor, photon_q: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the energy's gradient by the dipoles and by photon_q, without autograd."""
        _, frequencies, projection, roots = self._tables()
        pull = -self._strain(dipoles, photon_q)
        field = projection.onto_boxes(pull)
        return field if roots is None else roots * field, frequencies * pull

    def as_matrix(self) -> tuple[Tensor, Tensor]:
        """ω [2 mode] and M [3 box, 2 mode], with which the energy is ½ |ω q + μ M|²."""
        _, frequencies, projection, roots = self._tables()
        units = torch.eye(3 * projection.sizes[0]).to(frequencies).unflatten(1, (-1, 3))[:, None]
        matrix = projection.onto_modes(units if roots is None else roots * units)
        return frequencies.repeat(1, 2).flatten(), matrix.flatten(1)

    def as_sines(self) -> tuple[Tensor, Tensor] | None:
        """ω [2 mode] and c [box], if M couples only y, by c_g sin(π g k / (boxes + 1))."""
        _, frequencies, projection, roots = self._tables()
        factor = projection.sine_factor() if isinstance(projection, Separable) else None
        if factor is None:
            return None
        factors = factor.expand(projection.sizes[0]) if roots is None else factor * roots[:, 0]
        return frequencies.repeat(1, 2).flatten(), factors

    def amplitudes(self, photon_q: Tensor, photon_p: Tensor) -> Tensor:
        """Σ f (ω q + i p) / √2 at the boxes, complex [..., box, 3]: its square is an energy.

        For the field that the molecules feel, measure `photon_q` from `photon_minimum`.
        """
        parts = self._tables().frequencies * photon_q, photon_p
        return torch.complex(*map(self._bare_projection().onto_boxes, parts))

    @derived
    def _bare_projection(self) -> Projection:
        return self.projection(torch.full_like(self.coupling / self.frequency, 0.5**0.5))


def has_modes(module: nn.Module | None) -> TypeGuard[Cavity]:
    """Whether its energy is that of `Cavity`, whatever its modes are."""
    kind: Any = type(module)
    return isinstance(module, Cavity) and kind.forward is Cavity.forward and not is_hooked(module)


def _for_beads(values: Tensor) -> Tensor:
    """[mode or box], perhaps by replica, as a factor on [replica, bead, mode or box, axis]."""
    return values[:, None, :, None] if values.dim() == 2 else values[:, None]


def _expect(holds: Tensor, message: str) -> None:
    if not all_true(holds):
        raise InputError(message)


def lifetimes(cavity: nn.Module | None, replicas: int, modes: int) -> Tensor | None:
    """The checked `lifetime` of any cavity module, or None if it has no loss."""
    lifetime = getattr(cavity, "lifetime", None)
    if lifetime is None:
        return None
    shapes = (), (modes,), (replicas, 1), (replicas, modes)
    if not isinstance(lifetime, Tensor) or lifetime.shape not in shapes:
        raise InputError(
            f"cavity.lifetime must be a tensor of shape [], [{modes}] for the modes, or "
            f"[{replicas}, 1 or {modes}] for the replicas"
        )
    if not all_true(lifetime > 0):
        raise InputError(f"cavity.lifetime must be positive, got {float(lifetime.detach().min())}")
    return lifetime
