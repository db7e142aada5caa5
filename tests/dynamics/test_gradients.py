"""Gradients through rollouts: against central differences, and checkpointed against whole."""

import pytest
import torch

import torchcav as tc
from tests.support.helpers import (
    DOUBLE,
    SMALL,
    all_paths,
    assert_same_state,
    both_paths,
    load,
    warm,
)
from torchcav.dynamics.gradients import adjoint

# Two molecules in each of two boxes.
TINY = {**SMALL, **DOUBLE, "molecules.count": 2, "cavity.x.boxes": 2, "cavity.x.modes": 2}
DYNAMICS = {
    "nve": ({}, False),
    "langevin": ({}, True),
    "lossy": ({"cavity.lifetime": ["50 fs", "80 fs"]}, False),
    "trpmd": ({"dynamics.beads": 2, "molecules.model": "water", "cavity.lifetime": "50 fs"}, False),
}


class Learned(torch.nn.Module):
    """A dipole with a small network on top."""

    def __init__(self, dipole):
        super().__init__()
        self.dipole = dipole
        self.weights = torch.nn.Parameter(torch.linspace(0.5, 1, 9).double().view(3, 3), False)

    def forward(self, positions):
        arms = positions[..., 1::3, :] - positions[..., ::3, :]
        return self.dipole(positions) + (arms @ self.weights).tanh().sum(-2) / 10


def loss_of(sim, state, steps=12, thermostat=False):
    end, seen = sim.rollout(state, steps, lambda s: s.photon_q, 4, thermostat=thermostat)
    return seen.square().mean() + 1e-2 * end.momenta.square().mean()


def uneven(like):
    return torch.linspace(1, 0.5, like.numel(), dtype=torch.float64).view_as(like)


@pytest.fixture
def little_memory(monkeypatch):
    """Segments of a step or two, on three levels."""
    monkeypatch.setattr(adjoint, "_BUDGET", 2000)


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize("name", DYNAMICS)
def test_every_kind_of_parameter_over_200_steps(backend, name, monkeypatch):
    monkeypatch.setattr(adjoint, "_BUDGET", 2**22)  # several segments
    settings, thermostat = DYNAMICS[name]
    # In a wide cell these neighbours never meet the cutoff, whose jump would spoil differences.
    wide = {"molecules.density": None, "molecules.cell": "40 bohr", "molecules.ewald_error": 1e-6}
    sim, fast = (load(TINY, settings, wide, backend=b) for b in (backend, "auto"))
    state = warm(load(TINY, settings))
    for each in (sim, fast):
        each.force_field.angles.theta0.clamp_(max=3.0)
        each.dipole = Learned(each.dipole) if name == "langevin" else each.dipole
    start = state.map(lambda x: x.clone().requires_grad_())
    loss_of(sim.requires_grad_(), start, 200, thermostat).backward()
    gradients = {key: value.grad for key, value in sim.named_parameters() if value.any()}
    gradients |= {key: getattr(start, key).grad for key in tc.state.TENSOR_FIELDS}
    assert len(gradients) == {"nve": 17, "trpmd": 19}.get(name, 18)

    for key, gradient in gradients.items():
        value = getattr(state, key) if "." not in key else fast.get_parameter(key)
        original, losses = value.clone(), []
        direction = uneven(value) * (value if "." in key else value.std() / 10)
        found = (gradient * direction).sum().item()
        step = min(1e-6 / abs(found), 1e-3)  # well above the rounding
        for sign in (1, -1):
            value.copy_(original + sign * step * direction)
            losses.append(loss_of(fast, state, 200, thermostat).item())
        value.copy_(original)
        assert found == pytest.approx((losses[0] - losses[1]) / (2 * step), rel=1e-5), key


@all_paths
def test_an_exactly_linear_molecule_has_finite_and_right_gradients(backend):
    sim = load(TINY, {"molecules.count": 1, "molecules.density": "0.1 g/cm^3"}, backend=backend)
    line = torch.tensor([[0, 0, 0], [2.2, 0, 0], [-2.25, 0, 0]], dtype=torch.float64)
    still = sim.initial_state().map(torch.zeros_like)
    bend = uneven(line) * torch.tensor([[0, 1, 0], [0, -1, 0], [0, 0, 1]])

    def across(amount):
        start = still.replace(positions=still.positions + line + amount * bend)
        return (sim.rollout(start, 30)[0].positions * bend).sum()

    amount = torch.zeros((), dtype=torch.float64, requires_grad=True)
    sim.requires_grad_()
    across(amount).backward()
    assert all(parameter.grad.isfinite().all() for parameter in sim.parameters())
    assert amount.grad.item() == pytest.approx((across(1e-6) - across(-1e-6)).item() / 2e-6, 1e-6)


