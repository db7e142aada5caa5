"""A start goes on exactly in its own system, and does not heat any other."""

import shutil
import warnings
from contextlib import contextmanager

import ase.io
import h5py
import numpy as np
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
    load,
    merged,
    warm,
)
from torchcav.runs.log import read_log
from torchcav.units import ANGSTROM, DALTON, FEMTOSECOND

# Three small boxes of water, whose dipoles displace the photons far beyond their thermal spread.
POLAR = {
    "molecules.count": 8,
    "molecules.density": "1 g/cm^3",
    "cavity.coupling": 2e-3,
    "cavity.x": {"modes": 3, "spacing": "50 cm^-1", "boxes": 3},
}
ONWARD = {"dynamics.equilibrate": "0 fs", "dynamics.fresh_momenta": False}
ONE_BOX = {"molecules.count": 8, "molecules.density": "1 g/cm^3", "cavity.coupling": 2e-3}
OTHERS = {
    "coupling": {"cavity.coupling": 1e-3},
    "no coupling": {"cavity.coupling": 0.0},
    "frequency": {"cavity.frequency": "1650 cm^-1"},
    "spacing": {"cavity.x": {"modes": 3, "spacing": "300 cm^-1", "boxes": 3}},
    "places": {"cavity.x": {"modes": 3, "spacing": "50 cm^-1", "positions": [0.1, 0.5, 0.6]}},
    "weights": {"cavity.weights": [1.0, 0.2, 2.0]},
}


def water(*changes):
    return load(*changes, preset="water")


def said(text):
    return pytest.warns(tc.AccuracyWarning, match=text)


@contextmanager
def unheeded():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tc.AccuracyWarning)
        yield


def cavity_kt(sim, state):
    """The mean potential energy of a photon coordinate, which is ½ in equilibrium."""
    energy = sim.energies(state)["potential_cavity"].mean()
    return float(energy) / (KT * sim.beads * state.photon_q[0, 0].numel())


def kinetic_of_atoms(sim, state):
    return state.momenta.square().sum(-1) / (2 * sim.masses)


def excited(state):
    return state.replace(photon_q=state.photon_q + 40, photon_p=state.photon_p - 0.5)


@pytest.fixture(scope="module")
def kicked(tmp_path_factory):
    """A run that ends with excited photons, and its exported state."""
    folder = tmp_path_factory.mktemp("kicked")
    brief = {"kick": {"mode": 2, "quanta": 20}, "dynamics.duration": "4 fs"}
    config = merged(POLAR, SHORT, brief, {"dynamics.trajectories": 4, "dynamics.replicas": 4})
    with unheeded():
        run = tc.run("water", folder / "run", config)
    tc.export(run, folder / "last.xyz", final=True)
    return run, folder / "last.xyz"


def test_the_same_system_keeps_excited_photons(kicked):
    run, exported = kicked
    final = run.final_state()
    assert final.photon_p.square().sum() / 2 + 24 * KT * cavity_kt(water(POLAR), final) > 400 * KT
    # None of these changes the Hamiltonian.
    same = merged(POLAR, DOUBLE, {"cavity.lifetime": "1 ps", "seed": 5})
    for path in (run.folder, run.folder / "checkpoint.h5", run.folder / "run.h5"):
        assert_same_state(water(same, {"dynamics.start": path}).initial_state(4), final)
    assert_same_state(water(same, {"dynamics.start": exported}).initial_state(4), final, 1e-5)


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.filterwarnings("ignore:this grid cannot stand")
def test_another_cavity_gets_thermal_photons(kicked, other):
    run, exported = kicked
    final = run.final_state()
    for path in (run.folder, exported):
        sim = water(POLAR, OTHERS[other], {"dynamics.start": path})
        with said("photons belong to a system with .* drawn anew"):
            state = sim.initial_state(4)
        assert 0.15 < cavity_kt(sim, state) < 1.2
        assert state.photon_p.square().mean() < 2.4 * KT
        torch.testing.assert_close(state.momenta, final.momenta, rtol=0, atol=1e-5)


