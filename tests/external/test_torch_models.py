"""Torch modules from elsewhere as the potential and the dipole."""

import pytest
import torch
from torch import nn

import torchcav as tc
from tests.support.brine import IONS, WATER, quietly
from tests.support.helpers import CO2, DOUBLE, SMALL, assert_same_state, merged, warm
from tests.support.torch_models import (
    ATOMIC,
    DEBYE,
    KCAL,
    METAL,
    Converted,
    Flux,
    Network,
    correction,
    gradient,
)
from torchcav.units import ANGSTROM, ELECTRONVOLT, WAVENUMBER

LIQUIDS = {
    "cavity1": merged(SMALL, DOUBLE),
    "water": merged({"molecules.count": 8, "molecules.density": "0.9 g/cm^3"}, DOUBLE),
}


def small(*changes, preset="cavity1", **models):
    return tc.load(preset, merged(LIQUIDS[preset], {"dynamics.device": "cpu"}, *changes), **models)


def twins(own, preset):
    """A simulation, and one that gets the same energy and dipole from models in other units."""
    sim, donor = (small(preset=preset) for _ in range(2))
    sim.dipole = Flux()
    options = {"periodic": True, "length_unit": "angstrom"}
    energy, dipole = Converted(donor.force_field, KCAL, own), Converted(Flux(), DEBYE, own)
    dipole.own = "traced" if own == "freed" else own
    potential = tc.TorchModel(energy, energy_unit="kcal/mol", **options)
    dipole = tc.TorchModel(dipole, dipole_unit="debye", **options)
    return sim, small(preset=preset, potential=potential, dipole=dipole)


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, positions, numbers, cell):
        return self.function(positions)


def springs(x):
    return x.diff(dim=-2).norm(dim=-1).sub(2).square().sum(-1) / 100


def cluster(function, **options):
    return tc.TorchModel(Function(function), **{"periodic": False, **ATOMIC, **options})


@pytest.mark.parametrize(
    ("own", "preset"), [(None, "water"), ("detached", "water"), ("freed", "cavity1")]
)
def test_models_in_other_units_follow_the_trajectory_of_the_same_modules(own, preset):
    sim, other = twins(own, preset)
    start = warm(sim, steps=20)
    (end, seen), (found, also) = (
        x.rollout(start, 10, lambda s, x=x: (x.dipoles(s), x.potential(s)), 5) for x in (sim, other)
    )
    assert_same_state(found, end, 1e-6)
    torch.testing.assert_close(also, seen, rtol=0, atol=1e-7)
    with torch.inference_mode():
        torch.testing.assert_close(other.forces(end), sim.forces(end), rtol=0, atol=1e-8)
        torch.testing.assert_close(other.potential(end), sim.potential(end), rtol=0, atol=1e-8)


@pytest.mark.parametrize("own", [None, "detached"])
def test_replicas_beads_and_boxes_are_one_batch_that_is_cut_into_chunks(own):
    start = warm(small({"dynamics.beads": 2}), replicas=2, steps=10)
    for atoms, batches in ((2048, {12}), (60, {5, 2})):
        sim, other, _ = spring_twins(own, {"dynamics.beads": 2}, batch_atoms=atoms)
        module = other.force_field.model.module
        module.batches.clear()
        assert_same_state(other.rollout(start, 2)[0], sim.rollout(start, 2)[0], 1e-6)
        assert set(module.batches) == batches


def test_the_module_sees_the_elements_the_cell_and_whole_molecules_inside_it():
    class Spy(Network):
        def forward(self, *inputs):
            self._seen = inputs
            return super().forward(*inputs)

    spy, edges = Spy(), ["7 angstrom", "8 angstrom", "9 angstrom"]
    changes = {"molecules.count": 4, "molecules.cell": edges}
    sim = tc.load("cavity0", changes, potential=correction(spy))
    state = sim.initial_state()
    near = sim.forces(state)[0]
    turns = torch.arange(-6.0, 6).view(4, 3).repeat_interleave(3, 0) * 1000
    far = sim.forces(state.replace(positions=state.positions + turns * sim.cell))[0]
    torch.testing.assert_close(far, near, rtol=0, atol=1e-6)
    positions, numbers, cell = spy._seen
    assert positions.dtype == torch.float32 and numbers.tolist() == [6, 8, 8] * 4
    torch.testing.assert_close(cell, torch.tensor([7.0, 8, 9]).diag())
    molecules = positions.view(4, 3, 3)
    assert ((molecules.mean(1) >= 0) & (molecules.mean(1) < cell.diagonal())).all()
    assert ((molecules - molecules[:, :1]).norm(dim=-1) < 1.3).all()


