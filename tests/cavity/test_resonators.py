"""Resonators from arrays, files and modules; longitudinal orders; weights."""

import io
import math
import random

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import (
    DOUBLE,
    SHORT,
    SMALL,
    assert_same_run,
    assert_same_state,
    both_paths,
    load,
    merged,
    on_a_broken_grid,
    stop_after,
    warm,
)
from torchcav.analysis.bands import Bands
from torchcav.units import FEMTOSECOND as FS
from torchcav.units import WAVENUMBER as CM

LIQUID = merged(
    {"molecules.count": 4, "molecules.density": "1.1 g/cm^3", "dynamics.device": "cpu"}, DOUBLE
)
BAND = Bands(*torch.tensor([[2330 * CM], [3e-5], [0.0]], dtype=torch.float64))
PLANE = {
    "cavity.x": {"modes": 3, "spacing": "200 cm^-1", "boxes": 3},
    "cavity.y": {"modes": 2, "spacing": "300 cm^-1", "boxes": 2},
    "cavity.coupling": 5e-4,
    "cavity.lifetime": "80 fs",
}


def plane_as_arrays():
    """`PLANE`, from the formulas."""
    modes = [(lx, ly) for ly in (1, 2) for lx in (1, 2, 3)]
    boxes = [(x / 4, y / 3) for y in (1, 2) for x in (1, 2, 3)]
    functions = np.zeros((6, 2, 6, 3))
    for k, (lx, ly) in enumerate(modes):
        for g, (x, y) in enumerate(boxes):
            functions[k, 0, g, 0] = 2 * math.cos(math.pi * lx * x) * math.sin(math.pi * ly * y)
            functions[k, 1, g, 1] = 2 * math.sin(math.pi * lx * x) * math.cos(math.pi * ly * y)
    frequencies = [math.hypot(2320, 200 * lx, 300 * ly) for lx, ly in modes]
    return {"frequency_cm": frequencies, "functions": functions, "lifetime_ps": 0.08}


def from_file(path, **arrays):
    np.savez(path, **arrays)
    return {"cavity.resonator.file": path, "cavity.coupling": 5e-4}


class Twisted(tc.Cavity):
    """Two modes whose polarization turns from box to box, out of the plane."""

    def __init__(self, twist, boxes=3):
        super().__init__(2320 * CM, 1e-3, lifetime=[60 * FS, math.inf], weights=[1, 2, 0.5])
        self.twist = lambda: twist  # which hides it from torch
        self.boxes = boxes

    def mode_frequencies(self):
        return self.frequency * self.frequency.new_tensor([1.0, 1.02])

    def mode_functions(self):
        angle = self.twist() * torch.arange(2.0 * self.boxes).view(2, -1).double()
        return torch.stack((0.3 + 0 * angle, angle.cos(), angle.sin()), -1)


@both_paths
def test_a_fabry_perot_cavity_as_arrays_is_the_built_in_one(backend, tmp_path):
    built_in = load(LIQUID, PLANE, backend=backend)
    given = load(LIQUID, from_file(tmp_path / "modes.npz", **plane_as_arrays()), backend=backend)
    ends = [sim.rollout(warm(sim, 2, 10), 30)[0] for sim in (given, built_in)]
    assert_same_state(*ends, 1e-11)
    torch.testing.assert_close(*(x.field_intensity(ends[0]) for x in (given, built_in)))
    spectra = (
        tc.linear_response(sim, BAND).spectrum(mode).intensity
        for sim, mode in ((given, 5), (built_in, (2, 2)))
    )
    torch.testing.assert_close(*spectra, rtol=0, atol=1e-11)


def test_the_energy_of_any_resonator():
    cavity, generator = Twisted(torch.tensor(0.7)), torch.Generator().manual_seed(1)
    dipoles, q = (torch.randn(n, generator=generator).double() for n in ((3, 3), (2, 2)))
    expected = 0.0
    for k, (omega, functions) in enumerate(
        zip(cavity.mode_frequencies(), cavity.mode_functions(), strict=True)
    ):
        d = sum(w**0.5 * f @ mu for w, f, mu in zip([1, 2, 0.5], functions, dipoles, strict=True))
        strength = cavity.coupling * omega / cavity.frequency
        expected += omega**2 / 2 * (q[k, 0] ** 2 + (q[k, 1] + strength * d / omega**2) ** 2)
    torch.testing.assert_close(cavity(dipoles, q), expected, rtol=1e-13, atol=0)
    inputs = [x.requires_grad_() for x in (dipoles, q)]
    torch.testing.assert_close(
        cavity.forces(*inputs), torch.autograd.grad(-cavity(*inputs), inputs)
    )


