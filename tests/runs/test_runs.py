"""The protocol, the stored format and resuming."""

import shutil
import weakref

import h5py
import numpy as np
import pint
import pytest
import torch
from filelock import FileLock

import torchcav as tc
from tests.support.helpers import CO2, SHORT, SMALL, assert_same_run, load, merged, stop_after
from torchcav.config.setup import Setup
from torchcav.dynamics.initialization import opening_state
from torchcav.runs.plan import Plan
from torchcav.runs.recorder import Recorder
from torchcav.simulation import system_of


def run(folder, *overrides, **options):
    return tc.run("cavity1", folder, merged(SMALL, SHORT, *overrides), **options)


def test_a_run_is_the_protocol(small_run):
    assert small_run.complete
    assert small_run.photon_q.shape == (3, 31, 3, 2)
    assert small_run.dipole.shape == (3, 31, 3, 3)
    np.testing.assert_allclose(small_run.time / tc.units.FEMTOSECOND, np.arange(0, 61, 2))
    sim = load(SMALL)
    state, _ = sim.rollout(sim.initial_state(2), 40, thermostat=True)
    for trajectories in ([0, 1], [2]):
        start = sim.resample_momenta(state.map(lambda x, n=trajectories: x[: len(n)]))
        assert not torch.allclose(start.momenta[0], state.momenta[0])
        state, seen = sim.rollout(start, 120, lambda s: (sim.dipoles(s), sim.energies(s)), 4)
        stored = small_run.dipole[trajectories, 1:].swapaxes(0, 1)
        np.testing.assert_array_equal(stored, seen[0][:, :, 0].float())
        np.testing.assert_array_equal(
            small_run.photon_p[trajectories, 0], start.photon_p[:, 0].float()
        )
        for name, energy in seen[1].items():
            # A run projects the dipoles of many frames at once, which can change the last bit.
            rounding = 1e-14 if name == "potential_cavity" else 0
            np.testing.assert_allclose(
                small_run.energies[name][trajectories, 1:], energy[..., 0].T, rtol=rounding
            )


def test_the_file_has_a_version_units_and_all_that_reruns_it(small_run, tmp_path):
    registry = pint.UnitRegistry()

    def has_units(name, item):
        if isinstance(item, h5py.Dataset) and name not in ("config", "force_field", "elements"):
            registry.parse_units(item.attrs["units"])

    for name in ("run.h5", "checkpoint.h5"):
        with h5py.File(small_run.folder / name) as file:
            assert file.attrs["format_version"] == 1
            file.visititems(has_units)
    with h5py.File(small_run.folder / "run.h5") as file:
        assert file["force_field"][()].decode() == CO2
        (tmp_path / "again.toml").write_bytes(file["config"][()])
    assert_same_run(tc.run(tmp_path / "again.toml", tmp_path / "again"), small_run)


@pytest.mark.parametrize(
    "key",
    [
        np.s_[1],
        np.s_[-1, -1],
        np.s_[:, 3:20:4, 1],
        np.s_[..., 1],
        np.s_[0, ..., 2, :],
        np.s_[::-1, 5:2],
        np.s_[[2, 0], :, 1],
        np.s_[0, :, [0, 2]],
        np.s_[None, 1, :, None],
        np.s_[np.array([True, False, True]), ..., 0],
        np.s_[1, 2, 0, 1],
        np.s_[:100, :100],
    ],
)
def test_stored_arrays_index_as_numpy_does(small_run, key):
    with h5py.File(small_run.folder / "run.h5") as file:
        expected = file["photon_q"][()][key]
    np.testing.assert_array_equal(small_run.photon_q[key], expected, strict=True)


def test_stored_arrays_do_arithmetic_and_have_bounds(small_run):
    q = small_run.photon_q
    np.testing.assert_array_equal(q**2 + np.abs(q), q[:] ** 2 + np.abs(q[:]))
    with pytest.raises(IndexError):
        q[3]


@pytest.mark.parametrize("blocks", [0, 1, 3, 6, 8])
def test_a_resumed_run_equals_an_undisturbed_one(small_run, tmp_path, blocks):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, resume=True, progress=stop_after(blocks))
    assert not tc.open(tmp_path).complete
    assert_same_run(run(tmp_path, {"output.checkpoint_every": "1 ps"}, resume=True), small_run)


def test_an_unfinished_run_shows_only_what_was_written(small_run, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, progress=stop_after(7))
    np.testing.assert_array_equal(tc.open(tmp_path).dipole, small_run.dipole[:2])
    np.testing.assert_array_equal(tc.open(tmp_path, partial=True).dipole, small_run.dipole[:, :9])
    with pytest.raises(IndexError):
        tc.open(tmp_path, partial=True).dipole[2, 9]


def test_resuming_never_takes_back_a_finished_trajectory(small_run, tmp_path, monkeypatch):
    monkeypatch.setattr("torchcav.runs.plan._BLOCK_STEPS", 32)
    for blocks in (8, 3):
        with pytest.raises(KeyboardInterrupt):
            rare = {"output.checkpoint_every": "1 ps"}
            run(tmp_path, rare, resume=True, progress=stop_after(blocks))
        np.testing.assert_array_equal(tc.open(tmp_path).dipole, small_run.dipole[:2])


