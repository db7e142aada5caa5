"""What computes each part, and that a part which leaves its kernel takes no other with it."""

import copy
import json
import re
import warnings

import pytest
import torch

import torchcav as tc
from tests.support.helpers import (
    DOUBLE,
    KT,
    ROOT,
    SHORT,
    SMALL,
    assert_same_state,
    both_kernels,
    everything,
    load,
    merged,
    warm,
)
from torchcav.molecules import bonded
from torchcav.molecules.pairs import PeriodicPairs

WATER = {"molecules.count": 8, "molecules.density": "1 g/cm^3"}
LIQUIDS = {"co2": ("cavity1", SMALL), "water": ("water", WATER)}


def scaled(_, __, energy):
    return 1.1 * energy


class Wall(torch.nn.Module):
    def __init__(self, stiffness=1e-4):
        super().__init__()
        self.stiffness = stiffness

    def forward(self, positions):
        return self.stiffness * positions[..., 2].square().sum(-1)


class Wrapped(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, positions):
        return self.inner(positions) + Wall()(positions)


def hook(name):
    return lambda sim: sim.get_submodule(name).register_forward_hook(scaled)


# Each leaves the pair terms on their kernel.
CHEAP = {
    "hooked angles": hook("force_field.angles"),
    "hooked force field": hook("force_field"),
    "added term": lambda sim: sim.force_field.add_term("wall", Wall()),
    "replaced bonds": lambda sim: setattr(sim.force_field, "bonds", Wrapped(sim.force_field.bonds)),
    "wrapped force field": lambda sim: setattr(sim, "force_field", Wrapped(sim.force_field)),
}
COSTLY = {name: hook(f"force_field.{name}") for name in ("lennard_jones", "coulomb")}
ADDED = {"auto": "numba + torch", "warp": "torch + warp"}
COSTLY["both"] = lambda sim: [COSTLY[name](sim) for name in ("lennard_jones", "coulomb")]


@both_kernels
@pytest.mark.parametrize("liquid", LIQUIDS)
@pytest.mark.parametrize("change", [*CHEAP, *COSTLY])
def test_a_changed_term_is_added_to_the_kernel_of_the_others(kernels, change, liquid, monkeypatch):
    preset, size = LIQUIDS[liquid]
    fast, plain = (load(size, DOUBLE, preset=preset, backend=b) for b in (kernels, "torch"))
    start = warm(fast, replicas=2, steps=20)
    unchanged = fast.rollout(start, 6)[0]
    for sim in (fast, plain):
        (CHEAP | COSTLY)[change](sim)
    _, expected = plain.rollout(start, 6, everything(plain), 3)
    if change in CHEAP:
        monkeypatch.setattr(PeriodicPairs, "forward", None)
    for form in (bonded.Bonds, bonded.Angles):
        monkeypatch.setattr(form, "energy", None)
    end, seen = fast.rollout(start, 6, everything(fast), 3)
    torch.testing.assert_close(seen, expected, rtol=0, atol=1e-9)
    assert (end.momenta - unchanged.momenta).abs().max() > 1e-4
    assert_same_state(fast.rollout(fast.rollout(start, 1)[0], 5)[0], end)
    choice = fast.backend()
    assert (choice["forces"], choice["step"]) == (ADDED[kernels], "fused")
    assert re.search("force_field.* has a hook, or is a module of your own", choice["reasons"][0])


@both_kernels
@pytest.mark.parametrize("change", ["hooked angles", "added term", "coulomb"])
def test_a_changed_term_keeps_its_place_in_multiple_time_stepping(kernels, change):
    """A hook that scales a term equals the same factor on its parameters."""
    sim, same = (load(SMALL, DOUBLE, {"dynamics.slow_every": 2}, backend=kernels) for _ in range(2))
    start = warm(sim)
    (CHEAP | COSTLY)[change](sim)
    if change == "coulomb":
        same.dipole.charges = torch.nn.Parameter(same.dipole.charges.clone(), requires_grad=False)
        same.force_field.coulomb.charges.mul_(1.1**0.5)
    elif change == "hooked angles":
        same.force_field.angles.k.mul_(1.1)
    else:
        CHEAP["replaced bonds"](same)
    assert_same_state(sim.rollout(start, 7)[0], same.rollout(start, 7)[0], 1e-9)


