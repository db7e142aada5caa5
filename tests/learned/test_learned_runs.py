"""Learned surfaces in simulations, runs and gradients."""

import json
import shutil

import h5py
import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import (
    CO2,
    DOUBLE,
    KT,
    ROOT,
    SHORT,
    SMALL,
    assert_same_run,
    assert_same_state,
    energy_and_forces,
    load,
    merged,
    stop_after,
    warm,
)
from tests.support.surfaces import anywhere, liquid, untrained
from torchcav.config.setup import Setup
from torchcav.config.surface_file import read_surface
from torchcav.runs.plan import Plan

DIPOLE = {"molecules.dipole": "co2-dipole", "cavity.coupling": 1.5e-4}
LEARNED = DIPOLE | {"molecules.energy": "co2-energy", "cavity.frequency": "2490 cm^-1"}
WATER = {"molecules.count": 8, "molecules.density": "1 g/cm^3", "molecules.dipole": "water-dipole"}


def test_every_shortcut_gives_the_forces_of_the_networks():
    fast, plain = (load(SMALL, DOUBLE, LEARNED, backend=name) for name in ("auto", "torch"))
    state = warm(fast, 2)
    assert [sim.backend()["coupling"] for sim in (fast, plain)] == ["numba", "torch"]
    assert [sim.backend()["forces"] for sim in (fast, plain)] == ["numba", "torch"]
    tracked = state.replace(positions=state.positions.clone().requires_grad_())
    torch.testing.assert_close(fast.forces(state), fast.forces(tracked), rtol=0, atol=1e-12)
    torch.testing.assert_close(fast.forces(state), plain.forces(state), rtol=0, atol=2e-6)
    torch.testing.assert_close(fast.potential(state), plain.potential(state), rtol=0, atol=2e-6)
    assert_same_state(fast.rollout(state, 20)[0], plain.rollout(state, 20)[0], 1e-3)


@anywhere
def test_a_molecule_outside_the_table_gets_the_networks_forces():
    fast, plain = (load(SMALL, DOUBLE, LEARNED, backend=name) for name in ("auto", "torch"))
    state = fast.initial_state()
    state.positions[0, 0, 1, 1] += 0.6 * (state.positions[0, 0, 1, 1] - state.positions[0, 0, 1, 0])
    table, _ = fast.dipole.backend.surface_kernel(fast.dipole)
    assert table.sums(state.positions[0, 0]).outside.tolist() == [False, True, False]
    torch.testing.assert_close(fast.forces(state), plain.forces(state), rtol=0, atol=2e-6)


def test_the_molecular_energy_replaces_bonds_and_angles_and_nothing_else():
    fixed, learned = load(SMALL, DOUBLE), load(SMALL, DOUBLE, LEARNED)
    positions, field = warm(fixed).positions, fixed.force_field
    monomer = tc.load_surface("co2-energy", liquid("CO2", edge=None))
    between = field(positions) - field.bonds(positions) - field.angles(positions)
    expected = between + monomer(positions.unflatten(-2, (4, 3))).sum(-1)
    torch.testing.assert_close(learned.force_field(positions), expected, rtol=0, atol=1e-7)
    named = load(SMALL, DOUBLE, {"molecules.model": "co2-energy"})
    assert torch.equal(named.force_field(positions), learned.force_field(positions))


@anywhere
def test_an_environment_energy_stands_alone_or_corrects_its_force_field(tmp_path):
    atoms, fixed = liquid(*["CO2"] * 4, edge=8.0), load(SMALL, DOUBLE)
    positions = fixed.initial_state().positions
    alone = untrained(tmp_path / "a.safetensors", atoms, "environment")
    joined = untrained(tmp_path / "b.safetensors", atoms, "environment", force_field=CO2)
    parts = [load(SMALL, DOUBLE, {"molecules.energy": p}).force_field for p in (alone, joined)]
    found = [energy_and_forces(x, positions) for x in (fixed.force_field, *parts)]
    torch.testing.assert_close(found[2], tuple(map(torch.add, found[0], found[1])))

    (tmp_path / "heavy.toml").write_text(CO2.replace("12.0107 u", "13 u"))
    (tmp_path / "other.toml").write_text(CO2.replace("0.0861", "0.09"))
    load(SMALL, {"molecules.energy": joined, "molecules.model": tmp_path / "heavy.toml"})
    with pytest.raises(tc.InputError, match=r"corrects a force field that differs .* in 'angles'"):
        load(SMALL, {"molecules.energy": joined, "molecules.model": tmp_path / "other.toml"})
    with pytest.raises(tc.InputError, match="trained with no force field"):
        load(SMALL, {"molecules.model": alone})


