"""A liquid cell between two equal mirrors: its transmission, and its resonant mode."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcav.errors import InputError
from torchcav.optics.materials import Material, common_range, load_material
from torchcav.optics.transfer import SPEED_OF_LIGHT, amplitudes, normal_index, power
from torchcav.parameters import frozen
from torchcav.units import MICROMETRE, WAVENUMBER

_CLEAREST_K = 1e-3  # A half-space may absorb this much, which does not change its reflection.
_THINNEST_WINDOW = 50 * MICROMETRE  # A thinner one shows fringes, and so is a layer.
_LEAST_REFLECTANCE = 0.4  # Below this, a resonance is a sixth as wide as the gap to the next.
_SEARCHED_POINTS = 2000
_STEP = 1e-3  # the relative step of differences, which smooths the kinks of a table of n and k


class MirrorMode(NamedTuple):
    """A resonance of the cell at normal incidence, with a transparent liquid in it.

    Attributes:
        frequency: its angular frequency, in atomic units.
        lifetime: the time in which its energy falls to 1/e, in atomic units.
        filling: the liquid's share of its electric energy. It is 1 between ideal mirrors.
        in_plane_index: the index n with which ω² rises by (ck/n)², for s-polarized light of the
            in-plane wave vector k. It is the liquid's between ideal mirrors.
    """

    frequency: Any
    lifetime: Any
    filling: Any
    in_plane_index: Any


class Mirrors(nn.Module):
    """Two equal mirrors on windows, with a gap for a liquid, as `load_mirrors` returns them.

    Attributes:
        distance: the thickness of the liquid in bohr, as a parameter.
        thicknesses: those of a mirror's layers in bohr, from the liquid outward, as a parameter
            `[layer]`.
        materials: the material of each layer.
        window: the material of the windows.
        window_thickness: in bohr, or None if the windows are half-spaces.
        order: the number of half waves in the liquid of the mode that is meant, or None.
    """

    def __init__(
        self,
        distance: float,
        layers: Sequence[tuple[Material, float]],
        window: Material,
        window_thickness: float | None = None,
        order: int | None = None,
    ) -> None:
        super().__init__()
        if window_thickness is not None and window_thickness < _THINNEST_WINDOW:
            raise InputError(
                f"a window thinner than {_THINNEST_WINDOW / MICROMETRE:g} um shows fringes of its "
                "own. List it as the last of the layers, and set window = 1."
            )
        self.distance = frozen(float(distance))
        self.thicknesses = frozen([float(thickness) for _, thickness in layers])
        self.materials = [material for material, _ in layers]
        self.window, self.window_thickness, self.order = window, window_thickness, order

    def forward(
        self,
        liquid: Any,
        frequency_cm: Any,
        angle_deg: Any = 0.0,
        polarization: str = "s",
        distance: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """Computes the transmittance and the reflectance of the filled cell.

        The frequencies, the angles and the distances broadcast against each other.

        Args:
            liquid: a material, or anything that `load_material` takes.
            frequency_cm: the frequencies in cm⁻¹.
            angle_deg: the angles of incidence in the air outside, in degrees.
            polarization: "s" or "p".
            distance: distances in bohr that replace the cell's own.
        """
        frequency, angle, gap = (
            torch.as_tensor(x, dtype=torch.float64, device=self.distance.device)
            for x in (frequency_cm, angle_deg, self.distance if distance is None else distance)
        )
        if not bool((angle.abs() < 90).all()):
            raise InputError("an angle of incidence must lie between -90 and 90 degrees")
        if not bool(((frequency > 0) & frequency.isfinite()).all()):
            raise InputError("a frequency must be finite and positive")
        if not bool((gap >= 0).all() and (self.thicknesses >= 0).all()):
            raise InputError("the distance and the thicknesses must not be negative")
        omega, in_plane = frequency * WAVENUMBER, angle.deg2rad().sin()
        *layers, window = self._indices(frequency)
        clear = window.real.to(window.dtype)
        if bool((clear.real <= in_plane.abs()).any()):
            raise InputError(f"at this angle, no light enters a window of {self.window.name}")
        if self.window_thickness is None and bool((window.imag > _CLEAREST_K).any()):
            raise InputError(
                f"the window of {self.window.name} absorbs at "
                f"{frequency[window.imag > _CLEAREST_K].max():.0f} cm^-1, so it cannot be a "
                "half-space. Give it a thickness, or leave those frequencies out."
            )
        media = [clear, *layers[::-1], load_material(liquid).index(frequency), *layers, clear]
        widths = [*self.thicknesses.flip(0), gap, *self.thicknesses]
        transmitted, r = amplitudes(media, widths, omega, in_plane, polarization)
        if self.window_thickness is None:
            return transmitted, power(r)
        # No spectrometer resolves the fringes of a thick window, so its echoes add as powers.
        face = power(amplitudes([clear * 0 + 1, clear], [], omega, in_plane, polarization)[1])
        depth = normal_index(window, in_plane).imag * omega * self.window_thickness
        passed, reflected = torch.exp(-2 * depth / SPEED_OF_LIGHT), power(r)
        echo = face * passed.square()
        onward = transmitted / (1 - reflected * echo)
        back = reflected + onward * echo * transmitted
        through = (1 - face).square() * passed / (1 - back * echo)
        return through * onward * passed, face + through * back * passed

    def range_cm(self, low: float, high: float, *others: Material) -> tuple[float, float]:
        """Returns the part of a range in cm⁻¹ in which these and the cell's materials are known."""
        return common_range((*others, *self.materials, self.window), low, high)

    def mode(self, index: float) -> MirrorMode:
        """Finds the resonance of the cell's `order`, or the first, in a liquid of constant index.

        It is the pole of the transmission, where a round trip reproduces the wave. The field's
        penetration into the mirrors is thereby included. Of the resonances within half an order of
        that of ideal mirrors, the one with the best reflection is taken.

        Args:
            index: the refractive index of the liquid, away from its bands.

        Returns:
            The `frequency`, `lifetime`, `filling` and `in_plane_index` of the mode, as tensors in
                atomic units that are differentiable in the distance and the thicknesses.
        """
        start = self._resonance_cm(index)
        # The complex phase of a round trip, counted from the nearest multiple of 2π.
        phase, small = -1j * self._round_trip(start, index).log(), _STEP / (self.order or 1)

        def slope(frequency: Tensor, dv: Any = 0.0, dn: float = 0.0, ds: float = 0.0) -> Tensor:
            """The change of phase over ±dv in frequency, ±dn in index, or 0 to ds in sin θ."""
            ahead = self._round_trip(frequency + dv, index + dn, ds)
            return -1j * (ahead / self._round_trip(frequency - dv, index - dn)).log()

        step = small * start
        # One step of Newton's method gives the real root its gradient, and a second finds the pole.
        root = start - phase.real / (slope(start, step).real / (2 * step))
        by_frequency = slope(root, step) / (2 * step)
        pole = root + 1j * self._round_trip(root, index).log() / by_frequency
        filling = (slope(root, dn=small * index) / (2 * small) / (root * by_frequency)).real
        curvature = (-2 * slope(root, ds=small**0.5) / small / (root * by_frequency)).real
        if not (pole.imag < 0 and filling > 0 and curvature > 0):
            raise InputError(f"these mirrors have no well-defined mode near {start:.0f} cm^-1")
        lifetime = -1 / (2 * pole.imag * WAVENUMBER)
        return MirrorMode(pole.real * WAVENUMBER, lifetime, filling, curvature.rsqrt())

    def _indices(self, frequency_cm: Tensor) -> list[Tensor]:
        """Returns the index of each layer, and then that of the window."""
        return [material.index(frequency_cm) for material in (*self.materials, self.window)]

    def _round_trip(self, frequency_cm: Tensor, index: float, sine: float = 0.0) -> Tensor:
        """Returns the factor by which a round trip multiplies an s-polarized wave in the liquid."""
        omega, in_plane = frequency_cm * WAVENUMBER, self.distance.new_tensor(sine)
        liquid = self.distance.new_tensor(index).to(torch.complex128)
        media = [liquid, *self._indices(frequency_cm)]
        r = amplitudes(media, list(self.thicknesses), omega, in_plane, "s")[1]
        phase = normal_index(liquid, in_plane) * omega * self.distance / SPEED_OF_LIGHT
        return (r * torch.exp(1j * phase)).square()

    @torch.no_grad()
    def _resonance_cm(self, index: float) -> Tensor:
        """Returns the real frequency at which the phase of a round trip is a multiple of 2π."""
        order = self.order or 1
        spacing = math.pi * SPEED_OF_LIGHT / (index * self.distance.item() * WAVENUMBER)
        low, high = self.range_cm((order - 0.5) * spacing, (order + 0.5) * spacing)
        grid = torch.linspace(low, high, _SEARCHED_POINTS, dtype=torch.float64).to(self.distance)
        trip = self._round_trip(grid, index)
        phase = trip.angle()
        rises = (phase[:-1] < 0) & (phase[1:] >= 0) & (phase.diff() < math.pi)
        reflectance = trip.abs()[:-1] * rises
        best = int(reflectance.argmax())
        if reflectance[best] < _LEAST_REFLECTANCE:
            found = (
                f"they reflect only {reflectance[best]:.0%}" if rises.any() else "they have none"
            )
            raise InputError(
                f"the mode of order {order} should lie between {low:.0f} and {high:.0f} cm^-1, but "
                f"these mirrors hold no light there: {found}. Check the distance, the order and "
                "the layers."
            )
        share = phase[best] / (phase[best] - phase[best + 1])
        return torch.lerp(grid[best], grid[best + 1], share)