def test_a_float32_network_with_dropout_conserves_energy_on_top_of_the_kernels():
    network, plain = Network().requires_grad_(False), small()
    sim = small(potential=correction(network))
    start = warm(sim)
    sim.train().float().double()
    assert network.embedding.weight.dtype == torch.float32
    _, energies = sim.rollout(start, 100, sim.energies, 5)
    assert sum(energies.values()).std() < 0.03 * energies["kinetic_atoms"].std()
    added = network(
        start.positions[0, 0].float() / ANGSTROM, torch.tensor([6, 8, 8] * 4), cell(sim)
    )
    expected = plain.potential(start) + added.sum() * ELECTRONVOLT
    torch.testing.assert_close(sim.potential(start), expected, rtol=0, atol=1e-6)
    backend = sim.backend()
    assert backend["forces"] == plain.backend()["forces"] + " + torch"
    assert "potential calls the torch model Network, in float32 on cpu" in backend["reasons"][0]


def cell(sim):
    return (sim.cell / ANGSTROM).diag().float()


class Bonded(nn.Module):
    """The bonded terms of a simulation of one molecule."""

    def __init__(self, preset):
        super().__init__()
        self.one = tc.load(preset, {"molecules.count": 1, "dynamics.backend": "torch"}).force_field

    def forward(self, positions, numbers, cell):
        assert cell is None and positions.mean(1).abs().max() < 1e-12
        terms = self.one.terms().items()
        return sum(x(positions) for name, x in terms if name not in ("coulomb", "lennard_jones"))


@pytest.mark.parametrize("preset", LIQUIDS)
def test_a_molecular_potential_replaces_the_bonded_terms_with_multiple_time_stepping(preset):
    model = tc.TorchModel(Bonded(preset), periodic=False, per_molecule=True, **ATOMIC)
    slow = {"dynamics.slow_every": 2}
    sim, other = small(slow, preset=preset), small(slow, preset=preset, potential=model)
    start = warm(sim, steps=20)
    assert_same_state(other.rollout(start, 10)[0], sim.rollout(start, 10)[0], 1e-7)


@quietly
def test_a_molecular_dipole_sees_each_kind_of_molecule_and_can_be_a_correction(tmp_path):
    class Nuclei(nn.Module):
        def forward(self, positions, numbers, cell):
            return (numbers[:, None] * positions).sum(1)

    (path := tmp_path / "brine.toml").write_text(WATER + IONS, "utf-8")
    count = {"molecules.count": {"water": 6, "sodium": 1, "chloride": 1}, "molecules.model": path}
    options = {"periodic": False, "per_molecule": True, "correction": True, **ATOMIC}
    plain = small(count, preset="water")
    sim = small(count, preset="water", dipole=tc.TorchModel(Nuclei(), **options))
    state = plain.initial_state()
    water = state.positions[..., :18, :].unflatten(-2, (6, 3))
    added = 7 * (water[..., 0, :] - water.mean(-2)).sum(-2)  # An ion lies at its own centre.
    torch.testing.assert_close(sim.dipoles(state), plain.dipoles(state) + added)
    assert "the dipole calls the torch model Nuclei" in " ".join(sim.backend()["reasons"])


def response(sim, start, parameter):
    """The gradient of a short trajectory's end by the start and by a parameter."""
    momenta = start.momenta.clone().requires_grad_()
    end, _ = sim.rollout(start.replace(momenta=momenta), 6)
    loss = end.momenta.square().sum() + end.photon_p.square().sum() + sim.potential(end).sum()
    return torch.autograd.grad(loss, [momenta, parameter])


class Springs(nn.Module):
    def __init__(self):
        super().__init__()
        self.stiffness = nn.Parameter(torch.tensor(1.0).double(), requires_grad=False)

    def forward(self, positions):
        return self.stiffness * springs(positions)


def spring_twins(own, *changes, **options):
    """As `twins`, with modules that are cheap to differentiate."""
    sim, module = small(*changes), Springs()
    sim.force_field, sim.dipole = module, Flux()
    options |= {"periodic": False, "length_unit": "angstrom"}
    potential = tc.TorchModel(Converted(module, KCAL, own), energy_unit="kcal/mol", **options)
    dipole = tc.TorchModel(Converted(Flux(), DEBYE, own), dipole_unit="debye", **options)
    return sim, small(*changes, potential=potential, dipole=dipole), module


