"""Small configs, ways to load them, and comparisons of states and runs."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torchcav as tc
from torchcav.state import TENSOR_FIELDS

ROOT = Path(__file__).parents[2]
CO2 = (ROOT / "models" / "co2.toml").read_text(encoding="utf-8")
KT = 300 * tc.units.KELVIN

DOUBLE = {"dynamics.precision": "double"}
TIGHT = {**DOUBLE, "molecules.ewald_error": 1e-9}
# Three boxes of four molecules in three modes, at the liquid's density.
SMALL = {
    "molecules.count": 4,
    "molecules.density": "1.101 g/cm^3",
    "cavity.coupling": 5e-4,
    "cavity.x.modes": 3,
    "cavity.x.boxes": 3,
}
SHORT = {
    "dynamics.equilibrate": "20 fs",
    "dynamics.duration": "60 fs",
    "dynamics.trajectories": 3,
    "dynamics.replicas": 2,
    "output.checkpoint_every": "16 fs",
    "dynamics.device": "cpu",
}

both_paths = pytest.mark.parametrize("backend", ["auto", "torch"])
# The GPU kernels run on the CPU here. Those tests wait for a second compiler, so they are slow.
WARP = pytest.param("warp", marks=pytest.mark.slow)
all_paths = pytest.mark.parametrize("backend", ["auto", WARP, "torch"])
both_kernels = pytest.mark.parametrize("kernels", ["auto", WARP])
on_a_broken_grid = pytest.mark.filterwarnings("default:this grid cannot stand")


def merged(*overrides):
    return {key: value for changes in overrides for key, value in changes.items()}


def load(*overrides, preset="cavity1", backend="auto"):
    return tc.load(
        preset, merged({"dynamics.device": "cpu", "dynamics.backend": backend}, *overrides)
    )


def warm(sim, replicas=1, steps=100):
    """A state in which every bond and angle is off its minimum."""
    return sim.rollout(sim.initial_state(replicas), steps, thermostat=True)[0]


def shared(name):
    """A file of the material that lies beside the checkout."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the reference data {name} are not beside the checkout")
    return path


def reference(name):
    with np.load(shared(f"reference/{name}.npz")) as data:
        return dict(data)


def start_of(data):
    return tc.State(*(torch.tensor(data[f"{name}0"])[None] for name in TENSOR_FIELDS))


def energy_and_forces(potential, positions):
    positions = torch.as_tensor(positions).clone().requires_grad_()
    energy = potential(positions)
    return energy.detach(), -torch.autograd.grad(energy.sum(), positions)[0]


def rms(difference):
    """Over atoms, of the length of each atom's vector."""
    return float(np.sqrt(np.square(np.asarray(difference)).sum(-1).mean()))


def assert_same_state(first, second, tolerance=0.0):
    for a, b in zip(first.tensors(), second.tensors(), strict=True):
        torch.testing.assert_close(a.cpu(), b.cpu(), rtol=0, atol=tolerance)


def stop_after(blocks):
    """A progress callback that interrupts a run."""
    calls = []

    def progress(now):
        calls.append(now)
        if len(calls) > blocks:
            raise KeyboardInterrupt

    return progress


def assert_same_run(first, second):
    for name in ("time", "photon_q", "photon_p", "dipole", "heat", "work", "box_energy"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
    for name, energy in first.energies.items():
        np.testing.assert_array_equal(energy, second.energies[name])


class Trap(torch.nn.Module):
    """Every atom is an isotropic oscillator of one frequency about the origin."""

    def __init__(self, masses, frequency_cm):
        super().__init__()
        self.masses = masses
        frequency = torch.tensor(frequency_cm * tc.units.WAVENUMBER, dtype=torch.float64)
        self.frequency = torch.nn.Parameter(frequency, requires_grad=False)

    def forward(self, positions):
        return self.frequency**2 / 2 * positions.square().sum(-1) @ self.masses


def trapped(*overrides, frequency_cm=2320, preset="cavity1", replicas=1):
    """A simulation of one molecule per box in a `Trap`, and a state at its bottom."""
    sim = load({"molecules.count": 1}, DOUBLE, *overrides, preset=preset)
    state = sim.initial_state(replicas)
    sim.force_field = Trap(sim.masses, frequency_cm)
    return sim, state.replace(positions=0 * state.positions)


def everything(sim):
    """An observer of a state's tensors, dipoles, energies and forces."""
    return lambda s: (*s.tensors(), sim.dipoles(s), *sim.energies(s).values(), *sim.forces(s))
