"""States and trajectories to and from other programs, and runs that start from stored states."""

import shutil

import ase.io
import ase.units
import h5py
import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import (
    DOUBLE,
    KT,
    SHORT,
    SMALL,
    assert_same_state,
    load,
    merged,
    stop_after,
    warm,
)
from torchcav.units import ANGSTROM, FEMTOSECOND

ATOMS = {"output.atoms_every": "6 fs"}
ONWARD = {"dynamics.equilibrate": "0 fs", "dynamics.fresh_momenta": False}


def run(folder, *changes, **options):
    return tc.run("cavity1", folder, merged(SMALL, SHORT, *changes), **options)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return run(tmp_path_factory.mktemp("atoms"), ATOMS, DOUBLE)


def test_stored_atoms_give_the_stored_dipoles_and_kinetic_energy(stored):
    assert stored.positions.shape == (3, 11, 3, 12, 3)
    np.testing.assert_allclose(stored.atom_time, stored.time[::3])
    dipoles = load(SMALL).dipole(torch.tensor(stored.positions[:]))
    np.testing.assert_allclose(dipoles, stored.dipole[:, ::3], atol=1e-12)
    kinetic = (stored.momenta[:] ** 2 / stored.masses[:, None]).sum((2, 3, 4)) / 2
    np.testing.assert_allclose(kinetic, stored.energies["kinetic_atoms"][:, ::3])


def test_an_unfinished_run_shows_only_the_atoms_that_it_has(stored, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, ATOMS, DOUBLE, progress=stop_after(3))
    np.testing.assert_array_equal(tc.open(tmp_path).positions, stored.positions[:2, :3])


def test_ase_reads_the_export(stored, command):
    assert command(f"export {stored.folder} -o t/a.xyz --trajectory 2 --box 3")[0] == 0
    frames = ase.io.read("t/a.xyz", ":")
    assert len(frames) == 11 and frames[0].get_chemical_formula() == "C4O8" and frames[0].pbc.all()
    np.testing.assert_allclose(
        [x.positions * ANGSTROM for x in frames], stored.positions[1, :, 2], atol=1e-7
    )
    assert frames[2].info["time_fs"] == 12 and frames[0].cell[0, 0] * ANGSTROM == pytest.approx(
        stored.cell[0]
    )
    charges = np.tile([0.6512, -0.3256, -0.3256], 4)
    np.testing.assert_allclose(
        frames[4].get_dipole_moment(), charges @ frames[4].positions, atol=1e-7
    )
    kinetic = (stored.momenta[1, 4, 2] ** 2 / stored.masses[:, None]).sum() / 2
    assert frames[4].get_kinetic_energy() == pytest.approx(kinetic * ase.units.Hartree, rel=1e-6)


@pytest.mark.filterwarnings("ignore:::MDAnalysis")
def test_mdanalysis_reads_the_export(stored, tmp_path):
    import MDAnalysis

    assert tc.export(stored, tmp_path / "a.h5md", trajectory=3) == 11
    universe = MDAnalysis.Universe.empty(12).load_new(str(tmp_path / "a.h5md"))
    assert len(universe.trajectory) == 11
    frame = universe.trajectory[5]
    assert frame.time == pytest.approx(0.03) and frame.data["step"] == 60
    np.testing.assert_allclose(frame.positions * ANGSTROM, stored.positions[2, 5, 0], atol=1e-5)
    np.testing.assert_allclose(frame.dimensions, [*stored.cell / ANGSTROM, 90, 90, 90], rtol=1e-6)
    velocities = stored.momenta[2, 5, 0] / stored.masses[:, None] * 21876.913  # Å/ps
    np.testing.assert_allclose(frame.velocities, velocities, rtol=1e-5)
    universe.trajectory.close()
    with h5py.File(tmp_path / "a.h5md") as file:
        assert file["particles/trajectory/species"][:3].tolist() == [6, 8, 8]


def test_export_mistakes_are_named(stored, small_run, command, tmp_path):
    (tmp_path / "old.xyz").write_text("mine")
    for line, message in (
        (f"{small_run.folder} -o a.xyz", "needs output.atoms_every"),
        (f"{stored.folder} -o a.dcd", "must end in .xyz or .extxyz or .h5md"),
        (f"{stored.folder} -o a.xyz --box 4", "the box must be from 1 to 3"),
        (f"{stored.folder} -o old.xyz", "old.xyz exists"),
    ):
        code, _, error = command(f"export {line}")
        assert code == 2 and message in error
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_state_goes_to_ase_and_back(tmp_path):
    sim = load(SMALL, {"dynamics.beads": 2})
    state = warm(sim, 2, 20)
    images = sim.to_atoms(state)
    assert len(images) == 12 and images[0].get_temperature() > 100
    kinetic = sum(atoms.get_kinetic_energy() for atoms in images) / ase.units.Hartree
    assert kinetic == pytest.approx(sim.energies(state)["kinetic_atoms"].sum().item())
    back = sim.from_atoms(images[::-1])
    assert_same_state(back, state, 1e-12)
    assert back.time == pytest.approx(state.time)