@pytest.mark.slow
@pytest.mark.parametrize(("own", "atoms"), [(None, 2048), (None, 24), ("traced", 24)])
def test_gradients_through_a_trajectory_are_those_of_the_same_modules(own, atoms):
    *sims, module = spring_twins(own, batch_atoms=atoms)
    start = warm(small(), steps=20)
    for wanted in ([sim.cavity.coupling for sim in sims], [module.stiffness] * 2):
        expected, found = map(response, sims, [start] * 2, [x.requires_grad_() for x in wanted])
        torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-9)


class OnceDifferentiable(torch.autograd.Function):
    """The springs, with a backward pass that autograd takes for a constant."""

    @staticmethod
    def forward(ctx, x):
        with torch.enable_grad():
            ctx.slope = gradient(springs(leaf := x.detach().requires_grad_()), leaf)
        return springs(x)

    @staticmethod
    def backward(ctx, weight):
        return weight[:, None, None] * ctx.slope


@pytest.mark.parametrize("kind", ["detached", "freed", "backward", "dipole"])
def test_a_gradient_that_would_be_wrong_is_refused(kind):
    if kind == "backward":
        sim = small(potential=cluster(lambda x: springs(x) + OnceDifferentiable.apply(x) / 20))
    elif kind == "dipole":
        sim = small(dipole=tc.TorchModel(Converted(Flux(), 1, "detached"), **ATOMIC, periodic=True))
    else:
        module = Converted(Springs().requires_grad_(), own=kind)
        sim = small(potential=tc.TorchModel(module, periodic=False, **METAL))
    start = warm(small(), steps=5)
    assert not sim.rollout(start, 5)[0].positions.requires_grad
    with pytest.raises(tc.InputError, match="cannot find the second derivatives"):
        response(sim, start, sim.cavity.coupling.requires_grad_())


def test_torch_func_follows_autograd_models_and_refuses_the_others():
    sim, other, _ = spring_twins(None)
    state = warm(small(), steps=5)
    found = torch.func.grad(lambda x: other.force_field(x).sum())(state.positions)
    expected = torch.func.grad(lambda x: sim.force_field(x).sum())(state.positions)
    torch.testing.assert_close(found, expected)
    own = spring_twins("traced")[1].force_field
    with pytest.raises(tc.InputError, match=r"torch\.func .* its own forces"):
        torch.func.grad(lambda x: own(x).sum())(state.positions)


class Triangles(nn.Module):
    """Water molecules that do not interact, with a spring along each side. It has no graph."""

    REST = torch.tensor([1.8, 1.8, 2.9]).double()  # from atoms 0, 1, 2 to atoms 2, 0, 1
    STIFFNESS = torch.tensor([0.5, 0.5, 0.1]).double()

    def forward(self, positions, numbers, cell):
        energy = self.energy(positions)
        return energy.detach(), -gradient(energy, positions)

    def energy(self, positions):
        atoms = positions.unflatten(-2, (-1, 3))
        lengths = (atoms - atoms.roll(1, -2)).norm(dim=-1)
        return (self.STIFFNESS / 2 * (lengths - self.REST).square()).sum((-2, -1))


def test_check_finds_the_normal_modes_of_a_float32_model_from_its_forces_alone():
    model = tc.TorchModel(Triangles(), periodic=False, dtype=torch.float32, **ATOMIC)
    found = tc.check("water", LIQUIDS["water"], thermal=False, potential=model)
    height = (1.8**2 - 1.45**2) ** 0.5
    rest = torch.tensor([[0, 0, 0], [1.45, height, 0], [-1.45, height, 0]]).double()
    hessian = torch.autograd.functional.hessian(Triangles().energy, rest).view(9, 9)
    weight = small(preset="water").masses[:3].rsqrt().repeat_interleave(3)
    expected = torch.linalg.eigvalsh(weight[:, None] * hessian * weight)[-3:].sqrt()
    torch.testing.assert_close(found.bands.frequency[-3:], expected, rtol=0, atol=2 * WAVENUMBER)
    assert "with its own forces" in " ".join(found.summary["backend"]["reasons"])


def with_forces(factor):
    return lambda x: (springs(x), factor * gradient(springs(x), x))


def transposed(x):
    rows = [gradient(component, x, retain_graph=True) for component in Flux()(x).unbind(1)]
    return Flux()(x), torch.stack(rows, 3)


def with_charge_transfer(x):
    return (x[:, :6].sum(1) - x[:, 6:].sum(1)) / 100 + Flux()(x)


