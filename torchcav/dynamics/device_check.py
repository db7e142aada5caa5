"""Compares the GPU kernels with plain torch, the first time that a process uses a device.

The kernels are compiled on the user's machine, for hardware and a driver that the tests may never
have met. The probe is a little water, for which plain torch on the CPU gives the right answer.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcav.dynamics.rollout import rollout
from torchcav.dynamics.system import System
from torchcav.errors import InputError
from torchcav.learned.surface import LearnedSurface
from torchcav.molecules.pairs import LEAST_FOR_MESH
from torchcav.noise import Purpose, normal
from torchcav.parameters import fixed_parameters, is_transformed
from torchcav.state import TENSOR_FIELDS, State

Probe = Callable[[Mapping[str, Any]], System]  # builds the preset "water" with these overrides

_TOLERANCES = {"mixed": 1e-4, "double": 1e-9}  # relative to the largest value
_SPACING = 7.0  # bohr between the molecules of the probe
_STRIDE, _STRETCHES = 2, 3  # The second and the third stretch are replays of a graph.
_verified: set[tuple[torch.device, str, str]] = set()


def verify_kernels(system: System, precision: str, probe: Probe) -> None:
    """Raises an `InputError` if the kernels that this system needs are wrong on its device."""
    modules, cases = list(system.modules().modules()), ["small"]
    cases += ["large"] * any(getattr(module, "large", False) is True for module in modules)
    cases += ["learned"] * any(isinstance(module, LearnedSurface) for module in modules)
    for case in cases:
        if (system.device, precision, case) in _verified or is_transformed():
            continue
        if problem := _problem(system.device, precision, case, probe):
            raise InputError(
                f"the GPU kernels fail their test on {system.device}: for water, {problem}. "
                'To go on, set dynamics.device = "cpu" and dynamics.backend = "auto", or keep the '
                'device and set dynamics.backend = "torch". Please send us the output of '
                f"`torchcav benchmark --device {system.device}`."
            )
        _verified.add((system.device, precision, case))


def _problem(device: torch.device, precision: str, case: str, probe: Probe) -> str | None:
    """Says what is wrong with the kernels, or returns None if nothing is."""
    try:
        with (
            torch.device("cpu"),
            torch.inference_mode(False),
            torch.no_grad(),
            fixed_parameters(anew=True),
        ):
            errors = dict(_errors(device, precision, case, probe))
    except Exception as error:  # Warp raises the base class if a kernel does not compile.
        return f"they end with {type(error).__name__}: {error}"
    wrong = (name for name, error in errors.items() if not error < _TOLERANCES[precision])
    return next(
        (f"{x} differ from plain torch by {errors[x]:.2g} of their size" for x in wrong), None
    )


def _errors(
    device: torch.device, precision: str, case: str, probe: Probe
) -> Iterator[tuple[str, float]]:
    """Yields what was compared, and its relative error. Of a large box, only the forces are."""
    large = case == "large"
    side = math.ceil((LEAST_FOR_MESH / 4) ** (1 / 3)) if large else 2
    water = {"molecules.count": side**3, "molecules.cell": f"{side * _SPACING} bohr"}
    water |= {"dynamics.precision": precision, "cavity.lifetime": "50 fs"}
    water |= {"molecules.dipole": "water-dipole"} if case == "learned" else {}
    places = (str(device), "warp"), ("cpu", "torch")
    systems = (probe(water | {"dynamics.device": x, "dynamics.backend": y}) for x, y in places)
    # The probe is thinner than the liquid that the dipole has learned, which is no news for users.
    fast, plain = (replace(system, notify=lambda _: None) for system in systems)
    start = _lattice(plain, side, replicas=1 if large else 2)
    moved = start.map(lambda x: x.to(device))
    found, expected = (
        system.evaluator().forces(state.positions, state.photon_q)[0]
        for system, state in ((fast, moved), (plain, start))
    )
    yield "the forces", _relative(found, expected)
    if large:
        return
    options = _STRIDE * _STRETCHES, State.tensors, _STRIDE
    expected = rollout(plain, start, *options, thermostat=True)[1]
    found = rollout(fast, moved, *options, thermostat=True)[1]
    for name, own, right, first in zip(
        TENSOR_FIELDS, found, expected, start.tensors(), strict=True
    ):
        yield f"the changes of {name} in a few steps", _relative(own.cpu() - first, right - first)


def _lattice(system: System, side: int, replicas: int) -> State:
    """Returns slightly distorted molecules on a cubic lattice, at rest."""
    topology = system.packer.topology
    places = _SPACING * torch.cartesian_prod(*[torch.arange(side)] * 3)
    shape = replicas, 1, 1, len(topology.molecule), 3
    noise = normal(0, Purpose.PROBE, 0, shape, device=system.device)
    positions = places[topology.molecule] + topology.geometry + 0.05 * noise
    photons = positions.new_ones(replicas, 1, system.modes, 2)
    return State(positions, 0 * positions, photons, 0 * photons)


def _relative(found: Tensor, expected: Tensor) -> float:
    return float((found.cpu() - expected).abs().max() / expected.abs().max())
