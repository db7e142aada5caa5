"""Start states, the user's own modules, gradients and devices."""

import copy

import pytest
import torch

import torchcav as tc
from tests.support.helpers import DOUBLE, KT, SMALL, assert_same_state, both_paths, load, warm


@pytest.mark.parametrize(("count", "density"), [(1, 0.8), (7, 1.101), (36, 1.101), (50, 1.6)])
def test_boxes_are_packed_at_the_density_relaxed_and_different(count, density):
    box = {"molecules.count": count, "molecules.density": f"{density} g/cm^3"}
    sim = load(box, preset="cavity3")
    litres = sim.force_field.pairs.cell.prod().item() * 0.529177211e-9**3
    assert count * 44.0095 / 6.02214076e23 / litres / 1000 == pytest.approx(density, rel=1e-6)
    positions = sim.initial_state(2).positions.flatten(0, 2)
    assert torch.pdist(positions.flatten(1)).min() > 0.1
    assert sim.force_field.pairs(positions).squared.min().sqrt() > 4.8
    assert (sim.force_field.bonds(positions) + sim.force_field.angles(positions)).max() < count * KT


@pytest.mark.slow
def test_a_start_state_is_thermal():
    sim = load({"dynamics.replicas": 8})
    state = sim.initial_state()
    assert state.positions.shape == (8, 1, 36, 108, 3)
    assert state.photon_q.shape == (8, 1, 36, 2)
    means = {name: energy.mean().item() / (KT / 2) for name, energy in sim.energies(state).items()}
    assert means["kinetic_atoms"] == pytest.approx(36 * 108 * 3, rel=0.02)
    assert means["kinetic_photons"] == pytest.approx(72, rel=0.2)
    assert means["potential_cavity"] == pytest.approx(72, rel=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda s: s.replace(positions=s.positions[0]),
            r"positions must have shape .*got \[1, 3, 12",
        ),
        (
            lambda s: s.replace(momenta=s.momenta[:, :, :1]),
            r"\[1, 1, 3, 12, 3\], got \[1, 1, 1, 12",
        ),
        (lambda s: s.replace(photon_q=s.photon_q[..., :1]), r"photon_q must have shape"),
        (lambda s: s.replace(photon_p=s.photon_p.numpy()), "torch tensor"),
        (lambda s: s.map(torch.Tensor.float), "must be float64"),
        (lambda s: s.map(lambda x: x.to("meta")), "is on meta"),
        (lambda s: s.map(lambda x: torch.cat((x, x), 1)), "2 beads"),
        (lambda s: (s, None), "expected a torchcav.State"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(change, message):
    sim = load(SMALL)
    with pytest.raises(tc.InputError, match=message):
        sim.rollout(change(sim.initial_state()), 1)


class Wrapped(torch.nn.Module):
    def __init__(self, inner, after=lambda result: result):
        super().__init__()
        self.inner, self.after = inner, after

    def forward(self, *arguments):
        return self.after(self.inner(*arguments))


@pytest.mark.parametrize("name", ["force_field", "dipole", "cavity"])
def test_any_module_with_the_contract_works(name):
    sim = load(SMALL, DOUBLE)
    expected = warm(sim, steps=20)
    setattr(sim, name, Wrapped(getattr(sim, name)))
    assert_same_state(warm(sim, steps=20), expected, 1e-9)


@pytest.mark.parametrize("name", ["force_field", "dipole", "cavity"])
@pytest.mark.parametrize(
    ("after", "message"),
    [(torch.sum, "must return a tensor of shape"), (torch.detach, "must be diff")],
)
def test_a_module_that_breaks_its_contract_is_named(name, after, message):
    sim = load(SMALL)
    state = sim.initial_state()
    setattr(sim, name, Wrapped(getattr(sim, name), after))
    with pytest.raises(tc.InputError, match=f"{name} {message}"):
        sim.forces(state)


@both_paths
def test_a_force_field_for_another_box_is_refused(backend):
    sim = load(SMALL)
    state = sim.initial_state()
    sim.force_field = load(SMALL, {"molecules.count": 2}, backend=backend).force_field
    with pytest.raises(tc.InputError, match=r"\[\.\.\., 6, 3\]"):
        sim.forces(state)


@pytest.mark.parametrize("setting", [lambda: torch.device("meta"), torch.inference_mode])
def test_loading_ignores_the_callers_torch_settings(setting):
    with setting():
        sim = load(SMALL)
    assert_same_state(warm(sim, steps=2), warm(load(SMALL), steps=2))


@both_paths
@pytest.mark.parametrize("other", [{"cavity.x.modes": 1}, {"cavity.x.boxes": 1}, {"cavity": None}])
def test_a_cavity_for_another_system_is_refused(backend, other):
    sim = load(SMALL, backend=backend)
    state = sim.initial_state()
    sim.cavity = load(SMALL, other).cavity
    with pytest.raises(tc.InputError, match=r"this cavity takes|no cavity"):
        sim.forces(state)


def test_a_module_cannot_hide_behind_a_method():
    with pytest.raises(tc.InputError, match="Assign to force_field"):
        load(SMALL).potential = torch.nn.Identity()


@pytest.mark.slow
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@both_paths
def test_requires_grad_costs_nothing_where_no_gradient_is_wanted(mode, backend):
    sim = load(SMALL, backend=backend)
    expected = warm(sim, steps=5)
    sim.requires_grad_()
    with mode():
        state = warm(sim, steps=5)
        state, _ = sim.rollout(state.map(torch.clone), 0)
        assert not sim.forces(state)[0].requires_grad
    assert_same_state(state, expected)
    assert all(parameter.requires_grad for parameter in sim.parameters())


def test_torch_func_and_deepcopy_work():
    sim = load(SMALL, DOUBLE, {"cavity": None})
    state = warm(sim)
    gradient = torch.func.grad(lambda x: sim.potential(state.replace(positions=x)).sum())
    torch.testing.assert_close(-gradient(state.positions), copy.deepcopy(sim).forces(state)[0])


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["water", "cavity3"])
def test_a_simulation_can_be_traced_with_no_values(preset, monkeypatch):
    """Tensors on the meta device have only shapes. The test device checks what a GPU computes."""
    monkeypatch.setattr("torchcav.molecules.packing._ITERATIONS", 1)
    small = {"molecules.count": 8, "kick.mode": 1, "kick.quanta": 1}
    sim = load(small, {"dynamics.beads": 3, "cavity.lifetime": "1 ps"}, preset=preset).to("meta")
    state, _ = sim.rollout(sim.kick(sim.initial_state(2)), 1, thermostat=True)
    sim.requires_grad_()
    state, seen = sim.rollout(state, 1, lambda s: sum(sim.energies(s).values()))
    seen.sum().backward()
    results = [*state.tensors(), *sim.forces(state), *(p.grad for p in sim.parameters())]
    assert {(tensor.device.type, tensor.dtype) for tensor in results} == {("meta", torch.float64)}


@pytest.mark.cuda
@pytest.mark.parametrize(("precision", "tolerance"), [("mixed", 1e-2), ("double", 1e-8)])
def test_cuda_follows_the_cpu(precision, tolerance):
    cpu = load(SMALL, {"dynamics.precision": precision})
    cuda = load(SMALL, {"dynamics.precision": precision, "dynamics.device": "cuda"})
    start = cpu.initial_state(2)
    end, _ = cuda.rollout(start.map(torch.Tensor.cuda), 50, thermostat=True)
    assert end.positions.is_cuda
    assert_same_state(end, cpu.rollout(start, 50, thermostat=True)[0], tolerance)


@pytest.mark.slow
def test_packed_boxes_favour_no_axis():
    """36 molecules start on a grid of 4 × 3 × 3, across whose short spacing few would lie."""
    positions = load({"cavity": None}).initial_state(320).positions
    axes = torch.nn.functional.normalize(positions[..., 1::3, :] - positions[..., 2::3, :], dim=-1)
    assert (3 * axes.square().mean((0, 1, 2, 3))).tolist() == pytest.approx([1, 1, 1], abs=0.08)
