"""The base class of cavities, whose energy is that of the Pauli-Fierz Hamiltonian."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor, nn

from torchcav.cavity import screening
from torchcav.cavity.numbering import Numbering
from torchcav.cavity.projection import Projection, Separable, Vectorial
from torchcav.errors import InputError
from torchcav.kernels.device_interface import SparseMatrix
from torchcav.parameters import all_true, derived, frozen, is_hooked

_MOST_DENSE_MODES, _LARGEST_DENSE = 64, 2**14  # boxes times modes; beyond, a series screens faster


class Block(NamedTuple):
    """A set of photon coordinates that couple to some dipole components, and to no others.

    Attributes:
        functions: the mode functions times the roots of the boxes' weights,
            `[component, coordinate]`.
        coordinates: the indices of these coordinates in the flattened `photon_q`, `[coordinate]`.
    """

    functions: Tensor
    coordinates: Tensor


class _Tables(NamedTuple):
    """What a cavity derives from its parameters once for a whole rollout."""

    replicas: int | None
    frequencies: Tensor
    projection: Projection
    root_weights: Tensor | None


class Cavity(nn.Module, ABC):
    """The base class of cavities: harmonic photon modes that couple to the dipoles of the boxes.

    A subclass defines `mode_frequencies` and `mode_functions`. Called on the dipoles μ and the
    photon coordinates q, a cavity returns the potential energy of the Pauli-Fierz Hamiltonian,

        Σ_kλ ½ ω_k² (q_kλ + ε_k d_kλ / ω_k²)²,   d_kλ = Σ_g √w_g f_kλ(g)·μ(g),   ε_k = ε ω_k / ω_⊥

    where k is the mode, λ its polarization and g the box. The square includes the dipole
    self-energy. Everything is in atomic units. The arguments become parameters of the same names.

    In a built-in cavity, any parameter may have a further first axis for the replica. The inputs
    must then have the shape `[replica, bead, ...]`.

    Args:
        frequency: the reference frequency ω_⊥, in hartree. Between planar mirrors, it is the
            frequency at normal incidence.
        coupling: the coupling strength ε of a mode with that frequency.
        lifetime: the time in which the energy of a mode of the empty cavity falls to 1/e. Its shape
            is `[]`, `[mode]` or `[replica, 1 or mode]`. None means no loss.
        weights: how much liquid each box stands for, w, as `[box]`. None means 1 for all.

    Attributes:
        refractive_index: converts in-plane frequencies to lengths and wave vectors. It has no
            effect on the energy.

    Example:
        ```python
        class OneMode(tc.Cavity):  # One mode along z, which is weaker at the second box.
            def mode_frequencies(self):
                return self.frequency[None]

            def mode_functions(self):
                return self.frequency.new_tensor([[[0, 0, 1.0], [0, 0, 0.5]]])


        sim = tc.load("cavity0", cavity=OneMode(2320 * tc.units.WAVENUMBER, coupling=3e-4))
        ```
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
        """Returns the frequencies ω_k in hartree, as a float64 tensor `[mode]`.

        A built-in cavity with parameters for each replica may return `[replica, mode]`.
        """

    @abstractmethod
    def mode_functions(self) -> Tensor:
        """Returns the dimensionless mode functions f at the boxes, as a float64 tensor.

        The shape is `[mode, 2, box, 3]` for two polarizations. With `[mode, box, 3]`, the functions
        belong to the second polarization, and the first does not couple.
        """

    def box_places(self) -> Tensor | None:
        """Returns x and y of each box in bohr, `[box, 2]`, or None if the cavity has no extent."""
        return None

    def numbering(self) -> Numbering:
        """Returns the map from the numbers by which users name modes to the mode axis."""
        return Numbering(self.mode_frequencies().shape[-1])

    def sizes(self) -> tuple[int, int]:
        """Returns the numbers of boxes and of modes, after checking the cavity's definition."""
        return self._tables().projection.sizes

    def table(self) -> Tensor:
        """Checks the modes, and returns their functions as `[mode, 2, box, 3]`."""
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
        """Returns the maps between boxes and modes, for the mode functions times `scale`.

        Args:
            scale: a factor of shape `[]` or `[replica]`.
        """
        return Vectorial(self.table(), scale)

    def blocks(self) -> list[Block]:
        """Divides all photon coordinates into blocks that linear response can solve separately."""
        table = self._weighted(self.table().permute(2, 3, 0, 1))
        coordinates = torch.arange(2 * table.shape[2], device=table.device)
        return [Block(table.flatten(2).flatten(0, 1), coordinates)]

    def _weighted(self, by_box: Tensor) -> Tensor:
        """Multiplies values `[box, ...]` by the square roots of the boxes' weights."""
        if self.weights is None:
            return by_box
        return self.weights.sqrt().view(-1, *[1] * (by_box.dim() - 1)) * by_box

    def total_dipole(self, dipoles: Tensor) -> Tensor:
        """Returns the weighted sum Σ √w μ over the boxes in e·bohr, `[..., 3]`.

        Args:
            dipoles: the dipole of each box in e·bohr, `[..., box, 3]`.
        """
        roots = self._tables().root_weights
        return (dipoles if roots is None else roots * dipoles).sum(-2)

    def coupled_polarizations(self) -> Tensor:
        """Says for each of the two polarizations whether it couples to any box, as `[2]`."""
        return self.table().abs().amax((0, 2, 3)) > 0

    def resolves_its_modes(self) -> bool:
        """Whether the boxes lie on an even grid, with at least one for each mode of an axis.

        Only a Fabry-Pérot cavity can say yes. Its modes are then orthogonal over the boxes.
        """
        return False

    def own_axes(self) -> dict[str, int]:
        """Returns the number of axes that each parameter has when all replicas share it."""
        return {"frequency": 0, "coupling": 0} | ({} if self.weights is None else {"weights": 1})

    def replicas(self) -> int | None:
        """Returns for how many replicas there are parameters, or None if all are shared."""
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

    def _displacement(self, dipoles: Tensor, photon_q: Tensor) -> Tensor:
        """Returns ω_k q + ε_k d / ω_k, `[..., mode, 2]`. Half its square is the energy."""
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
        """Returns ε_k d / ω_k, `[..., mode, 2]`.

        The result is contiguous, because its memory layout passes on to the state, and the rounding
        of later sums depends on that layout.
        """
        _, _, projection, roots = self._tables()
        return projection.onto_modes(dipoles if roots is None else roots * dipoles).contiguous()

    def photon_minimum(self, dipoles: Tensor) -> Tensor:
        """Returns the photon coordinates of least energy, −ε_k d / ω_k², as `[..., mode, 2]`.

        Args:
            dipoles: the dipole of each box in e·bohr, `[..., box, 3]`.
        """
        return -self._shift(dipoles) / self._tables().frequencies

    def forward(self, dipoles: Tensor, photon_q: Tensor) -> Tensor:
        """Returns the potential energy of the photons and of their coupling in hartree, `[...]`.

        Args:
            dipoles: the dipole of each box in e·bohr, `[..., box, 3]`.
            photon_q: the photon coordinates, `[..., mode, 2]`.
        """
        return self._displacement(dipoles, photon_q).square().sum((-2, -1)) / 2

    def forces(self, dipoles: Tensor, photon_q: Tensor) -> tuple[Tensor, Tensor]:
        """Computes minus the gradient of the energy from its formula, without autograd.

        Args:
            dipoles: the dipole of each box in e·bohr, `[..., box, 3]`.
            photon_q: the photon coordinates, `[..., mode, 2]`.

        Returns:
            The electric field at each box and the force on each photon, shaped as the arguments.
        """
        restoring = -self._displacement(dipoles, photon_q)
        return self._field(restoring), self._tables().frequencies * restoring

    def _field(self, amplitudes: Tensor) -> Tensor:
        """The transpose of `_shift`, which maps `[..., mode, 2]` to `[..., box, 3]`."""
        _, _, projection, roots = self._tables()
        field = projection.onto_boxes(amplitudes)
        return field if roots is None else roots * field

    def screened_energy(
        self, dipoles: Tensor, polarizabilities: Tensor, photon_q: Tensor
    ) -> Tensor:
        """Returns the energy ½ b·A⁻¹b of polarizable boxes in hartree, `[replica, bead]`.

        Here ½ b·b is the energy without polarizabilities χ, and A = 1 + (ε/ω_⊥)² Σ_g w f·χ·f.

        Args:
            dipoles: the dipole of each box in e·bohr, `[replica, bead, box, 3]`.
            polarizabilities: χ in bohr³, `[replica, bead, box, 3, 3]`.
            photon_q: the photon coordinates, `[replica, bead, mode, 2]`.
        """
        vector, (boxes, modes) = self._displacement(dipoles, photon_q), self.sizes()
        if modes <= _MOST_DENSE_MODES and boxes * modes <= _LARGEST_DENSE:
            return screening.by_matrix(vector, self._unit_fields(), polarizabilities)
        return screening.by_series(
            vector, lambda x: self._shift((polarizabilities * self._field(x)[..., None, :]).sum(-1))
        )

    @derived
    def _unit_fields(self) -> Tensor:
        """Returns the `_field` of each photon coordinate, `[replica or 1, 1, 2 mode, box, 3]`."""
        replicas, frequencies, projection, _ = self._tables()
        units = torch.eye(2 * projection.sizes[1], dtype=torch.float64, device=frequencies.device)
        return self._field(units.unflatten(1, (-1, 2)).expand(replicas or 1, -1, -1, -1))[:, None]

    def as_matrix(self) -> tuple[Tensor, Tensor]:
        """Returns ω `[2 mode]` and M `[3 box, 2 mode]`, with which the energy is ½ |ω q + μ M|²."""
        _, frequencies, projection, _ = self._tables()
        units = torch.eye(3 * projection.sizes[0]).to(frequencies).unflatten(1, (-1, 3))[:, None]
        return frequencies.repeat(1, 2).flatten(), self._shift(units).flatten(1)

    @derived
    def as_factors(self, most: int) -> tuple[Tensor, list[SparseMatrix]] | None:
        """Returns ω `[replica or 1, 2 mode]`, and matrices whose product is M of `as_matrix`.

        The result is None if that would take more than about `most` numbers.
        """
        replicas, frequencies, projection, roots = self._tables()
        (boxes, modes), copies = projection.sizes, replicas or 1
        factors = projection.factors(most // copies) if isinstance(projection, Separable) else None
        if factors is None:
            if 6 * boxes * modes * copies > most:
                return None
            count, axes = min((boxes, 3), (modes, 2), key=math.prod)  # The smaller side is probed.
            units = torch.eye(count * axes).to(frequencies).unflatten(1, (count, axes))
            project = projection.onto_modes if axes == 3 else projection.onto_boxes
            dense = project(units.expand(copies, -1, -1, -1)).flatten(2)
            factors = [SparseMatrix.of(dense if axes == 3 else dense.mT)]
        if roots is not None:
            by_entry = roots.cpu().reshape(-1, boxes)[:, factors[0].inputs // 3]
            factors[0] = factors[0]._replace(values=factors[0].values * by_entry)
        return frequencies.reshape(-1, modes).repeat_interleave(2, 1), factors

    def as_sines(self) -> tuple[Tensor, Tensor] | None:
        """Returns ω `[2 mode]` and c `[box]` if the matrix of `as_matrix` is a sine transform.

        That is so if only the y components couple, by c_g sin(π g k / (boxes + 1)) for box g and
        mode k. Otherwise the result is None.
        """
        _, frequencies, projection, roots = self._tables()
        factor = projection.sine_factor() if isinstance(projection, Separable) else None
        if factor is None:
            return None
        factors = factor.expand(projection.sizes[0]) if roots is None else factor * roots[:, 0]
        return frequencies.repeat(1, 2).flatten(), factors

    def amplitudes(self, photon_q: Tensor, photon_p: Tensor) -> Tensor:
        """Returns the complex amplitude Σ f (ω q + i p) / √2 of the field, `[..., box, 3]`.

        Its squared modulus is an energy, in hartree.

        Args:
            photon_q: the photon coordinates q, `[..., mode, 2]`. For the field that the molecules
                feel, subtract `photon_minimum` first.
            photon_p: the photon momenta p, `[..., mode, 2]`.
        """
        parts = self._tables().frequencies * photon_q, photon_p
        return torch.complex(*map(self._bare_projection().onto_boxes, parts))

    @derived
    def _bare_projection(self) -> Projection:
        """Returns the projection by f / √2, which leaves out the coupling strength."""
        return self.projection(torch.full_like(self.coupling / self.frequency, 0.5**0.5))


def has_modes(module: nn.Module | None) -> TypeGuard[Cavity]:
    """Whether the module is a `Cavity` whose energy no subclass or hook has changed."""
    kind: Any = type(module)
    return isinstance(module, Cavity) and kind.forward is Cavity.forward and not is_hooked(module)


def _for_beads(values: Tensor) -> Tensor:
    """Reshapes `[n]` or `[replica, n]` to broadcast against `[replica, bead, n, axis]`."""
    return values[:, None, :, None] if values.dim() == 2 else values[:, None]


def _expect(holds: Tensor, message: str) -> None:
    if not all_true(holds):
        raise InputError(message)


def lifetimes(cavity: nn.Module | None, replicas: int, modes: int) -> Tensor | None:
    """Checks and returns the `lifetime` of any cavity module. It is None if there is no loss."""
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
