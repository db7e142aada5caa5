"""Forward-mode autograd and torch.func give what central differences give."""

import logging
from contextlib import contextmanager
from operator import attrgetter

import pytest
import torch
from torch.autograd import forward_ad

import torchcav as tc
from tests.support.helpers import DOUBLE, SMALL, load, warm

TWO = {"molecules.count": 2, "molecules.cell": "14 bohr"}


def with_drive(sim, target, amplitude=1e-4):
    sim.drives["push"] = tc.Drive(tc.Pulse(amplitude, 0.0106, peak=40.0, fwhm=80.0), target)
    return sim


SYSTEMS = {
    "water": lambda: load(TWO, DOUBLE, preset="water"),
    "modes, loss and beads": lambda: load(
        SMALL, DOUBLE, {"molecules.count": 2, "dynamics.beads": 2, "cavity.lifetime": "100 fs"}
    ),
    "learned and driven": lambda: with_drive(
        load(TWO, DOUBLE, {"molecules.dipole": "co2-dipole"}, preset="cavity0"), tc.OnDipoles()
    ),
    "bare with slow pair terms": lambda: load(
        TWO, DOUBLE, {"cavity": None, "dynamics.slow_every": 2}, preset="water"
    ),
}


def results(sim, state):
    """One number from every method that can be differentiated."""
    end, seen = sim.rollout(state, 3, observe=lambda now: sim.dipoles(now), thermostat=False)
    parts = (
        sim.potential(state),
        *sim.energies(state).values(),
        *sim.forces(state),
        seen,
        *end.tensors(),
        sim.rollout(state, 2, thermostat=True)[0].momenta,
    )
    return torch.stack([(x + 0.1 * x.square()).sum() for x in parts])


def by_dual_numbers(function, x, direction):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(x, direction))).tangent


def by_jvp(function, x, direction):
    return torch.func.jvp(function, (x,), (direction,))[1]


def by_jacrev(function, x, direction):
    return torch.tensordot(torch.func.jacrev(function)(x), direction, x.dim())


def by_vmap(function, x, direction):
    ahead, behind = torch.vmap(function)(torch.stack((x + 1e-5 * direction, x - 1e-5 * direction)))
    return (ahead - behind) / 2e-5


def assert_right(method, function, x, direction):
    right = (function(x + 1e-5 * direction) - function(x - 1e-5 * direction)) / 2e-5
    assert right.abs().max() > 1e-6
    torch.testing.assert_close(method(function, x, direction), right, rtol=2e-4, atol=2e-6)


METHODS = pytest.mark.parametrize("method", [by_dual_numbers, by_jvp, by_jacrev, by_vmap])
# The first forward-mode call in a process loads torch's own TorchScript rules.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("system", SYSTEMS)
def test_derivatives_by_the_positions(system, method):
    sim = SYSTEMS[system]()
    state = warm(sim, steps=20)
    direction = torch.randn(state.positions.shape, generator=torch.Generator().manual_seed(0))

    def function(x):
        return results(sim, state.replace(positions=x))

    assert_right(method, function, state.positions, direction.double())


@contextmanager
def replaced(module, name, value):
    old, module._parameters[name] = module._parameters[name], value
    yield
    module._parameters[name] = old


@METHODS
@pytest.mark.parametrize(
    "name",
    [
        "cavity.frequency",
        "cavity.lifetime",
        "force_field.bonds.r0",
        "force_field.lennard_jones.sigma",
        "drives.push.signal.amplitude",
    ],
)
def test_derivatives_by_a_parameter(name, method):
    # A drive of no amplitude exerts no force, and still has a derivative.
    sim = load(TWO, DOUBLE, {"cavity.lifetime": "100 fs"}, preset="water")
    state = warm(with_drive(sim, tc.OnModes([1]), amplitude=0.0), steps=20)
    path, _, leaf = name.rpartition(".")
    start = attrgetter(name)(sim).detach()

    def function(x):
        with replaced(sim.get_submodule(path), leaf, x):
            return results(sim, state)

    assert_right(method, function, start, start + 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [by_dual_numbers, by_jvp])
def test_derivatives_through_a_neighbour_list(method):
    liquid = {"molecules.count": 4, "molecules.density": "1 g/cm^3"}
    sim = load(liquid, DOUBLE, {"molecules.dipole": "water-dipole"}, preset="water")
    state = warm(sim, steps=4)

    def function(x):
        return sim.rollout(state.replace(positions=x), 2)[0].photon_p

    assert_right(method, function, state.positions, state.positions.flip(-2).sin())


def test_a_sample_of_vmap_that_is_not_finite_is_refused():
    sim = SYSTEMS["water"]()
    state = sim.initial_state()
    samples = torch.stack((state.momenta, state.momenta * torch.nan))
    with pytest.raises(tc.InputError, match="sample of vmap"):
        torch.vmap(lambda p: sim.rollout(state.replace(momenta=p), 2)[0].momenta)(samples)


def test_born_charges_under_a_transform():
    sim = SYSTEMS["learned and driven"]()
    x = warm(sim, steps=20).positions
    assert_right(by_jvp, sim.dipole.born_charges, x, x.flip(-2).sin())


def test_a_kernel_says_when_it_compiles_and_only_then(caplog, tmp_path, monkeypatch):
    from numba.core import config

    from torchcav.kernels.cpu.cache import cached_entry

    def define(digest):
        def entry(number):
            _ = digest
            return number + 1

        return entry

    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    with caplog.at_level(logging.WARNING, "torchcav"):
        assert [cached_entry(define)(n) for n in (1, 2)] == [2, 3]
    assert caplog.text.count("is compiling") == 1