@anywhere
@pytest.mark.parametrize(
    ("preset", "changes"), [("cavity1", SMALL | LEARNED), ("water", WATER)], ids=["co2", "water"]
)
def test_forces_in_the_cavity_are_the_gradient_of_the_energy(preset, changes):
    sim = load(changes, DOUBLE, preset=preset)
    state = warm(sim, steps=30)
    ahead, behind = (
        sim.potential(state.replace(positions=state.positions + step * state.momenta))
        for step in (1e-7, -1e-7)
    )
    derivative = -(sim.forces(state)[0] * state.momenta).sum()
    assert (ahead - behind).item() / 2e-7 == pytest.approx(derivative.item(), rel=1e-4)


@pytest.mark.slow
def test_the_rabi_splitting_is_that_of_pyscfs_born_charge_and_of_linear_response(tmp_path):
    """One mode on N isotropic oscillators: the splitting is ε √(N ⟨f²⟩ (dμ/dQ)² / 3) / ω."""
    exact = json.loads((ROOT / "train" / "co2" / "harmonic.json").read_text())
    carbon, oxygen, _ = (mass * tc.units.DALTON for mass in exact["masses_u"])
    strength = exact["born_charges_e"][0][2][2] ** 2 * (1 / carbon + 1 / (2 * oxygen))
    expected = 5e-5 * (36 * 2 * 37 * strength / 3) ** 0.5 / (2490 * tc.units.WAVENUMBER**2)
    changes = LEARNED | {"cavity.coupling": 5e-5, "dynamics.device": "cpu"}
    predicted = tc.check("cavity1", changes).summary["peaks"]
    low, high = sorted(peak["frequency_cm"] for peak in predicted)
    assert high - low == pytest.approx(expected, rel=0.02)
    lengths = {"dynamics.equilibrate": "2 ps", "dynamics.duration": "1 ps", "dynamics.replicas": 1}
    run = tc.run("cavity1", tmp_path, changes | lengths | {"dynamics.trajectories": 8})
    peaks = sorted(run.photon_spectrum(1, 30).peaks(), key=lambda peak: -peak.height)
    assert abs(peaks[0].frequency_cm - peaks[1].frequency_cm) == pytest.approx(high - low, rel=0.03)
    assert abs(run.energy_drift()).max() < 0.02 * KT


@pytest.mark.slow
@anywhere
@pytest.mark.parametrize(
    ("preset", "changes", "name"),
    [
        ("cavity1", SMALL | LEARNED, "cavity.coupling"),
        ("cavity1", SMALL | LEARNED, "dipole.network.heads.charge.weight"),
        ("cavity1", SMALL | LEARNED, "force_field.learned.network.heads.energy.weight"),
        ("water", WATER, "cavity.frequency"),
        ("water", WATER, "dipole.network.radial.1.weight"),
    ],
)
def test_gradients_through_a_trajectory_match_differences(preset, changes, name, monkeypatch):
    monkeypatch.setattr(
        "torchcav.dynamics.gradients.adjoint._MOST_GRAPH_STEPS", 1
    )  # so segments are recomputed
    sim = load(changes, DOUBLE, {"dynamics.timestep": "0.25 fs"}, preset=preset)
    state, parameter = warm(sim, steps=20), sim.get_parameter(name).requires_grad_()
    start = parameter.detach().clone()

    def objective(factor):
        parameter.data = start * factor
        return sim.rollout(state, 10, lambda s: s.photon_q, 5)[1].square().mean()

    (derivative,) = torch.autograd.grad(objective(1), parameter)
    difference = (objective(1 + 1e-6) - objective(1 - 1e-6)).item() / 2e-6
    assert (derivative * start).sum().item() == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"molecules.dipole": "water-dipole"},
            "water-dipole never saw the element C. It knows H, O",
        ),
        ({"molecules.dipole": "co2-energy"}, "molecules.dipole: co2-energy has learned the energy"),
        ({"molecules.model": "co2-dipole"}, "molecules.model: co2-dipole has learned the dipole"),
        ({"molecules.dipole": "co2_dipole"}, "Did you mean 'co2-dipole'"),
        ({"molecules.dipole": "point_charge"}, "Did you mean 'point-charge'"),
        (
            {"molecules.energy": "co2"},
            "molecules.energy: .* co2-energy, water-dipole, water-dipole-2, water-polarizability, "
            "force-field",
        ),
        ({"molecules.energy": "co2-energy", "molecules.model": "co2-energy"}, "both name"),
    ],
)
def test_a_surface_that_does_not_fit_is_refused(changes, message):
    with pytest.raises(tc.InputError, match=message):
        load(SMALL, changes)


