"""Kicks, their protocol, and the photon energies that follow."""

import json

import numpy as np
import pytest
import torch
from matplotlib.image import imread

import torchcav as tc
from tests.support.helpers import (
    KT,
    SHORT,
    SMALL,
    assert_same_run,
    load,
    merged,
    reference,
    stop_after,
    warm,
)
from torchcav.config.setup import Setup
from torchcav.runs.plan import Plan

KICK = {"kick.mode": 2, "kick.quanta": 50, "dynamics.decorrelate": "10 fs"}


def run(folder, *overrides, **options):
    return tc.run("cavity1", folder, merged(SMALL, SHORT, KICK, *overrides), **options)


@pytest.fixture(scope="module")
def kicked(tmp_path_factory):
    return run(tmp_path_factory.mktemp("kicked"))


def test_the_papers_kick_is_100_angstrom_or_195_quanta():
    by_length = load({"kick.mode": 12, "kick.displacement": "100 Å", "kick.bare": True})
    state = by_length.initial_state()
    after = by_length.kick(state)
    expected = reference("cavity1_kicked")["photon_q0"][0, 11, 1]
    assert after.photon_q[0, 0, 11, 1].item() == pytest.approx(expected, rel=1e-7)
    assert (after.photon_q != state.photon_q).sum() == 1
    by_quanta = load({"kick.mode": 12, "kick.quanta": 195, "kick.bare": True})
    assert by_quanta.kick(state).photon_q[0, 0, 11, 1].item() == pytest.approx(expected, rel=1e-3)
    with pytest.raises(tc.InputError, match=r"no \[kick\]"):
        load().kick(state)


def test_a_ring_polymer_is_moved_whole_in_the_mode_and_polarization_named():
    kick = {"kick.mode": [3, 2], "kick.polarization": "x", "kick.displacement": "-7 bohr"}
    second = {"cavity.y": {"modes": 2, "spacing": "50 cm^-1", "boxes": 2}, "dynamics.beads": 3}
    sim = load(SMALL, second, kick)
    state = warm(sim, 2)
    before, after = state.photon_q[:, :, 5, 0], sim.kick(state, bare=True).photon_q[:, :, 5, 0]
    assert sim.cavity.mode_index[5].tolist() == [3, 2]
    assert after.mean(1).tolist() == pytest.approx([-7, -7])
    torch.testing.assert_close(after.diff(), before.diff())
    torch.testing.assert_close(sim.kick(state).photon_q[:, :, 5, 0].diff(), before.diff())


def test_every_trajectory_starts_from_a_liquid_that_was_never_kicked(kicked, tmp_path):
    weak = run(tmp_path, {"kick.quanta": 1})
    np.testing.assert_array_equal(kicked.dipole[:, 0], weak.dipole[:, 0])
    assert len(np.unique(kicked.dipole[:, 0, 0, 0])) == 3
    assert not np.allclose(kicked.dipole[:, -1], weak.dipole[:, -1], atol=1e-3)
    gain = kicked.energies["potential_cavity"][:, 0] - weak.energies["potential_cavity"][:, 0]
    np.testing.assert_allclose(gain / kicked.mode_frequency[1], 49, 1e-6)


@pytest.mark.parametrize("blocks", [2, 3, 6, 7, 9])
def test_a_kicked_run_resumes_at_any_point(kicked, tmp_path, blocks):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, progress=stop_after(blocks))
    assert_same_run(run(tmp_path, resume=True), kicked)


@pytest.mark.parametrize("gap", ["0 fs", "10 fs", "50 fs"])
def test_progress_counts_every_step_once(gap):
    plan = Plan.of(Setup.read("cavity1", merged(SHORT, KICK, {"dynamics.decorrelate": gap})))
    work = [plan.work(step) for step in range(plan.steps + 1)]
    assert np.diff([0, *work]).tolist() == [0] + [2] * (40 + 120) + [1] * (plan.gap + 120)


def test_photon_energies_and_their_errors(kicked):
    q, p = (np.asarray(x, np.float64)[..., 1] for x in (kicked.photon_q, kicked.photon_p))
    each = ((p**2 + (kicked.mode_frequency * q) ** 2) / 2 - KT) / (2320 * tc.units.WAVENUMBER)
    energy = kicked.photon_energy(bare=True)
    window = each[:, 5:16].mean(1)
    for found, samples in (
        (energy.modes, each),
        (energy.time_average, each.mean(1)),
        (energy.excited, each[..., 1]),
        (energy.others, each[..., 0] + each[..., 2]),
        (kicked.photon_energy(3, bare=True).excited, each[..., 2]),
        (energy.window(0.01, 0.03)[0], window[:, 1]),
        (energy.window(0.01, 0.03)[1], window[:, 0] + window[:, 2]),
    ):
        np.testing.assert_allclose(found.mean, samples.mean(0), atol=1e-10)
        np.testing.assert_allclose(found.error, samples.std(0, ddof=1) / 3**0.5, atol=1e-10)
    assert kicked.photon_energy().excited.mean[0] == pytest.approx(50, abs=0.5)


def test_a_kick_of_the_free_polarization_is_counted_and_stays(tmp_path):
    energy = run(tmp_path, {"kick.polarization": "x"}).photon_energy()
    np.testing.assert_allclose(energy.excited.mean, 50, atol=1.5)


def test_the_energy_command(command, kicked, tmp_path):
    code, out, _ = command(f"energy {kicked.folder} -o plots --json --window '10 fs,0.03 ps'")
    (row,) = json.loads(out)["windows"]
    excited, others = kicked.photon_energy().window(0.01, 0.03)
    assert code == 0
    assert (row["excited"], row["others_error"]) == pytest.approx((excited.mean, others.error))
    table = np.genfromtxt(tmp_path / "plots" / "photon_energy.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["mode_2_1"], table["excited"])
    np.testing.assert_allclose(table["mode_2_1_error"], table["excited_error"])
    assert imread(tmp_path / "plots" / "photon_energy.png").std() > 0


def test_one_trajectory_of_one_mode_has_no_error_bars(command, tmp_path):
    single = {"dynamics.trajectories": 1, "dynamics.replicas": 1, "cavity.x": None, "kick.mode": 1}
    run(tmp_path / "out", single)
    code, out, _ = command("energy out")
    assert code == 0
    assert "±" not in out
    assert json.loads(command("energy out --json")[1])["windows"][3]["excited_error"] is None
    run(tmp_path / "out", single, overwrite=True)
    assert not list(tmp_path.glob("out/photon_energy.*"))