def test_nothing_is_overwritten_unasked(small_run, tmp_path):
    folder = shutil.copytree(small_run.folder, tmp_path / "copy")
    for name in ("notes.csv", "spectrum_mode_1.csv"):
        (folder / name).touch()
    with pytest.raises(tc.InputError, match="already holds a run"):
        run(folder)
    with pytest.raises(tc.InputError, match=r"cavity.coupling was 0.0005 and is now 0.0001"):
        run(folder, {"cavity.coupling": 1e-4}, resume=True)
    (tmp_path / "other.toml").write_text(CO2.replace("0.0861", "0.09"), "utf-8")
    with pytest.raises(tc.InputError, match="force field"):
        run(folder, {"molecules.model": tmp_path / "other.toml"}, resume=True)
    with pytest.raises(tc.InputError, match="timestep"):
        run(folder, {"dynamics.timestep": "0.3 fs"}, overwrite=True)
    with FileLock(folder / ".lock"), pytest.raises(tc.InputError, match="another process"):
        run(folder, overwrite=True)
    assert_same_run(run(folder, resume=True), small_run)

    assert run(folder, {"seed": 2}, overwrite=True).config["seed"] == 2
    assert [path.name for path in folder.glob("*.csv")] == ["notes.csv"]


def test_a_blow_up_keeps_what_was_recorded(tmp_path, any_timestep):
    unstable = {"dynamics.equilibrate": "0 fs", "dynamics.duration": "1 ps"}
    with pytest.raises(
        tc.BlowUpError, match=r"trajectories 1-2 of 3.* step \d+ .*box \d"
    ) as caught:
        coarse = dict.fromkeys(("dynamics.timestep", "output.every", "output.atoms_every"), "5 fs")
        run(tmp_path, unstable, coarse)
    kept = tc.open(tmp_path)
    assert not kept.complete
    assert (
        len(kept.time) == round(caught.value.state.time / kept.time[1]) + 1 == len(kept.atom_time)
    )
    assert np.isfinite(kept.photon_q).all()
    assert np.isfinite(kept.energy_drift()).all()


def test_a_drifting_run_warns(tmp_path, any_timestep):
    coarse = {"dynamics.timestep": "4 fs", "output.every": "4 fs", "dynamics.equilibrate": "0 fs"}
    with pytest.warns(tc.AccuracyWarning, match="drifts"):
        run(tmp_path, coarse, {"dynamics.duration": "4 fs"})


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"output.every": "1.2 fs"}, "output.every .* multiple of dynamics.timestep"),
        ({"output.every": "0.1 fs"}, "output.every .* multiple of dynamics.timestep"),
        ({"dynamics.duration": "61 fs"}, "dynamics.duration .* multiple of output.every"),
        ({"dynamics.duration": "1 ms"}, "limit"),
        ({"dynamics.replicas": 4}, "exceeds dynamics.trajectories"),
    ],
)
def test_an_impossible_plan_leaves_no_folder(tmp_path, overrides, message):
    with pytest.raises(tc.InputError, match=message):
        run(tmp_path / "out", overrides)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("preset", "replicas"), [("cavity0", 40), ("cavity1", 8), ("cavity5", 1), ("water", 5)]
)
def test_replicas_are_chosen_to_suit_the_system(preset, replicas):
    plan = Plan.of(Setup.read(preset))
    assert plan.replicas == replicas
    assert plan.work(plan.steps) == (replicas + 40) * 40_000


def test_a_very_large_box_gets_one_replica():
    huge = {"molecules.count": 30_000, "molecules.density": "1 g/cm^3"}
    assert Plan.of(Setup.read("water", huge)).replicas == 1


def test_a_run_lets_go_of_its_earlier_blocks(tmp_path, monkeypatch):
    alive, counts, make = weakref.WeakSet(), [], Recorder.__init__
    monkeypatch.setattr(Recorder, "__init__", lambda self, *x: (alive.add(self), make(self, *x))[1])
    changes = merged(SMALL, SHORT, {"output.atoms_every": "4 fs"})
    tc.run("cavity1", tmp_path, changes, progress=lambda _: counts.append(len(alive)))
    assert len(counts) > 6 and max(counts) <= 1


def test_a_start_between_two_steps_is_put_on_one(small_run):
    changes = {"dynamics.start": small_run.folder, "dynamics.timestep": "0.32 fs"}
    sim = tc.load("cavity1", merged(SMALL, changes))
    assert system_of(sim).start.time / sim.timestep == pytest.approx(437.5)
    steps = opening_state(system_of(sim), 1).time / sim.timestep
    assert steps == pytest.approx(round(steps), abs=1e-9)


def test_other_files_are_refused(small_run, tmp_path):
    with pytest.raises(tc.InputError, match="holds no run"):
        tc.open(tmp_path)
    with pytest.raises(tc.InputError, match="is not a torchcav run"):
        tc.open(small_run.folder / "checkpoint.h5")
    whole = (small_run.folder / "run.h5").read_bytes()
    (tmp_path / "run.h5").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(tc.InputError, match="cannot open"):
        tc.open(tmp_path)
    (tmp_path / "run.h5").write_bytes(whole)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        del file["dipole"]
    with pytest.raises(tc.InputError, match="is damaged"):
        tc.open(tmp_path)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(tc.InputError, match="Upgrade torchcav"):
        tc.open(tmp_path)


@pytest.mark.cuda
def test_a_run_on_cuda(tmp_path):
    result = run(tmp_path, {"dynamics.device": "cuda"})
    assert result.complete
    assert 100 < result.temperature().mean() < 400
