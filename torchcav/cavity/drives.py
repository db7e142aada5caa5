"""External drives, such as laser pulses.

A drive has a complex signal s(t) and a complex pattern P over the modes or the boxes. It exerts the
force Re(s P). Everything is in atomic units.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchcav.cavity.energy import Cavity
from torchcav.cavity.modes import FabryPerotCavity
from torchcav.cavity.numbering import Mode, Numbering
from torchcav.errors import InputError
from torchcav.parameters import doubles, frozen
from torchcav.units import MICROMETRE, SPEED_OF_LIGHT

_LARGEST_EXPONENT = 40.0  # Beyond this exponent, a Gaussian envelope counts as zero.
_LEAST_SHARE = 0.5  # The modes must be able to form this fraction of a spot.


class Pulse(nn.Module):
    """A Gaussian laser pulse or a continuous wave, as the signal of a `Drive`.

    The signal is A g(τ) exp(−i (ω τ + ½ b τ² + φ)), where τ = t − `peak` and g is the envelope.
    Everything is in atomic units. All arguments except `start` and `stop` become parameters of the
    same names, so gradients can be taken with respect to them.

    Args:
        amplitude: the peak value A. It is a force on the photons or, with `OnDipoles`, an electric
            field.
        frequency: the angular frequency ω at the peak, in hartree.
        peak: the time at which the envelope is largest.
        fwhm: the full width at half maximum of the intensity g², as a time. None gives a continuous
            wave, with g = 1.
        chirp: the rate b at which the frequency rises with time.
        phase: the phase φ at the peak, in radians.
        start: the time before which the signal is zero.
        stop: the time from which the signal is zero again.

    Example:
        ```python
        cm, fs = tc.units.WAVENUMBER, tc.units.FEMTOSECOND
        pulse = tc.Pulse(1e-4, 2420 * cm, peak=60 * fs, fwhm=30 * fs)
        signal = pulse(torch.linspace(0, 120 * fs, 241, dtype=torch.float64))
        ```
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
        """Returns the complex signal, with the shape of `time`.

        Args:
            time: the times, in atomic units.
        """
        delay = time - self.peak
        envelope = self.amplitude * ((time >= self.start) & (time < self.stop))
        if self.fwhm is not None:
            exponent = 2 * math.log(2) * (delay / self.fwhm).square()
            envelope = envelope * torch.exp(-exponent) * (exponent < _LARGEST_EXPONENT)
        angle = delay * (self.frequency + self.chirp / 2 * delay) + self.phase
        return torch.complex(envelope * angle.cos(), -envelope * angle.sin())