@pytest.mark.slow
@pytest.mark.parametrize("setting", [lambda: torch.device("meta"), torch.inference_mode])
def test_loading_ignores_the_callers_torch_settings(setting):
    with setting():
        sim = load(SMALL, LEARNED)
    assert_same_state(warm(sim, steps=2), warm(load(SMALL, LEARNED), steps=2))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_free_weights_keep_their_table_where_no_gradient_is_wanted(mode):
    sim, expected = load(SMALL, LEARNED).requires_grad_(), warm(load(SMALL, LEARNED), steps=5)
    with mode():
        assert_same_state(warm(sim, steps=5), expected)
        assert sim.dipole.born_charges(expected.positions).shape == (1, 1, 3, 12, 3, 3)


@pytest.mark.slow
def test_a_molecular_model_never_leaves_the_device_or_waits_for_it(monkeypatch):
    monkeypatch.setattr("torchcav.molecules.packing._ITERATIONS", 1)
    sim = load(SMALL, LEARNED).to("meta").requires_grad_()
    _, seen = sim.rollout(sim.initial_state(), 1, sim.potential)
    seen.sum().backward()
    assert all(weight.grad.is_meta for weight in sim.dipole.parameters())


@pytest.mark.slow
def test_a_design_tunes_the_coupling_to_a_learned_dipole(command, tmp_path):
    text = """config = "cavity0"
    set = { molecules.dipole = "co2-dipole", molecules.count = 8, molecules.cell = "15.3 bohr" }
    free = [{ key = "cavity.coupling", bounds = [5e-5, 5e-4] }]
    estimator = { method = "linear-response" }
    [[objective]]
    quantity = "rabi_splitting"
    band = ["1900 cm^-1", "2324 cm^-1", "2800 cm^-1"]
    target = "200 cm^-1"
    """
    (tmp_path / "d.toml").write_text(text)
    assert command("design d.toml -o d")[0] == 0
    low, high = sorted(p["frequency_cm"] for p in tc.check("d/config.toml").summary["peaks"])
    assert high - low == pytest.approx(200, abs=4)
    free = 'free = [{ key = "charges", factors = [0.9, 1.1] }, {'
    changed = text.replace("free = [{", free).replace(
        'dipole = "co2-dipole', 'energy = "co2-energy'
    )
    (tmp_path / "d.toml").write_text(changed)
    assert "only the cavity's keys can be free" in command("design d.toml -o e")[2]


def test_few_replicas_are_chosen_where_each_costs_a_network():
    def replicas(changes):
        return Plan.of(Setup.read("water", changes)).replicas

    learned = {"molecules.dipole": "water-dipole"}
    assert 1 == replicas(learned) < replicas({}) == replicas(learned | {"cavity": None})


@pytest.mark.slow
@anywhere
def test_bands_take_their_born_charges_from_a_liquid_with_hydrogen_bonds():
    """The strength of the stretch scatters by 5 % from seed to seed, so it takes eight."""

    def stretch(sim, state):
        bands = tc.vibrational_bands(sim, state, thermal=False)
        return bands.strength[bands.frequency > 3000 * tc.units.WAVENUMBER].sum().item()

    def strengths(seed):
        sim = load(WATER, {"molecules.count": 27, "cavity": None, "seed": seed}, preset="water")
        return [stretch(sim, state) for state in (None, warm(sim, 5, 8000), sim.initial_state(5))]

    found, liquid_, packed = np.mean([strengths(seed) for seed in range(8)], axis=0)
    assert found == pytest.approx(liquid_, rel=0.08) and packed < 0.85 * liquid_


