"""The systems that are validated and timed, and their start states."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from torchcav.loading import load
from torchcav.simulation import Simulation, system_of
from torchcav.state import State

_WARM_UP = 20  # thermostatted steps, which move every bond and angle off its minimum


class Target(NamedTuple):
    """A device and a `dynamics.backend`. `kernels` names what computes there, such as "warp"."""

    device: str
    backend: str
    kernels: str


CPU = Target("cpu", "auto", "numba")


class Case(NamedTuple):
    """A preset with some keys changed."""

    name: str
    preset: str
    changes: Mapping[str, Any]

    def keys(self, target: Target) -> dict[str, Any]:
        """Returns the overrides that put this case on the target."""
        return {
            **self.changes,
            "dynamics.device": target.device,
            "dynamics.backend": target.backend,
        }

    def on(self, target: Target) -> Simulation:
        """Loads this case on the target."""
        return load(self.preset, self.keys(target))

    def start(self) -> State:
        """Returns a state on the CPU in which all boxes are alike, so that one alone is packed."""
        keys = {key: x for key, x in self.keys(CPU).items() if not key.startswith("cavity")}
        bare = load(self.preset, keys | {"cavity": None, "dynamics.precision": "mixed"})
        box = bare.rollout(bare.initial_state(1), _WARM_UP, thermostat=True)[0]
        system = system_of(self.on(CPU))
        shape = system.replicas, box.positions.shape[1], system.shard.boxes, -1, -1
        positions, momenta = (x.expand(shape).contiguous() for x in (box.positions, box.momenta))
        photons = positions.new_ones(*shape[:2], system.modes, 2)
        return State(positions, momenta, photons, torch.zeros_like(photons))


_FEW_BOXES = {"molecules.count": 8, "molecules.density": "1.101 g/cm^3", "cavity.coupling": 5e-4}
_FEW_BOXES |= {"cavity.x.boxes": 3, "cavity.x.modes": 3, "dynamics.replicas": 2}
_FEW_WATERS = {"molecules.count": 12, "molecules.density": "1 g/cm^3", "dynamics.replicas": 1}
_LARGE = {"molecules.count": 640, "molecules.density": "1 g/cm^3"}  # enough for mesh Ewald

LARGE_BOX = Case("large box", "water", _LARGE)
SMALL_BOXES = (
    Case("CO2", "cavity1", _FEW_BOXES | {"cavity.lifetime": "50 fs"}),
    Case("water", "water", _FEW_WATERS | {"dynamics.beads": 2, "dynamics.slow_every": 2}),
)
# The GPU kernels compile in seconds, so they are validated in both precisions.
DOUBLE = Case("water, double", "water", _FEW_WATERS | {"dynamics.precision": "double"})
TIMED = (
    Case("cavity1", "cavity1", {}),
    Case("cavity1, 8 replicas", "cavity1", {"dynamics.replicas": 8}),
    Case("cavity5", "cavity5", {}),
    Case("water", "water", {}),
    LARGE_BOX,
)