@all_paths
def test_a_start_state_that_depends_on_a_parameter(backend):
    sim, state = load(TINY, backend=backend), warm(load(TINY))
    charges = sim.dipole.charges

    def loss():
        positions = state.positions + charges[0] * state.momenta / 100
        # The photons start from the positions, which must not leak into the force on the atoms.
        photon_q = state.photon_q + sim.dipole(positions)[..., :2]
        return loss_of(sim, state.replace(positions=positions, photon_q=photon_q))

    charges.requires_grad_()
    (gradient,) = torch.autograd.grad(loss(), charges)
    charges.requires_grad_(False).mul_(1 + 1e-6)
    above = loss()
    charges.mul_(1 - 2e-6)
    assert (gradient @ charges).item() == pytest.approx((above - loss()).item() / 2e-6, rel=1e-5)


def gradients_of(sim, state, **options):
    free = [p for p in sim.parameters() if p.requires_grad]
    end, seen = sim.rollout(state, 23, lambda s: (s.photon_q, sim.potential(s)), 5, **options)
    loss = seen[0].square().sum() + seen[1].sum() + end.momenta.square().sum()
    return end, seen, torch.autograd.grad(loss, free)


@all_paths
def test_segments_change_nothing(backend, request):
    sim = load(TINY, DYNAMICS["lossy"][0], backend=backend)
    state = warm(sim)
    sim.requires_grad_()
    whole = gradients_of(sim, state, thermostat=True)
    request.getfixturevalue("little_memory")
    parts = gradients_of(sim, state, thermostat=True)
    assert "Segment" in parts[0].positions.grad_fn.name()
    assert "Segment" not in whole[0].positions.grad_fn.name()
    assert parts[0].time == whole[0].time
    assert_same_state(parts[0], whole[0], 1e-12)
    torch.testing.assert_close(parts[1:], whole[1:], rtol=1e-9, atol=1e-12)


def test_second_derivatives_pass_through_segments(little_memory):
    sim, state = load(TINY), warm(load(TINY))
    coupling = sim.cavity.coupling.requires_grad_()

    def gradient():
        return torch.autograd.grad(loss_of(sim, state, 8), coupling, create_graph=True)[0]

    (curvature,) = torch.autograd.grad(gradient(), coupling)
    coupling.data += 1e-8
    above = gradient().item()
    coupling.data -= 2e-8
    assert curvature.item() == pytest.approx((above - gradient().item()) / 2e-8, rel=1e-5)


def test_a_long_rollout_keeps_only_the_starts_of_its_segments(monkeypatch):
    monkeypatch.setattr(adjoint, "_BUDGET", 2**22)
    sim, saved = load(TINY), []
    state = warm(sim)
    sim.cavity.frequency.requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: saved.append(x.shape) or x, lambda x: x
    ):
        sim.rollout(state, 1000)
    assert 0 < saved.count(state.positions.shape) < 100


def test_cavity_dipole_and_state_stay_off_the_plain_path(monkeypatch):
    sim = load(TINY)
    state = warm(sim).map(lambda x: x.requires_grad_())
    sim.dipole = Learned(sim.dipole)
    free = [sim.dipole.weights, *sim.cavity.parameters(), sim.force_field.bonds.k2]
    monkeypatch.setattr(type(sim.force_field.pairs), "forward", None)
    for parameter in free:
        parameter.requires_grad_()
    loss = loss_of(sim, state)
    assert all(g.abs().sum() > 0 for g in torch.autograd.grad(loss, (*free, state.positions)))


@pytest.mark.parametrize("segments", [False, True])
def test_a_tensor_that_a_module_never_registered_gets_its_gradient(segments, request):
    if segments:
        request.getfixturevalue("little_memory")
    sim, state = load(TINY), warm(load(TINY))
    root = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    factors = [root.exp()]
    sim.dipole.register_forward_hook(lambda _, __, dipole: factors[-1] * dipole)
    loss_of(sim, state).backward()
    losses = [
        factors.append((root.detach() + h).exp()) or loss_of(sim, state) for h in (1e-6, -1e-6)
    ]
    assert root.grad.item() == pytest.approx((losses[0] - losses[1]).item() / 2e-6, rel=1e-6)