def test_a_last_frame_that_is_not_the_final_state_is_passed_over(kicked, tmp_path):
    """Extending a run can repeat a trajectory with other rounding, and keep its first record."""
    folder = shutil.copytree(kicked[0].folder, tmp_path / "run")
    with h5py.File(folder / "run.h5", "r+") as file:
        for name in ("dipole", "photon_q"):
            file[name][0] = file[name][1]
    tc.export(folder, tmp_path / "last.xyz", final=True)
    for path in (folder, tmp_path / "last.xyz"):
        found = water(POLAR, {"dynamics.start": path}).initial_state(4)
        assert_same_state(found, kicked[0].final_state(), 1e-5)
        with said("another coupling"):
            water(POLAR, OTHERS["coupling"], {"dynamics.start": path}).initial_state(4)


def test_changes_made_in_python_count_too(kicked):
    def coupling(sim):
        sim.cavity.coupling.data *= 0.5

    def charges(sim):
        sim.dipole.charges = torch.nn.Parameter(1.5 * sim.dipole.charges, requires_grad=False)

    for change in (coupling, charges):
        sim = water(POLAR, {"dynamics.start": kicked[0].folder})
        change(sim)
        with said("another coupling, other mode functions or other dipoles"):
            assert cavity_kt(sim, sim.initial_state(4)) < 1.2


@pytest.mark.slow
def test_a_learned_dipole_is_told_from_fixed_charges(tmp_path):
    learned = {"molecules.dipole": "co2-dipole"}
    run = tc.run("cavity1", tmp_path, merged(SMALL, SHORT, learned))
    start = {"dynamics.start": tmp_path}
    same = load(SMALL, learned, start, DOUBLE, backend="torch")
    assert_same_state(same.initial_state(), run.final_state())
    with said("other dipoles"):
        load(SMALL, start).initial_state()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the energy drifts")
def test_a_run_and_its_check_say_what_became_of_the_start(kicked, tmp_path):
    config = merged(ONE_BOX, SHORT, ONWARD, {"dynamics.start": kicked[0].folder})
    tc.run("water", tmp_path / "modes", config | {"dynamics.duration": "2 fs"})
    assert any("another number of modes" in entry for entry in read_log(tmp_path / "modes"))
    config |= POLAR | OTHERS["coupling"] | {"dynamics.duration": "2 fs"}
    with said("another coupling") as caught:
        run = tc.run("water", tmp_path / "sweep", config)
    assert sum("photons" in str(warning.message) for warning in caught) == 1
    assert any("warning: the start's photons" in entry for entry in read_log(run.folder))
    assert run.energies["potential_cavity"][:2, 0].mean() < 8 * KT
    found = tc.check("water", config, thermal=False).summary["warnings"]
    assert sum("another coupling" in text for text in found) == 1


