"""External drives: a complex signal s(t) times a complex pattern P gives the force Re(s P).

All is in atomic units, and every physical quantity is a parameter.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.cavity.energy import Cavity
from torchcav.cavity.modes import FabryPerotCavity
from torchcav.cavity.numbering import Mode, Numbering
from torchcav.errors import InputError
from torchcav.parameters import frozen
from torchcav.units import MICROMETRE, SPEED_OF_LIGHT

_LARGEST_EXPONENT = 40.0  # beyond it a Gaussian is zero, and costs nothing
_LEAST_SHARE = 0.5  # of a spot that the modes must be able to form


class Pulse(nn.Module):
    """Times [...] → A g(τ) exp(−i (ω τ + ½ b τ² + φ)), with τ = t − `peak`.

    Args:
        fwhm: of the intensity g², which is a Gaussian. None for a continuous wave.
        chirp: b, the rate at which the frequency rises.
        start, stop: it is zero before the first, and from the second on.
    """

    fwhm: nn.Parameter | None

    def __init__(
        self,
        amplitude: float,
        frequency: float,
        *,
        peak: float = 0.0,
        fwhm: float | None = None,
        chirp: float = 0.0,
        phase: float = 0.0,
        start: float = 0.0,
        stop: float = math.inf,
    ) -> None:
        super().__init__()
        if not (fwhm is None or fwhm > 0) or not stop > start:
            raise InputError("a pulse's fwhm must be positive, and its stop after its start")
        self.amplitude, self.frequency = frozen(amplitude), frozen(frequency)
        self.peak, self.chirp, self.phase = frozen(peak), frozen(chirp), frozen(phase)
        self.register_parameter("fwhm", None if fwhm is None else frozen(fwhm))
        self.start, self.stop = start, stop

    def forward(self, time: Tensor) -> Tensor:
        delay = time - self.peak
        size = self.amplitude * ((time >= self.start) & (time < self.stop))
        if self.fwhm is not None:
            exponent = 2 * math.log(2) * (delay / self.fwhm).square()
            size = size * torch.exp(-exponent) * (exponent < _LARGEST_EXPONENT)
        angle = delay * (self.frequency + self.chirp / 2 * delay) + self.phase
        return torch.complex(size * angle.cos(), -size * angle.sin())


class OnModes(nn.Module):
    """The signal is a force on each of these photon modes, times its complex weight.

    Attributes:
        weights: [mode, 2], their real and imaginary parts.
    """

    def __init__(
        self,
        modes: Sequence[Mode],
        polarization: str = "y",
        weights: Sequence[complex] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(modes, Sequence) or isinstance(modes, tuple) or not modes:
            raise InputError(f"modes must be a list, as in [12] or [(3, 2)], got {modes!r}")
        self.modes, self.axis = list(modes), _axis(polarization, "xy")
        factors = list(map(complex, [1] * len(modes) if weights is None else weights))
        if len(factors) != len(modes):
            raise InputError(f"there are {len(factors)} weights for {len(modes)} modes")
        self.weights = frozen([[factor.real, factor.imag] for factor in factors])

    def forward(self, cavity: nn.Module | None, boxes: int, modes: int) -> Tensor:
        """[mode, 2]."""
        if cavity is None:
            raise InputError("there is no cavity, so a drive can only act on the dipoles")
        numbering = cavity.numbering() if isinstance(cavity, Cavity) else Numbering(modes)
        places = [2 * numbering.number(mode) + self.axis for mode in self.modes]
        index = torch.tensor(places, device=self.weights.device)
        parts = self.weights.new_zeros(2 * modes, 2).index_add(0, index, self.weights)
        return torch.view_as_complex(parts).view(modes, 2)


class OnSpot(nn.Module):
    """The signal is a force on the photons' wave packet exp(−|r − r₀|²/4σ² + i k·(r − r₀)).

    Args:
        centre: r₀, as x or (x, y).
        width: σ, the standard deviation of the intensity.
        in_plane_frequency: c k / n, as x or (x, y). Its sign gives the direction.
        polarization: that of the field: x, y or, in a `Resonator`, z.
    """

    def __init__(
        self, centre: Any, width: float, in_plane_frequency: Any = 0.0, polarization: str = "y"
    ) -> None:
        super().__init__()
        if not width > 0:
            raise InputError(f"a spot's width must be positive, got {width}")
        self.centre, self.width = (
            frozen(torch.as_tensor(centre, dtype=torch.float64).reshape(-1)),
            frozen(width),
        )
        waves = torch.as_tensor(in_plane_frequency, dtype=torch.float64).reshape(-1)
        if not 1 <= len(waves) <= len(self.centre) <= 2:
            raise InputError("give a spot's centre and in-plane frequency as x, or as x and y")
        self.in_plane_frequency = frozen(
            nn.functional.pad(waves, (0, len(self.centre) - len(waves)))
        )
        self.axis = _axis(polarization, "xyz")

    def forward(self, cavity: nn.Module | None, boxes: int, modes: int) -> Tensor:
        """[mode, 2], of unit length."""
        if isinstance(cavity, FabryPerotCavity) and not cavity.redefined():
            pattern, share = self._between_mirrors(cavity)
        else:
            profile = self.at_boxes(cavity)
            assert isinstance(cavity, Cavity)
            pattern = cavity.table()[..., self.axis].to(profile.dtype) @ profile
            share = (pattern.abs().max() > 0).double()
        if not (share.is_meta or share > _LEAST_SHARE):
            raise InputError(
                f"the cavity's modes can form only {float(share.detach()):.0%} of this spot. Check "
                "its polarization, that it lies on the mirror, and that the modes reach its "
                "in-plane frequency. A narrow spot needs higher modes."
            )
        return pattern / torch.view_as_real(pattern).square().sum().sqrt()

    def at_boxes(self, cavity: nn.Module | None) -> Tensor:
        """The wave packet, [box], with a peak of 1."""
        places = self._places(cavity)[:, : len(self.centre)] - self.centre
        exponent = -places.square().sum(-1) / (4 * self.width.square())
        return torch.complex(exponent, places @ self._wave_vector(cavity)).exp()

    def _wave_vector(self, cavity: Any) -> Tensor:
        return self.in_plane_frequency * (cavity.refractive_index / SPEED_OF_LIGHT)

    def _places(self, cavity: nn.Module | None) -> Tensor:
        places = cavity.box_places() if isinstance(cavity, Cavity) else None
        if places is None or places.dim() > 2:
            raise InputError(
                "a spot needs one cavity for all replicas, with an extent in the plane: an axis x "
                "with a spacing, or a resonator with the places of its boxes"
            )
        if not places.is_meta and len(self.centre) != (axes := 1 + bool(places[:, 1].any())):
            raise InputError(
                f"this cavity is {axes}D, so a spot's centre must have {axes} coordinates"
            )
        return places

    def _between_mirrors(self, cavity: FabryPerotCavity) -> tuple[Tensor, Tensor]:
        """The overlaps with the modes, which need no boxes, and the share of the spot in them."""
        self._places(cavity)
        count = len(self.centre)
        sides, k = cavity.sides()[:count], self._wave_vector(cavity)
        kappa = math.pi * cavity.mode_index[:, :count] / sides
        up, down = (
            torch.complex(-(self.width * (k + each)).square(), each * self.centre).exp()
            for each in (kappa, -kappa)
        )
        norm = (math.sqrt(2 * math.pi) * self.width / sides).sqrt()
        sines, cosines = norm * (up - down) / 1j, norm * (up + down)
        along_x = cosines[:, 0] * (sines[:, 1] if count == 2 else 0)
        along_y = sines[:, 0] * (cosines[:, 1] if count == 2 else 1)
        pattern = torch.stack((along_x * (self.axis == 0), along_y * (self.axis == 1)), 1)
        share = torch.view_as_real(pattern).square().sum() / len(cavity.numbering().orders)
        inside = ((self.centre >= 0) & (self.centre <= sides)).all()
        return pattern, share * inside


class OnDipoles(nn.Module):
    """The signal is an electric field on the molecules' dipoles, with the energy −E·μ.

    Args:
        boxes: those that feel it, counted from 1; by default all.
        centre, width, in_plane_frequency: as for `OnSpot`, to light only a spot.
    """

    def __init__(
        self,
        polarization: str = "y",
        boxes: Sequence[int] | None = None,
        centre: Any = None,
        width: float | None = None,
        in_plane_frequency: Any = None,
    ) -> None:
        super().__init__()
        self.axis, self.boxes, self.spot = _axis(polarization, "xyz"), boxes, None
        if any(each is not None for each in (centre, width, in_plane_frequency)):
            if centre is None or width is None:
                raise InputError("a spot needs both its centre and its width")
            self.spot = OnSpot(
                centre, width, 0.0 if in_plane_frequency is None else in_plane_frequency
            )

    def forward(self, cavity: nn.Module | None, boxes: int, modes: int) -> Tensor:
        """[box, 3]."""
        lit = range(1, boxes + 1) if self.boxes is None else self.boxes
        if not (lit and all(isinstance(box, int) and 1 <= box <= boxes for box in lit)):
            raise InputError(f"a drive's boxes must be some of 1 to {boxes}, got {self.boxes}")
        pattern = torch.zeros(boxes, 3, dtype=torch.complex128, device="cpu")
        pattern[torch.tensor(lit, device="cpu") - 1, self.axis] = 1
        if self.spot is None:
            return pattern
        profile = self.spot.at_boxes(cavity)
        if not (profile.is_meta or profile.abs().max() > 1e-3):
            centre = [round(x / MICROMETRE, 3) for x in self.spot.centre.tolist()]
            raise InputError(f"no box lies in the spot at {centre} µm")
        return pattern.to(profile.device) * profile[:, None]


class Drive(nn.Module):
    """A signal and where it acts.

    Args:
        signal: a `Pulse`, or any callable from one time, as a float64 tensor, to a real or complex
            number. A travelling wave needs a complex one, with the time dependence exp(−iωt).
        target: an `OnModes`, `OnSpot` or `OnDipoles`.
    """

    def __init__(self, signal: Callable[[Tensor], Any], target: nn.Module) -> None:
        super().__init__()
        if not (callable(signal) and isinstance(target, OnModes | OnSpot | OnDipoles)):
            raise InputError("a Drive takes a callable, and an OnModes, OnSpot or OnDipoles")
        self.signal, self.target = signal, target

    def forward(self, times: Tensor) -> Tensor:
        """The complex signal at times [time]."""
        if isinstance(self.signal, Pulse):
            if any(parameter.dim() for parameter in self.signal.parameters()):
                raise InputError("each parameter of a pulse must be one number")
            return self.signal(times)
        return torch.stack([_number(self.signal(time), times.device) for time in times])


def _number(value: Any, device: torch.device) -> Tensor:
    if not (isinstance(value, Number) or (isinstance(value, Tensor) and value.numel() == 1)):
        raise InputError(f"a drive's signal must return one number, got {type(value).__name__}")
    return torch.as_tensor(value, dtype=torch.complex128, device=device).reshape(())


def _axis(polarization: str, choices: str) -> int:
    if polarization not in list(choices):
        raise InputError(f"polarization must be one of {', '.join(choices)}, got {polarization!r}")
    return choices.index(polarization)