def test_a_plain_structure_is_made_whole_and_gets_what_it_lacks():
    sim = load(SMALL, {"molecules.count": 36})
    state = warm(sim)
    atoms = sim.to_atoms(state)[1]
    plain = ase.Atoms(atoms.symbols, atoms.get_positions(wrap=True), cell=atoms.cell, pbc=True)
    found = sim.from_atoms(plain)
    torch.testing.assert_close(sim.dipoles(found)[0, 0], sim.dipoles(state)[0, 0, 1].expand(3, 3))
    assert sim.energies(found)["kinetic_atoms"].item() == pytest.approx(1.5 * 324 * KT, rel=0.15)
    wrong = {
        "boxes of 107 atoms": plain[1:],
        "atom 1 is O, where the force field has C": plain[::-1],
        "its cell is": ase.Atoms(plain.symbols, plain.positions, cell=1.1 * plain.cell),
        "times its usual length": ase.Atoms(plain.symbols, plain.positions * ANGSTROM),
        "4 structures do not fill": [plain] * 4,
    }
    for message, structure in wrong.items():
        with pytest.raises(tc.InputError, match=message):
            sim.from_atoms(structure)


@pytest.mark.slow
def test_a_run_goes_on_from_anothers_final_state(tmp_path, command):
    two = DOUBLE | {"dynamics.trajectories": 2, "cavity.lifetime": "80 fs"}
    first = run(tmp_path / "first", two)
    longer = run(tmp_path / "longer", two, {"dynamics.duration": "120 fs"})
    assert command("export first -o last.xyz --final")[0] == 0
    for start, tolerance in (("first", 0), ("last.xyz", 1e-3)):
        second = run(tmp_path / "second", two, ONWARD, {"dynamics.start": start}, overwrite=True)
        np.testing.assert_allclose(second.photon_q, longer.photon_q[:, 30:], rtol=0, atol=tolerance)
    assert second.final_state().time == pytest.approx(first.final_state().time + 60 * FEMTOSECOND)

    fresh = run(
        tmp_path / "fresh", two, {"dynamics.start": "first", "dynamics.equilibrate": "0 fs"}
    )
    np.testing.assert_array_equal(fresh.photon_q[:, 0], first.photon_q[:, -1])
    assert not np.isclose(fresh.photon_p[:, 0], first.photon_p[:, [0, -1]].swapaxes(0, 1)).any()
    shutil.rmtree(tmp_path / "first")  # the start is not needed again
    assert tc.run(fresh.config, fresh.folder, {"dynamics.trajectories": 4}, resume=True).complete


def test_too_few_stored_boxes_are_copied_with_a_warning(small_run, tmp_path):
    changes = ONWARD | {"dynamics.start": small_run.folder, "dynamics.beads": 2}
    with pytest.warns(tc.AccuracyWarning, match="copies of others"):
        copies = run(tmp_path, changes)
    np.testing.assert_array_equal(copies.dipole[0, 0], copies.dipole[1, 0])
    assert not np.allclose(copies.dipole[0, -1], copies.dipole[1, -1], atol=1e-3)


def test_xyz_with_no_tags_is_in_angstrom_and_a_later_format_is_refused(tmp_path):
    sim = load(SMALL, {"cavity": None})
    state = warm(sim)
    (atoms,) = sim.to_atoms(state)
    ase.io.write(tmp_path / "plain.xyz", atoms, "xyz")
    started = load(SMALL, {"cavity": None, "dynamics.start": tmp_path / "plain.xyz"})
    torch.testing.assert_close(started.initial_state().positions, state.positions)
    atoms.info["torchcav_format"] = 2
    ase.io.write(tmp_path / "later.xyz", atoms)
    with pytest.raises(tc.InputError, match=r"dynamics\.start = .*later\.xyz: .*Upgrade"):
        load(SMALL, {"dynamics.start": tmp_path / "later.xyz"})


def test_the_thermostat_can_stay_on(tmp_path):
    changes = {"dynamics.thermostat": True, "dynamics.damping_time": "10 fs", "molecules.count": 36}
    found = run(tmp_path, changes, {"dynamics.duration": "200 fs"})
    assert np.abs(found.heat[:, 1:]).min() > 0 and found.temperature() == pytest.approx(
        300, rel=0.05
    )
    assert np.abs(found.energy_drift()).max() < 0.01 * KT