@pytest.mark.parametrize("steps", [3, 40])
def test_gradients_reach_what_a_user_s_cavity_hides(steps, monkeypatch):
    monkeypatch.setattr("torchcav.dynamics.gradients.adjoint._MOST_GRAPH_STEPS", 15)
    twist = torch.tensor(0.7, dtype=torch.float64)
    sim = tc.load("cavity0", LIQUID, cavity=Twisted(twist))
    start = warm(sim)
    for loss in (
        lambda: sim.rollout(start, steps)[0].photon_p.square().sum(),
        lambda: tc.linear_response(sim, BAND).polaritons(1).frequency_cm[0],
    ):
        values = []
        for value in (0.7 + 1e-5, 0.7 - 1e-5, 0.7):
            twist.requires_grad_(False).fill_(value)
            values.append(float(loss()))
        twist.requires_grad_()
        (gradient,) = torch.autograd.grad(loss(), twist)
        assert float(gradient) == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-4)


def test_linear_response_of_a_resonator_is_its_eigenproblem():
    sim = tc.load("cavity0", LIQUID, cavity=Twisted(torch.tensor(0.7)))
    cavity = sim.cavity
    coupled = cavity.mode_functions() * cavity.weights.sqrt()[:, None]
    coupled = coupled.flatten(1) * cavity.coupling / cavity.frequency * BAND.strength.sqrt()
    strain = torch.cat((cavity.mode_frequencies().diag(), coupled), 1)
    matter = torch.cat((torch.zeros(2), BAND.frequency.square().expand(9))).diag()
    squares, vectors = torch.linalg.eigh(strain.T @ strain + matter)
    bright = vectors[0].square() > 1e-9
    found = tc.linear_response(sim, BAND, verlet=False).polaritons(1)
    torch.testing.assert_close(found.frequency_cm, squares[bright].sqrt() / CM)
    torch.testing.assert_close(found.weight, vectors[0, bright].square())


@on_a_broken_grid
def test_a_weight_counts_as_so_many_boxes():
    weighted, repeated = (
        tc.linear_response(load(SMALL, changes), BAND).spectrum(2).intensity
        for changes in (
            {"cavity.weights": [2, 0, 3]},
            {"cavity.x.boxes": None, "cavity.x.positions": [0.25] * 2 + [0.75] * 3},
        )
    )
    torch.testing.assert_close(weighted, repeated, rtol=0, atol=1e-11)


def test_orders_see_the_boxes_heights():
    layers = {"cavity.frequency": "1160 cm^-1", "cavity.z.orders": [1, 2, 3]}
    cavity = load(SMALL, layers, {"cavity.z.positions": [0.25, 0.5]}).cavity
    flat = load(SMALL).cavity.mode_functions()
    functions = cavity.mode_functions().unflatten(0, (3, 3)).unflatten(3, (2, 3))
    for order, factors in enumerate(([0.5**0.5, 1], [1, 0], [0.5**0.5, -1])):
        for layer, factor in enumerate(factors):
            torch.testing.assert_close(functions[order, :, :, layer], factor * flat)
    assert float(cavity.mode_frequencies()[4] / CM) == pytest.approx(math.hypot(2320, 100))
    midway = load(SMALL, DOUBLE, {"cavity.z.orders": [1]})
    assert_same_state(warm(midway), warm(load(SMALL, DOUBLE)), 1e-12)


@pytest.mark.slow
def test_a_second_order_splits_as_linear_response_says(tmp_path, command):
    """In a uniform cavity with three layers, of which the middle one lies in its node."""
    layers = {"cavity.frequency": "1160 cm^-1", "cavity.z": {"orders": [1, 2], "boxes": 3}}
    lengths = {
        "dynamics.equilibrate": "1 ps",
        "dynamics.duration": "1 ps",
        "dynamics.trajectories": 4,
    }
    config = merged(layers, {"cavity.coupling": 2e-4, "dynamics.device": "cpu"})
    run = tc.run("cavity0", "run", merged(config, lengths))
    predicted = tc.linear_response(tc.load("cavity0", config)).spectrum((1, 1, 2)).peaks(0.2)
    found = run.photon_spectrum((1, 1, 2)).peaks(0.1)
    assert [x.frequency_cm for x in found] == pytest.approx(
        [x.frequency_cm for x in predicted], abs=5
    )
    assert len(found) == 2 and run.mode_index.tolist() == [[1, 1, 1], [1, 1, 2]]
    assert "mode (1, 1, 2)" in command("spectrum run --mode 1,1,2")[1]
    assert "the orders are [1, 2]" in command("spectrum run --mode 1,1,3")[2]


def test_a_run_keeps_its_resonator(tmp_path):
    config, twisted = merged(LIQUID, SHORT), lambda x: Twisted(torch.tensor(x))
    whole = tc.run("cavity0", tmp_path / "whole", config, cavity=twisted(0.7))
    with pytest.raises(KeyboardInterrupt):
        tc.run("cavity0", tmp_path / "cut", config, cavity=twisted(0.7), progress=stop_after(3))
    with pytest.raises(tc.InputError, match="resonator's functions has changed"):
        tc.run("cavity0", tmp_path / "cut", config, cavity=twisted(0.8), resume=True)
    with pytest.raises(tc.InputError, match="pass its module"):
        tc.load(whole.config)
    resumed = tc.run(whole.config, tmp_path / "cut", cavity=whole.cavity(), resume=True)
    np.testing.assert_allclose(resumed.photon_q, whole.photon_q, rtol=0, atol=1e-10)
    assert whole.photon_energy(2).modes.mean.shape == (31, 2) and whole.heat[:].any()