def test_a_released_run_is_a_start_for_its_own_cavity_and_for_another(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/run_1", tmp_path / "old")
    run = tc.run(tc.open(folder).config, folder, resume=True)
    start = {"dynamics.start": folder}
    assert_same_state(tc.load(run.config, start).initial_state(1), run.final_state())
    with said("other mode frequencies"):
        tc.load(run.config, start | {"cavity.frequency": "2300 cm^-1"}).initial_state(1)


def test_photons_of_an_unknown_cavity_are_kept_with_a_warning_if_hot():
    sim = water(ONE_BOX)
    state = warm(sim)
    (atoms,) = sim.to_atoms(state)
    atoms.info = {name: atoms.info[name] for name in ("photon_q", "photon_p")}
    assert_same_state(sim.from_atoms(atoms), state, 1e-10)
    other = water(ONE_BOX, {"cavity.coupling": 2e-2})
    energy = other.energies(state)["potential_cavity"].sum() + state.photon_p.square().sum() / 2
    with said(f"photons have {float(energy) / KT:.4g} kT in this cavity, where thermal .* 2 kT"):
        assert_same_state(other.from_atoms(atoms), state, 1e-10)


def test_atoms_that_are_moved_by_hand_keep_their_photons():
    sim = water(ONE_BOX)
    state = warm(sim)
    (atoms,) = sim.to_atoms(state)
    atoms.positions[1, 0] += 0.02
    assert torch.equal(sim.from_atoms(atoms).photon_q, state.photon_q)


@pytest.mark.parametrize("beads", [1, 4])
def test_wrapping_changes_no_energy(beads, tmp_path):
    config = merged(POLAR, DOUBLE, {"dynamics.beads": beads})
    sim = water(config)
    state = excited(warm(sim, steps=40))
    # The first atom of each box is put on a corner, so that its ring crosses all three faces.
    state = state.replace(positions=state.positions - state.positions.mean(1, True)[..., :1, :])
    frames = sim.to_atoms(state)
    for atoms in frames:
        atoms.wrap()
    ase.io.write(tmp_path / "a.xyz", frames)
    read = water(config, {"dynamics.start": tmp_path / "a.xyz"}).initial_state()
    for found in (read, sim.from_atoms(frames)):
        torch.testing.assert_close(sim.energies(found), sim.energies(state), rtol=1e-6, atol=1e-7)
    with said("another coupling"):
        water(config, OTHERS["coupling"]).from_atoms(frames)

    # With other beads, the centroids must be those of the whole rings.
    other = water(config, {"dynamics.beads": 2}).from_atoms(frames)
    images = (other.positions - state.positions.mean(1, keepdim=True)) / sim.cell
    torch.testing.assert_close(images, images.round(), rtol=0, atol=1e-9)


def ipi_frames(sim, positions):
    """As i-PI's XYZ, with one frame for each of the positions [frame, atom, 3]."""
    head = "# CELL(abcABC): {} {} {} 90 90 90 positions{{atomic_unit}} cell{{atomic_unit}}"
    lines = []
    for frame in positions.tolist():
        lines += [str(len(frame)), head.format(*sim.cell.tolist())]
        lines += [
            f"{name} {x} {y} {z}" for name, (x, y, z) in zip(sim.elements, frame, strict=True)
        ]
    return "\n".join(lines)


def test_ipi_frames_must_be_the_beads_of_one_state(tmp_path):
    config = ONE_BOX | {"dynamics.beads": 4}
    sim, start = water(config), {"dynamics.start": tmp_path / "a.xyz"}
    state = warm(sim, steps=40)
    beads = state.positions[0, :, 0] - state.positions[0, :, 0, 0].mean(0)
    (tmp_path / "a.xyz").write_text(ipi_frames(sim, beads % sim.cell))
    found = water(config, start).initial_state()
    torch.testing.assert_close(found.positions.diff(dim=1), state.positions.diff(dim=1))
    drifting = beads + torch.tensor([0.0, 1, 2, 3])[:, None, None]
    (tmp_path / "a.xyz").write_text(ipi_frames(sim, drifting))
    with said("springs between the start's beads"):
        water(config, start).initial_state()


def test_new_photons_rest_where_the_mean_over_the_beads_puts_them():
    config = ONE_BOX | {"dynamics.beads": 4}
    sim = water(config)
    state = warm(sim, steps=40)
    frames = sim.to_atoms(state)
    for atoms in frames:
        del atoms.info["photon_q"]
    rolled = [atoms.copy() for atoms in frames]
    for atoms in rolled:
        atoms.info["bead"] = (atoms.info["bead"] + 1) % 4
    torch.testing.assert_close(sim.from_atoms(rolled).photon_q, sim.from_atoms(frames).photon_q)


def test_other_masses_keep_each_atoms_kinetic_energy(tmp_path):
    sim = water(ONE_BOX)
    state = warm(sim)
    (atoms,) = sim.to_atoms(state)
    heavy = np.where(atoms.numbers == 1, 2.0141, 15.9994)
    scale = np.sqrt(heavy / atoms.get_masses())[:, None]
    atoms.set_masses(heavy)
    atoms.set_momenta(atoms.get_momenta() * scale)
    ase.io.write(tmp_path / "a.xyz", atoms)

    def array(values):
        return "[" + ", ".join(map(str, np.ravel(values))) + "]"

    (tmp_path / "RESTART").write_text(
        f"""<simulation><system><beads natoms='24' nbeads='1'>
        <q>{array(atoms.positions * ANGSTROM)}</q><p>{array(state.momenta.numpy() * scale)}</p>
        <m>{array(heavy * DALTON)}</m><names>{array(sim.elements)}</names></beads>
        <cell>{array(np.diag(sim.cell))}</cell></system></simulation>"""
    )
    for name in ("a.xyz", "RESTART"):
        with said(r"other masses: atom \d+ has 2.0141 u there, and 1.008 u here"):
            found = water(ONE_BOX, {"dynamics.start": tmp_path / name}).initial_state()
        torch.testing.assert_close(found.momenta, state.momenta, rtol=0, atol=1e-5)
    atoms.set_masses(0 * heavy)
    with pytest.raises(tc.InputError, match="a mass is not a positive number"):
        sim.from_atoms(atoms)


def test_a_ring_polymer_run_starts_its_heavier_isotope(tmp_path):
    config = merged(ONE_BOX, SHORT, {"dynamics.beads": 4, "dynamics.duration": "2 fs"})
    with unheeded():
        final = tc.run("water", tmp_path / "h", config).final_state()
    text = (ROOT / "models/water.toml").read_text(encoding="utf-8")
    (tmp_path / "d.toml").write_text(text.replace("1.0080", "2.0141"), encoding="utf-8")
    start = {"molecules.model": tmp_path / "d.toml", "dynamics.start": tmp_path / "h"}
    light = water(config)
    heavy = water(
        config, start, {"molecules.cell": f"{light.cell[0]} bohr", "molecules.density": None}
    )
    with said("momenta are rescaled .* rings of atoms that are now heavier are shrunk"):
        state = heavy.initial_state(1)
    torch.testing.assert_close(kinetic_of_atoms(heavy, state), kinetic_of_atoms(light, final))
    springs = heavy.energies(state)["potential_springs"], light.energies(final)["potential_springs"]
    torch.testing.assert_close(*springs)


def test_another_temperature_gets_its_own_momenta_and_photons(kicked):
    for path in (kicked[0].folder, kicked[1]):
        sim = water(POLAR, {"dynamics.start": path, "dynamics.temperature": "30 K"})
        with said("the start is from 300 K, .* drawn anew at 30 K"):
            state = sim.initial_state(4)
        assert kinetic_of_atoms(sim, state).mean() == pytest.approx(0.15 * KT, rel=0.15)
        assert cavity_kt(sim, state) < 0.12


def test_momenta_of_an_unknown_temperature_are_kept_with_a_warning_if_far_off():
    sim = water(ONE_BOX)
    (atoms,) = sim.to_atoms(sim.initial_state())
    atoms.info = {}
    sim.from_atoms(atoms)
    atoms.set_momenta(2 * atoms.get_momenta())
    with said(f"momenta are those of {atoms.get_temperature():.0f} K"):
        state = sim.from_atoms(atoms)
    assert sim.to_atoms(state)[0].get_temperature() == pytest.approx(atoms.get_temperature())


def test_photons_are_kept_only_among_their_own_boxes():
    sim = water(POLAR)
    frames = sim.to_atoms(warm(sim, 2))
    assert cavity_kt(sim, sim.from_atoms(frames[3:])) < 2
    copied = [atoms.copy() for atoms in (frames[0], frames[0], frames[0])]
    for box, atoms in enumerate(copied):
        atoms.info["box"] = box
    with said("other dipoles"):
        assert cavity_kt(sim, sim.from_atoms(copied)) < 2


def test_a_design_does_not_heat_the_photons_when_its_values_jump():
    sim, energies = water(ONE_BOX, {"cavity.coupling": 1e-4}), []

    def objective(seen):
        energies.append(float(seen.photon_p.square().mean()) / KT)
        return seen.photon_p.square().mean()

    times = dict.fromkeys(("duration", "settle", "equilibrate"), 40 * FEMTOSECOND)
    free = [tc.Free("cavity.coupling", 0.0, 1e-2)]
    tc.Estimator(sim, free, objective, "paired", **times).observe(torch.tensor([5e-3]))
    assert np.mean(energies) < 3