class OnModes(nn.Module):
    """The target of a `Drive` whose signal is a force on chosen photon modes.

    Args:
        modes: a list of modes. Each is l_x, (l_x, l_y) or (l_x, l_y, order), counted from 1.
        polarization: the polarization that is driven, "x" or "y".
        weights: a complex factor on the signal for each of the modes. By default all are 1.

    Attributes:
        weights: a parameter with the real and imaginary parts of the weights, `[mode, 2]`.

    Example:
        ```python
        pulse = tc.Pulse(1e-4, 2420 * tc.units.WAVENUMBER)
        drive = tc.Drive(pulse, tc.OnModes([11, 12], weights=[1, 1j]))
        ```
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
        """Returns the complex factor on the signal for each photon coordinate, `[mode, 2]`.

        Args:
            cavity: the simulation's cavity.
            boxes: the number of boxes.
            modes: the number of modes.
        """
        if cavity is None:
            raise InputError("there is no cavity, so a drive can only act on the dipoles")
        numbering = cavity.numbering() if isinstance(cavity, Cavity) else Numbering(modes)
        places = [2 * numbering.number(mode) + self.axis for mode in self.modes]
        index = torch.tensor(places, device=self.weights.device)
        parts = self.weights.new_zeros(2 * modes, 2).index_add(0, index, self.weights)
        return torch.view_as_complex(parts).view(modes, 2)


class OnSpot(nn.Module):
    """The target of a `Drive` that launches a Gaussian wave packet of light in the cavity.

    The packet is exp(−|r − r₀|²/4σ² + i k·(r − r₀)), where r is a place in the plane of the
    mirrors. Each mode is driven in proportion to its overlap with the packet. The first three
    arguments become parameters of the same names.

    Args:
        centre: the centre r₀ in bohr, as x or (x, y).
        width: the standard deviation σ of the intensity, in bohr.
        in_plane_frequency: the wave vector k, given as the frequency c k / n in hartree, where n is
            the refractive index. It is one value for x, or a pair for x and y. Its sign gives the
            direction of travel.
        polarization: the direction of the field: "x", "y" or, in a `Resonator`, "z".

    Example:
        ```python
        cm, um = tc.units.WAVENUMBER, tc.units.MICROMETRE
        spot = tc.OnSpot(centre=30 * um, width=5 * um, in_plane_frequency=600 * cm)
        sim = tc.load("cavity1", drives={"pump": tc.Drive(tc.Pulse(1e-4, 2420 * cm), spot)})
        ```
    """

    def __init__(
        self, centre: Any, width: float, in_plane_frequency: Any = 0.0, polarization: str = "y"
    ) -> None:
        super().__init__()
        if not width > 0:
            raise InputError(f"a spot's width must be positive, got {width}")
        self.centre, self.width = frozen(doubles(centre).flatten()), frozen(width)
        waves = doubles(in_plane_frequency).flatten()
        if not 1 <= len(waves) <= len(self.centre) <= 2:
            raise InputError("give a spot's centre and in-plane frequency as x, or as x and y")
        self.in_plane_frequency = frozen(pad(waves, (0, len(self.centre) - len(waves))))
        self.axis = _axis(polarization, "xyz")

    def forward(self, cavity: nn.Module | None, boxes: int, modes: int) -> Tensor:
        """Returns the packet's complex overlap with each photon, `[mode, 2]`, normalized to 1.

        Args:
            cavity: the simulation's cavity.
            boxes: the number of boxes.
            modes: the number of modes.
        """
        if isinstance(cavity, FabryPerotCavity) and not cavity.redefined():
            pattern, share = self._analytic_overlaps(cavity)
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
        """Returns the complex value of the packet at each box, `[box]`. It is 1 at the centre.

        Args:
            cavity: the cavity, which gives the places of the boxes.
        """
        places = self._checked_places(cavity)[:, : len(self.centre)] - self.centre
        exponent = -places.square().sum(-1) / (4 * self.width.square())
        return torch.complex(exponent, places @ self._wave_vector(cavity)).exp()

    def _wave_vector(self, cavity: Any) -> Tensor:
        return self.in_plane_frequency * (cavity.refractive_index / SPEED_OF_LIGHT)

    def _checked_places(self, cavity: nn.Module | None) -> Tensor:
        """Returns the places of the boxes, `[box, 2]`, if the cavity can hold this spot."""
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

    def _analytic_overlaps(self, cavity: FabryPerotCavity) -> tuple[Tensor, Tensor]:
        """Returns the overlaps with the modes, and the fraction of the spot that they can form.

        The overlap of a Gaussian with a sine has a closed form, so no sum over boxes is needed.
        """
        self._checked_places(cavity)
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
    """The target of a `Drive` whose signal is an electric field E on the molecules.

    A box with the dipole μ gains the energy −E·μ. This target needs no cavity, unless it is limited
    to a spot by `centre` and `width`.

    Args:
        polarization: the direction of the field: "x", "y" or "z".
        boxes: the numbers of the boxes that feel the field, counted from 1. By default all do.
        centre: the centre of a Gaussian spot in bohr, as for `OnSpot`.
        width: the standard deviation of the spot's intensity, in bohr.
        in_plane_frequency: the spot's wave vector, as for `OnSpot`. By default it is zero.

    Example:
        ```python
        wave = tc.Pulse(1e-3, 667 * tc.units.WAVENUMBER)
        sim = tc.load("cavity0", drives={"bend": tc.Drive(wave, tc.OnDipoles("z"))})
        ```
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
            frequency = 0.0 if in_plane_frequency is None else in_plane_frequency
            self.spot = OnSpot(centre, width, frequency)

    def forward(self, cavity: nn.Module | None, boxes: int, modes: int) -> Tensor:
        """Returns the complex factor on the signal for the field at each box, `[box, 3]`.

        Args:
            cavity: the simulation's cavity, or None.
            boxes: the number of boxes.
            modes: the number of modes.
        """
        chosen = range(1, boxes + 1) if self.boxes is None else self.boxes
        if not (chosen and all(isinstance(box, int) and 1 <= box <= boxes for box in chosen)):
            raise InputError(f"a drive's boxes must be some of 1 to {boxes}, got {self.boxes}")
        pattern = torch.zeros(boxes, 3, dtype=torch.complex128, device="cpu")
        pattern[torch.tensor(chosen, device="cpu") - 1, self.axis] = 1
        if self.spot is None:
            return pattern
        profile = self.spot.at_boxes(cavity)
        if not (profile.is_meta or profile.abs().max() > 1e-3):
            centre = [round(x / MICROMETRE, 3) for x in self.spot.centre.tolist()]
            raise InputError(f"no box lies in the spot at {centre} µm")
        return pattern.to(profile.device) * profile[:, None]


class Drive(nn.Module):
    """An external force, made of a signal in time and the target on which it acts.

    Args:
        signal: a `Pulse`, or any function from one time to one real or complex number. The time is
            a float64 tensor, in atomic units. A travelling wave needs a complex signal, with the
            time dependence exp(−iωt).
        target: an `OnModes`, an `OnSpot` or an `OnDipoles`.

    Example:
        ```python
        cm, fs = tc.units.WAVENUMBER, tc.units.FEMTOSECOND
        pulse = tc.Pulse(1e-4, 2420 * cm, peak=10 * fs, fwhm=5 * fs)
        sim = tc.load("cavity0", drives={"pump": tc.Drive(pulse, tc.OnModes([1]))})
        state, _ = sim.rollout(sim.initial_state(), 40)
        ```
    """

    def __init__(self, signal: Callable[[Tensor], Any], target: nn.Module) -> None:
        super().__init__()
        if not (callable(signal) and isinstance(target, OnModes | OnSpot | OnDipoles)):
            raise InputError("a Drive takes a callable, and an OnModes, OnSpot or OnDipoles")
        self.signal, self.target = signal, target

    def forward(self, times: Tensor) -> Tensor:
        """Returns the complex signal, `[time]`.

        Args:
            times: the times in atomic units, `[time]`.
        """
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
    """Returns 0, 1 or 2 for the polarization "x", "y" or "z", if it is one of the `choices`."""
    if polarization not in list(choices):
        raise InputError(f"polarization must be one of {', '.join(choices)}, got {polarization!r}")
    return choices.index(polarization)