def test_a_stored_module_keeps_its_refractive_index(tmp_path):
    cavity = load(SMALL, {"cavity.refractive_index": 1.5}).cavity
    spot = tc.OnDipoles(centre=6e5, width=4e5, in_plane_frequency=100 * CM)
    drives = {"pump": tc.Drive(tc.Pulse(1e-5, 2320 * CM), spot)}
    run = tc.run("cavity1", tmp_path, merged(LIQUID, SHORT), cavity=cavity, drives=drives)
    np.testing.assert_allclose(run.drives["pump"][1], spot(cavity, 3, 3), atol=1e-12)
    assert run.cavity().refractive_index == 1.5


def test_the_total_dipole_counts_the_weights(tmp_path):
    changes = merged(SMALL, SHORT, DOUBLE, {"cavity.weights": [0, 4, 0]})
    run = tc.run("cavity1", tmp_path, changes)
    alone = tc.Spectrum.of([x[:, 1] for x in run.dipole], run.time[1])
    np.testing.assert_allclose(run.dipole_spectrum().intensity, 4 * alone.intensity)
    sim = tc.load("cavity1", changes)
    seen = tc.Trajectories.record(sim, run.final_state(), 40 * FS)
    end, _ = sim.rollout(run.final_state(), 80)
    torch.testing.assert_close(seen.dipole[-1], 2 * sim.dipoles(end)[:, 0, 1])
    assert "uneven weights mix" in tc.report(run, prediction=False).read_text("utf-8")


def test_a_resonator_s_file_may_move(tmp_path):
    config = merged(LIQUID, SHORT, from_file(tmp_path / "a.npz", **plane_as_arrays()))
    whole = tc.run("cavity1", tmp_path / "whole", config)
    with pytest.raises(KeyboardInterrupt):
        tc.run("cavity1", tmp_path / "cut", config, progress=stop_after(3))
    config["cavity.resonator.file"] = (tmp_path / "a.npz").rename(tmp_path / "b.npz")
    assert_same_run(tc.run("cavity1", tmp_path / "cut", config, resume=True), whole)


@pytest.mark.parametrize(
    ("arrays", "changes", "message"),
    [
        ({"frequency_cm": [1.0]}, {}, r"need mode functions .* got \[1\] and"),
        ({"frequency_cm": [0.0] * 6}, {}, "must be positive"),
        ({"frequency_cm": ["a"] * 6}, {}, "frequency_cm must hold real numbers"),
        ({"functions": np.ones((6, 6, 3), complex)}, {}, "two modes of the same frequency"),
        ({"functions": np.full((6, 6, 3), np.nan)}, {}, "finite"),
        ({"functions": np.array([None])}, {}, "numeric arrays"),
        ({"lifetime_ps": [1.0, 2.0]}, {}, "lifetime must be"),
        ({"lifetime_ps": np.nan}, {}, "must be positive"),
        ({"places_um": np.ones((6, 3))}, {}, r"places must have shape \[6, 2\]"),
        ({"lifetimes": 1.0}, {}, "Did you mean 'lifetime_ps'"),
        ({"format": 2}, {}, "Upgrade torchcav"),
        ({}, {"cavity.lifetime": "1 ps"}, "lifetimes of its own"),
        ({}, {"cavity.resonator.boxes": 5}, "boxes is 5, but"),
        ({}, {"cavity.weights": [1]}, "weights lists 1 values, for 6 boxes"),
        ({}, {"cavity.z.orders": [1]}, "leave out z"),
    ],
)
def test_a_bad_resonator_is_refused(arrays, changes, message, tmp_path):
    with pytest.raises(tc.InputError, match=message):
        load(LIQUID, from_file(tmp_path / "modes.npz", **plane_as_arrays() | arrays), changes)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_damaged_archive_gives_no_traceback(save, tmp_path):
    save(buffer := io.BytesIO(), **plane_as_arrays())
    chance, refused = random.Random(1), 0
    for case in range(150):
        content = bytearray(buffer.getvalue())
        content[chance.randrange(len(content))] = chance.randrange(256)
        (tmp_path / "modes.npz").write_bytes(
            content[: chance.randrange(999)] if case % 5 == 0 else content
        )
        try:
            tc.enlarge("cavity1", 1, 1, {"cavity.resonator.file": tmp_path / "modes.npz"})
        except tc.InputError as error:
            refused += "no rule enlarges" not in str(error)
    assert refused > 100
