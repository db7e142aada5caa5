"""The transfer-matrix method for a stack of flat, isotropic layers.

The product of the layers' matrices is evaluated as Rouard's recursion, from the last interface to
the first. It holds only decaying exponentials, so that a thick, absorbing layer cannot overflow.
Fields go as exp(−iωt), and an absorbing material has the index n + ik with k > 0.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcav.errors import InputError
from torchcav.units import MICROMETRE, WAVENUMBER

# The speed of light with which 1 µm is exactly 10⁴ cm⁻¹. The published constants agree only to
# eleven digits, which would show in the phase of a thick layer.
SPEED_OF_LIGHT = 1e4 * WAVENUMBER * MICROMETRE / (2 * math.pi)


def normal_index(index: Tensor, in_plane: Tensor) -> Tensor:
    """Returns n cos θ in a medium, for a wave that has n sin θ = `in_plane` and does not grow."""
    root = (index.square() - in_plane.square()).sqrt()
    return torch.where(root.imag < 0, -root, root)


def amplitudes(
    indices: Sequence[Tensor],
    thicknesses: Sequence[Tensor],
    frequency: Tensor,
    in_plane: Tensor,
    polarization: str,
) -> tuple[Tensor, Tensor]:
    """Returns the transmitted share of the power, and the complex amplitude of the reflection.

    The arguments are those of `transfer_matrix`, except that `in_plane` is n sin θ, which is the
    same in all layers. The amplitude is that of the electric field for s, and of the magnetic
    field for p.
    """
    if polarization not in ("s", "p"):
        raise InputError(f'the polarization must be "s" or "p", got {polarization!r}')
    normal = [normal_index(index, in_plane) for index in indices]
    admittance = normal
    if polarization == "p":
        admittance = [q / index.square() for q, index in zip(normal, indices, strict=True)]
    r = torch.zeros_like(normal[-1] * frequency)
    t = r + 1
    for layer in reversed(range(len(indices) - 1)):
        near, far = admittance[layer : layer + 2]
        fresnel = (near - far) / (near + far)
        echoes = 1 + fresnel * r
        r, t = (fresnel + r) / echoes, (1 + fresnel) * t / echoes
        if layer:
            phase = normal[layer] * frequency * (thicknesses[layer - 1] / SPEED_OF_LIGHT)
            passage = torch.exp(1j * phase)
            r, t = r * passage.square(), t * passage
    return power(t) * admittance[-1].real / admittance[0].real, r


def power(amplitude: Tensor) -> Tensor:
    """Returns the squared modulus, with a finite gradient even where the amplitude is 0."""
    return amplitude.real.square() + amplitude.imag.square()


def transfer_matrix(
    indices: Sequence[Any],
    thicknesses: Sequence[Any],
    frequency: Any,
    angle: Any = 0.0,
    polarization: str = "s",
) -> tuple[Tensor, Tensor]:
    """Computes how much light a stack of flat layers transmits and reflects.

    Every index, every thickness, the frequency and the angle may be a number or a tensor. They
    broadcast against each other, and the result is differentiable in all of them.

    Args:
        indices: the complex refractive index n + ik of each medium, in the order in which the light
            meets them. The first and the last are half-spaces, and the first must not absorb.
        thicknesses: the thickness of each layer between the two half-spaces, in bohr.
        frequency: the angular frequency of the light, in atomic units.
        angle: the angle of incidence in the first medium, in radians.
        polarization: "s" if the electric field lies in the plane of the layers, or else "p".

    Returns:
        The transmittance and the reflectance, as float64 tensors between 0 and 1.

    Example:
        ```python
        frequency = torch.linspace(2000, 3000, 5) * tc.units.WAVENUMBER
        film = torch.tensor(0.25 * tc.units.MICROMETRE, requires_grad=True)
        transmitted, reflected = tc.transfer_matrix([1, 4 + 0.01j, 1.4], [film], frequency, 0.3)
        print(transmitted, torch.autograd.grad(reflected.sum(), film))
        ```
    """
    if len(indices) != len(thicknesses) + 2:
        raise InputError(
            f"{len(thicknesses)} thicknesses need {len(thicknesses) + 2} indices, with those of "
            f"the two half-spaces, got {len(indices)}"
        )
    media = [torch.as_tensor(index, dtype=torch.complex128) for index in indices]
    omega, theta, *layers = (
        torch.as_tensor(x, dtype=torch.float64) for x in (frequency, angle, *thicknesses)
    )
    physical = [x.isfinite() & (x.real >= 0) & (x.imag >= 0) & (x != 0) for x in media]
    for conditions, message in (
        (physical, "an index must be a finite n + ik other than 0, with n ≥ 0 and k ≥ 0"),
        ([media[0].imag == 0], "the medium from which the light comes must not absorb"),
        ([x.isfinite() & (x >= 0) for x in layers], "a thickness must be finite and not negative"),
        ([omega.isfinite() & (omega > 0)], "the frequency must be finite and positive"),
        ([theta.abs() < torch.pi / 2], "the angle must lie between −π/2 and π/2, in radians"),
    ):
        if not all(bool(holds.all()) for holds in conditions):
            raise InputError(message)
    transmitted, r = amplitudes(media, layers, omega, media[0].real * theta.sin(), polarization)
    return transmitted, power(r)