def test_ions_are_refused_with_a_learned_dipole(tmp_path):
    ions = "".join(
        f'[species.{name}]\natoms = ["{name}"]\n'
        'geometry = { unit = "bohr", positions = [[0, 0, 0]] }\n'
        f'[types.{name}]\nelement = "O"\nmass = "16 u"\ncharge = "{q} e"\nlennard_jones = false\n'
        for name, q in (("plus", 1), ("minus", -1))
    )
    (tmp_path / "salt.toml").write_text(CO2 + ions)
    count = {"co2": 4, "plus": 1, "minus": 1}
    with pytest.raises(tc.InputError, match="needs neutral molecules"):
        load(SMALL, DIPOLE, {"molecules.model": tmp_path / "salt.toml", "molecules.count": count})


@pytest.mark.parametrize("call", [tc.Simulation.potential, lambda sim, s: sim.rollout(s, 1)])
def test_leaving_the_training_range_warns_once(call):
    sim = load(SMALL, DIPOLE)
    state = sim.initial_state()
    call(sim, state)
    state.positions[0, 0, 2, 4] += 0.5 * (state.positions[0, 0, 2, 4] - state.positions[0, 0, 2, 3])
    with pytest.warns(
        tc.AccuracyWarning, match=r"co2-dipole is outside .* C-O bond is 1\.7\d* ang"
    ):
        call(sim, state)
    call(sim, state)


def test_other_molecules_densities_and_contacts_warn():
    with pytest.warns(tc.AccuracyWarning, match="it saw no molecule CO, only CO2"):
        tc.load_surface("co2-dipole", liquid("CO"))
    with pytest.warns(tc.AccuracyWarning, match="on average 0.0 atoms of other molecules"):
        tc.load_surface("water-dipole", liquid("H2O", edge=None))
    stacked = liquid("H2O", edge=None, shake=0)
    above = stacked.copy()
    normal = np.cross(*(above.positions[1:] - above.positions[0]))
    above.translate(2.1 * normal / np.linalg.norm(normal))
    with pytest.warns(tc.AccuracyWarning) as caught:
        tc.load_surface("water-dipole", stacked + above)
    assert any("O-O contact between molecules is 2.1 " in str(each.message) for each in caught)


def test_a_kick_beyond_the_range_is_in_the_runs_log(tmp_path):
    kick = {"kick.mode": 1, "kick.quanta": 300, "dynamics.decorrelate": "2 fs"}
    with pytest.warns(tc.AccuracyWarning):
        tc.run("cavity1", tmp_path, merged(SMALL, SHORT, DIPOLE, kick, {"cavity.coupling": 5e-4}))
    assert "co2-dipole is outside its training range" in (tmp_path / "run.log").read_text("utf-8")


@pytest.mark.slow
def test_a_run_holds_its_surfaces_and_resumes_only_with_the_same(tmp_path):
    shutil.copy(ROOT / "models" / "co2-dipole.safetensors", tmp_path / "mine.safetensors")
    changes = merged(SMALL, SHORT, LEARNED, {"dynamics.beads": 2})
    whole = tc.run("cavity1", tmp_path / "whole", changes)
    with pytest.raises(KeyboardInterrupt):
        tc.run("cavity1", tmp_path / "cut", changes, progress=stop_after(3))
    other = untrained(tmp_path / "other.safetensors", liquid("CO2"), "molecular")
    for name in (other, "point-charge"):
        with pytest.raises(tc.InputError, match="the dipole surface in molecules has changed"):
            tc.run("cavity1", tmp_path / "cut", changes | {"molecules.dipole": name}, resume=True)
    moved = changes | {"molecules.dipole": tmp_path / "mine.safetensors"}
    assert_same_run(tc.run("cavity1", tmp_path / "cut", moved, resume=True), whole)
    with h5py.File(tmp_path / "whole" / "run.h5") as file:
        assert file["surfaces/energy"][()].tobytes() == read_surface("co2-energy").content


def test_a_configs_surface_is_found_from_any_folder(tmp_path, monkeypatch):
    (tmp_path / "fit").mkdir()
    shutil.copy(ROOT / "models" / "co2-dipole.safetensors", tmp_path / "fit" / "model.safetensors")
    preset = (ROOT / "torchcav" / "config" / "presets" / "cavity0.toml").read_text("utf-8")
    (tmp_path / "c.toml").write_text(preset.replace("[molecules]", '[molecules]\ndipole = "fit"'))
    monkeypatch.chdir(ROOT)
    assert tc.load(tmp_path / "c.toml").dipole.name == str(tmp_path / "fit")