@pytest.mark.parametrize(
    ("role", "function", "options", "message"),
    [
        ("potential", with_forces(1), {}, "forces do not fit the energy.*sign"),
        ("potential", with_forces(-ANGSTROM), {}, "forces do not fit the energy.*unit"),
        ("potential", lambda x: springs(x) + springs(x.detach()), {}, "may be detached"),
        ("potential", lambda x: springs(x) + torch.rand(len(x)), {}, "two calls gave different"),
        ("potential", lambda x: springs(x) + springs(x).sum(), {}, "depends on the other boxes"),
        ("potential", springs, {"periodic": True}, "energy jumps when a whole molecule is wrapped"),
        ("dipole", transposed, {}, "Born charges do not fit the dipole"),
        ("dipole", with_charge_transfer, {"periodic": True}, "keep each molecule neutral"),
    ],
)
def test_a_model_that_would_give_wrong_dynamics_is_refused(role, function, options, message):
    with pytest.raises(tc.InputError, match=f"^{role}: .*{message}"):
        small(**{role: cluster(function, **options)})


def test_forces_that_are_no_gradient_are_used_as_given_and_never_differentiated():
    def function(x):
        return springs(x), -2 * gradient(springs(x), x, create_graph=True)

    no_cavity = {"molecules.count": 4, "cavity": None}
    sim = tc.load("cavity0", no_cavity, potential=cluster(function, validate=False))
    state = tc.load("cavity0", no_cavity).initial_state()
    x = state.positions[0, 0].clone().requires_grad_()
    torch.testing.assert_close(sim.forces(state)[0][0, 0], function(x)[1])
    with pytest.raises(tc.InputError, match="second derivatives"):
        sim.forces(state.replace(positions=x[None, None]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Network(), "must be a torchcav.TorchModel, got Network. Units are never guessed"),
        (lambda: correction(springs), "must be a torch.nn.Module"),
        (lambda: correction(Network(), energy_unit=None), "energy_unit: expected the unit of an"),
        (lambda: correction(Network(), length_unit="eV"), "length_unit: expected the unit of a l"),
        (lambda: correction(Network(), periodic="no"), "take True or False"),
        (lambda: correction(Network(), per_molecule=True), "periodic must be False"),
        (lambda: correction(Network(), batch_atoms=0), "batch_atoms must be"),
        (lambda: correction(Network(), settings={"a": object()}), "dict of plain values"),
        (lambda: correction(Network(dtype=torch.float16)), "not torch.float16"),
        (lambda: correction(Flux()), "Flux failed on a first box: TypeError"),
        (lambda: cluster(lambda x: springs(x)[:, None]), r"shape \[1\], got shape \[1, 1\]"),
        (lambda: cluster(lambda x: springs(x)[:1]), r"shape \[2\], got shape \[1\]"),
        (lambda: cluster(lambda x: (springs(x), x[0])), r"forces must be .* \[1, 12, 3\]"),
        (lambda: cluster(lambda x: {"E": springs(x)}), "has no 'energy', only"),
        (lambda: cluster(lambda x: springs(x).detach()), "autograd cannot differentiate"),
        (lambda: cluster(lambda x: springs(x) * torch.nan), "not finite in an ordinary box"),
    ],
)
def test_a_wrong_model_is_refused(make, message):
    with pytest.raises(tc.InputError, match=message):
        small(potential=make())


def test_a_config_that_does_not_fit_the_model_is_refused(tmp_path):
    whole = correction(Network(), correction=False)
    with pytest.raises(tc.InputError, match=r"slow_every needs .* torch model"):
        small({"dynamics.slow_every": 2}, potential=whole)
    with pytest.raises(tc.InputError, match=r"molecules\.energy and potential= both give"):
        small({"molecules.energy": "co2-energy"}, potential=whole)
    (path := tmp_path / "nameless.toml").write_text(
        CO2.replace('element = "O"', 'element = "X"'), "utf-8"
    )
    with pytest.raises(tc.InputError, match="atom 2 has none"):
        small({"molecules.model": path}, potential=whole)
    filled = {"molecules.polarizability": {"refractive_index": 1.2}}
    with pytest.raises(tc.InputError, match=r"set molecules\.local_field"):
        small(filled, dipole=cluster(Flux(), per_molecule=True))
    small(filled, {"molecules.local_field": True}, dipole=cluster(Flux(), per_molecule=True))
    sim = small({"dynamics.backend": "compile"}, potential=cluster(springs))
    with pytest.raises(tc.InputError, match="never reads a tensor's values"):
        sim.rollout(small().initial_state(), 1)


def test_values_that_are_not_finite_stop_the_dynamics():
    sim, state = small(potential=cluster(springs)), small().initial_state()
    with pytest.raises(tc.BlowUpError, match="a position is not finite"):
        sim.force_field(state.positions * torch.nan)
    sim.force_field.module.function = lambda x: springs(x) + torch.inf  # Its forces stay finite.
    with pytest.raises(tc.BlowUpError, match="the energy from Function is not finite"):
        sim.rollout(state, 2)