def test_a_hook_may_keep_the_positions_that_it_sees():
    sim, kept = load(SMALL), []
    start = sim.initial_state()
    _, positions = sim.rollout(start, 5, lambda s: s.positions)
    sim.force_field.angles.register_forward_hook(lambda _, inputs, __: kept.append(inputs[0]))
    sim.rollout(start, 5)
    torch.testing.assert_close(torch.stack(kept[-5:]).detach(), positions, rtol=0, atol=1e-9)


@pytest.mark.parametrize("where", ["added term", "in place of a parameter"])
def test_a_gradient_reaches_a_tensor_that_no_module_has_registered(where):
    sim = load(SMALL, DOUBLE)
    start, k = warm(sim), sim.force_field.angles.k.clone()
    del sim.force_field.angles.k
    sim.force_field.angles.k = k
    sim.force_field.add_term("wall", Wall())

    def loss(factor):
        if where == "added term":
            sim.force_field.wall.stiffness = 1e-4 * factor
        else:
            sim.force_field.angles.k = k * factor
        return sim.rollout(start, 8)[0].momenta.square().sum()

    factor = torch.ones((), dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(loss(factor), factor)
    assert float(found) == pytest.approx(float(loss(1 + 1e-5) - loss(1 - 1e-5)) / 2e-5, rel=1e-6)


def test_the_kernel_s_energy_has_the_gradient_by_every_parameter():
    found, positions = [], warm(load(WATER, preset="water")).positions
    for backend in ("auto", "torch"):
        field = load(WATER, DOUBLE, preset="water", backend=backend).force_field.requires_grad_()
        place, parameters = positions.clone().requires_grad_(), list(field.parameters())
        options = {"materialize_grads": True, "create_graph": True}
        first = torch.autograd.grad(field(place).square().sum(), parameters, **options)
        found.append((*first, *torch.autograd.grad(sum(x.sum() for x in first), place)))
    torch.testing.assert_close(*found, rtol=1e-7, atol=1e-9)


def test_a_hooked_bonded_term_has_the_gradients_of_plain_torch():
    found, start = [], warm(load(WATER, preset="water"))
    for backend in ("auto", "torch"):
        sim = load(WATER, DOUBLE, preset="water", backend=backend)
        CHEAP["hooked angles"](sim)
        inputs = sim.force_field.angles.theta0.requires_grad_(), start.positions.requires_grad_()
        found.append(torch.autograd.grad(sim.rollout(start, 8)[0].momenta.square().sum(), inputs))
    torch.testing.assert_close(*found, rtol=1e-7, atol=1e-7)


def test_a_term_must_give_forces_unless_it_is_zero():
    sim = load(SMALL)
    state = sim.initial_state()
    with sim.force_field.angles.register_forward_hook(lambda _, __, x: torch.zeros_like(x)):
        assert sim.forces(state)[0].isfinite().all()
    sim.force_field.angles.register_forward_hook(lambda _, __, x: x.detach() + 1)
    with pytest.raises(tc.InputError, match=r"force_field\.angles must be differentiable"):
        sim.forces(state)


@pytest.mark.parametrize(
    ("name", "term", "message"),
    [("bonds", Wall(), "new name"), ("a.b", Wall(), "new name"), ("wall", abs, "torch module")],
)
def test_a_term_that_cannot_be_added_is_refused(name, term, message):
    with pytest.raises(tc.InputError, match=message):
        load(SMALL).force_field.add_term(name, term)


@pytest.mark.parametrize(
    ("changes", "expected", "reason"),
    [
        ({}, ("numba", "numba", "fused"), "every part is built in"),
        ({"cavity": None}, ("numba", "none", "fused"), "every part is built in"),
        ({"dynamics.beads": 2}, ("numba", "torch", "torch"), "no beads"),
        ({"dynamics.backend": "torch"}, ("torch", "torch", "torch"), 'backend is "torch"'),
        ({"dynamics.backend": "compile"}, ("torch", "torch", "compile"), 'backend is "compile"'),
        ({"molecules.dipole": "water-dipole"}, ("numba", "numba", "fused"), "every part is"),
    ],
)
def test_the_choice_is_told(changes, expected, reason):
    choice = load(WATER, changes, preset="water").backend()
    assert (choice["forces"], choice["coupling"], choice["step"]) == expected
    assert choice["device"] == "cpu"
    assert any(reason in each for each in choice["reasons"])


def test_check_the_log_and_the_report_name_the_backend(small_run, command, tmp_path):
    told = "forces numba, coupling numba, step fused, on cpu: every part is built in"
    assert f"backend: {told}" in (small_run.folder / "run.log").read_text("utf-8")
    page = tc.report(small_run.folder, tmp_path / "report.html", prediction=False)
    assert told in page.read_text("utf-8")
    keys = " ".join(f"--set '{key}={value}'" for key, value in merged(SMALL, SHORT).items())
    assert told in command(f"check cavity1 --harmonic {keys}")[1]
    summary = json.loads(command(f"check cavity1 --harmonic --json {keys}")[1])
    assert list(summary["backend"]) == ["device", "forces", "coupling", "step", "reasons"]


@pytest.mark.parametrize(
    ("change", "backend", "message"),
    [
        (COSTLY["coulomb"], "auto", "coulomb is called from torch"),
        (lambda sim: sim.force_field.lennard_jones.requires_grad_(), "auto", None),
        (COSTLY["coulomb"], "torch", None),
        (CHEAP["hooked angles"], "auto", None),
        (lambda sim: sim.force_field.bonds.requires_grad_(), "auto", None),
    ],
)
def test_only_a_fall_to_a_much_slower_path_warns_and_only_once(change, backend, message):
    sim = load(SMALL, backend=backend)
    state = sim.initial_state()
    change(sim)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for _ in range(2):
            sim.rollout(state, 2)
    assert [x.category for x in said] == [tc.PerformanceWarning] * bool(message)
    assert message is None or message in str(said[0].message)


def test_a_copy_shares_nothing_with_its_original():
    sim = load(SMALL)
    state, twin = sim.initial_state(), copy.deepcopy(sim)
    twin.force_field.add_term("wall", Wall())
    assert sim.backend()["forces"] == "numba"
    assert not torch.equal(twin.forces(state)[0], sim.forces(state)[0])


@pytest.fixture
def guide(tmp_path, monkeypatch):
    """Runs the example under a heading of the architecture guide, and gives what it defines."""
    monkeypatch.chdir(tmp_path)
    forms = dict(bonded.BONDED_FORMS)

    def run(heading):
        text = next((ROOT / "docs").rglob("architecture.md")).read_text("utf-8")
        names = {"__name__": "guide"}
        exec(re.search(rf"## {heading}\n.*?```python\n(.*?)```", text, re.DOTALL)[1], names)
        return names

    yield run
    bonded.BONDED_FORMS.clear()
    bonded.BONDED_FORMS.update(forms)


def test_the_guide_s_bonded_form_adds_its_spring(guide, monkeypatch):
    guide("Adding a bonded form")
    sim, without = load(SMALL, DOUBLE, {"molecules.model": "springy.toml"}), load(SMALL, DOUBLE)
    state = warm(without)
    monkeypatch.setattr(PeriodicPairs, "forward", None)  # The pair terms stay on their kernel.
    arm = state.positions[..., 1::3, :] - state.positions[..., 2::3, :]
    stretch = arm.norm(dim=-1, keepdim=True) - 4.3
    added = sim.potential(state) - without.potential(state)
    assert float(added) == pytest.approx(float(0.02 * stretch.square().sum()), rel=1e-9)
    pull = (sim.forces(state)[0] - without.forces(state)[0])[..., 1::3, :]
    torch.testing.assert_close(pull, -0.04 * stretch * arm / (stretch + 4.3), rtol=0, atol=1e-12)
    assert sim.backend()["step"] == "fused"
    assert without.backend()["forces"] == "numba"


def test_a_new_form_can_add_a_style_to_a_table(guide, tmp_path):
    @bonded.bonded_form
    class Springs(guide("Adding a bonded form")["UreyBradley"]):
        NAME, TABLE = "springs", "bonds"
        STYLES = {"spring": {"r0": tc.units.quantity(tc.units.LENGTH), "k": float}}  # noqa: RUF012

    text = (ROOT / "models" / "co2.toml").read_text("utf-8")
    text = re.sub(r"(?m)^k[34] = .*\n", "", text)
    (tmp_path / "a.toml").write_text(text.replace('"quartic"', '"harmonic"'), "utf-8")
    text = re.sub(r'k2 = "(\S+) .*', r"k = \1", text.replace('"quartic"', '"spring"'))
    (tmp_path / "b.toml").write_text(text, "utf-8")
    usual, new = (load(SMALL, DOUBLE, {"molecules.model": f"{name}.toml"}) for name in "ab")
    state = warm(usual)
    assert len(new.force_field.springs.atoms) == 8
    torch.testing.assert_close(new.forces(state), usual.forces(state), rtol=0, atol=1e-12)


def test_the_guide_s_coupling_screens_the_photons(guide):
    """In a uniform cavity, χ divides the photon's energy by 1 + χ ε²/ω²."""
    polarizable = guide("Adding a light-matter coupling")["Polarizable"]
    sim = load(WATER, DOUBLE, {"cavity.coupling": 2e-3}, preset="water")
    state = warm(sim)
    standard = sim.energies(state)["potential_cavity"]
    sim.light_matter = polarizable(4.0)
    chi = sim.light_matter.box_properties(state.positions).flatten()
    screening = 1 + chi * (sim.cavity.coupling / sim.cavity.frequency) ** 2
    assert screening > 2
    torch.testing.assert_close(sim.energies(state)["potential_cavity"], standard / screening)
    assert sim.dipoles(state).shape == (1, 1, 1, 3)
    _, total = sim.rollout(state, 200, lambda s: sum(sim.energies(s).values()), 10)
    assert (total - total[0]).abs().max() < 0.02 * KT * 24
    for refused in (tc.linear_response, lambda sim: sim.field_intensity(state)):
        with pytest.raises(tc.InputError, match="standard light-matter coupling"):
            refused(sim)


def test_the_guide_s_coupling_has_forces_and_gradients(guide):
    sim = load(SMALL, DOUBLE, {"cavity.coupling": 2e-3, "dynamics.beads": 2})
    sim.light_matter = guide("Adding a light-matter coupling")["Polarizable"](4.0)
    state, slope = warm(sim, steps=20), sim.light_matter.slope
    place = [x.clone().requires_grad_() for x in (state.positions, state.photon_q)]
    energy = sim.potential(state.replace(positions=place[0], photon_q=place[1])).sum()
    torch.testing.assert_close(sim.forces(state), torch.autograd.grad(-energy, place))

    def loss(value):
        slope.data.fill_(value)
        return sim.rollout(state, 12)[0].photon_p.square().sum()

    expected = (loss(4.0001) - loss(3.9999)) / 2e-4
    slope.requires_grad_()
    loss(4.0).backward()
    assert float(slope.grad) == pytest.approx(float(expected), rel=1e-6)