def test_the_backward_pass_uses_the_seed_and_modules_of_the_forward_pass(little_memory):
    sim, state = load(TINY), warm(load(TINY))
    frequency = sim.cavity.frequency.requires_grad_()
    expected, later = (loss_of(sim, state, thermostat=True) for _ in range(2))
    expected = torch.autograd.grad(expected, frequency)
    sim.seed, sim.dipole = 7, Learned(sim.dipole)
    sim.cavity.frequency = torch.nn.Parameter(2 * frequency.detach())
    assert torch.autograd.grad(later, frequency) == expected


@pytest.mark.parametrize("segments", [False, True])
def test_changing_a_parameter_before_backward_is_an_error(segments, request):
    if segments:
        request.getfixturevalue("little_memory")
    sim = load(TINY)
    sim.cavity.frequency.requires_grad_()
    loss = loss_of(sim, warm(load(TINY)))
    sim.force_field.bonds.k2.mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


def test_a_module_that_changes_its_mind_is_caught(little_memory):
    sim, factors = load(TINY), [1.0]
    state = warm(sim)
    sim.cavity.frequency.requires_grad_()
    sim.force_field.register_forward_hook(lambda _, __, energy: factors[-1] * energy)
    loss = loss_of(sim, state)
    factors.append(2.0)
    with pytest.raises(tc.InputError, match="another trajectory"):
        loss.backward()


def test_a_blow_up_inside_a_segment_names_its_step(little_memory):
    sim = load(TINY, {"dynamics.timestep": "5 fs"})
    messages = []
    for free in (False, True):
        sim.cavity.frequency.requires_grad_(free)
        with pytest.raises(tc.BlowUpError) as caught:
            sim.rollout(sim.initial_state(), 200, lambda s: s.photon_q)
        messages.append((str(caught.value), len(caught.value.seen)))
    assert messages[0] == messages[1]


SWEEP = {"dynamics.beads": 2, "cavity.lifetime": "50 fs", "kick.mode": 2, "kick.quanta": 3}


@all_paths
@pytest.mark.parametrize("name", ["frequency", "coupling", "spacing", "positions", "lifetime"])
def test_replicas_may_have_cavities_of_their_own(backend, name):
    batch, single = (load(TINY, SWEEP, backend=backend) for _ in range(2))
    state = warm(load(TINY, SWEEP), 3)
    shared = getattr(single.cavity, name).requires_grad_()
    values = torch.stack([shared.detach() * factor for factor in (0.9, 1.0, 1.15)])
    own = torch.nn.Parameter(values[:, None] if name == "lifetime" else values)
    setattr(batch.cavity, name, own)
    end, _ = batch.rollout(batch.kick(state), 6)
    end.photon_q.square().sum().backward()
    for replica, value in enumerate(values):
        shared.data = value
        alone = single.rollout(single.kick(state), 6)[0].map(lambda x, r=replica: x[r])
        assert_same_state(end.map(lambda x, r=replica: x[r]), alone, 1e-12)
        (gradient,) = torch.autograd.grad(alone.photon_q.square().sum(), shared)
        torch.testing.assert_close(own.grad[replica].view_as(gradient), gradient)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"frequency": torch.ones(2).double()}, "2 replicas"),
        ({"frequency": torch.ones(1).double()}, "1 replicas"),
        ({"frequency": torch.ones(3)}, "must be float64"),
        ({"coupling": torch.ones(3, 1).double()}, "0 axes"),
        ({"frequency": torch.ones(3).double(), "spacing": torch.ones(2, 2).double()}, "unequal"),
        ({"lifetime": torch.ones(3).double()}, "for the replicas"),
    ],
)
def test_cavities_for_other_replicas_are_refused(changes, message):
    sim = load(TINY)
    state = sim.initial_state(3)
    for name, value in changes.items():
        setattr(sim.cavity, name, torch.nn.Parameter(value, requires_grad=False))
    with pytest.raises(tc.InputError, match=message):
        sim.rollout(state, 1)
