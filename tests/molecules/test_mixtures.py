"""Virtual sites, several species in a box, and free ions."""

import contextlib

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support import lammps_peer
from tests.support.brine import IONS, SIGMA, WATER, quietly
from tests.support.helpers import (
    DOUBLE,
    SHORT,
    TIGHT,
    all_paths,
    energy_and_forces,
    load,
    merged,
    rms,
    warm,
)
from torchcav.dynamics.backend import kernel_of

WEIGHTS = np.array([0.73612, 0.13194, 0.13194])


@pytest.fixture
def brine(tmp_path):
    (tmp_path / "brine.toml").write_text(WATER + IONS, "utf-8")
    return {
        "molecules.model": tmp_path / "brine.toml",
        "molecules.count": {"chloride": 2, "water": 24, "sodium": 2},
        "molecules.cell": "18.5 bohr",
    }


def lammps_pair_forces(positions, edge):
    """LAMMPS sees each virtual site as a fourth atom, and NumPy hands its force to the three."""
    waters = positions[:72].reshape(24, 3, 3)
    sites = np.vstack((np.hstack((waters, WEIGHTS[None] @ waters)).reshape(-1, 3), positions[72:]))
    types = [1, 2, 2, 3] * 24 + [4, 4, 5, 5]
    with contextlib.closing(lammps_peer.start()) as lammps:
        lammps.commands_string(f"""
            units electron
            atom_style full
            atom_modify map yes
            region cell block 0 {edge} 0 {edge} 0 {edge}
            create_box 5 cell bond/types 1 extra/bond/per/atom 3 extra/special/per/atom 6
            mass * 1
        """)
        lammps.create_atoms(100, list(range(1, 101)), types, (sites % edge).ravel().tolist())
        kinds = {1: "O", 4: "Na", 5: "Cl"}
        lines = [f"set type {n} charge {q}" for n, q in enumerate((0, 0.5564, -1.1128, 1, -1), 1)]
        lines += ["bond_style zero", "bond_coeff 1", "pair_style lj/cut/coul/long 17.007"]
        lines += ["pair_modify table 0", "pair_coeff * * 0 1", "kspace_style ewald 1e-10"]
        lines += [
            f"pair_coeff {i} {j} {2.95147e-4 if j == 1 else 2e-4} {(SIGMA[a] + SIGMA[b]) / 2}"
            for i, a in kinds.items()
            for j, b in kinds.items()
            if i <= j
        ]
        lines += [
            f"create_bonds single/bond 1 {o} {o + n}" for o in range(1, 97, 4) for n in (1, 2, 3)
        ]
        lammps.commands_list(lines)
        forces = lammps_peer.forces_of(lammps)
    on_waters = forces[:96].reshape(24, 4, 3)
    on_waters = on_waters[:, :3] + WEIGHTS[:, None] * on_waters[:, 3:]
    return np.vstack((on_waters.reshape(-1, 3), forces[96:]))


@pytest.mark.slow
@quietly
@all_paths
@pytest.mark.parametrize("edge", [18.5, 35.0])
def test_a_salt_solution_against_lammps(brine, backend, edge):
    pytest.importorskip("lammps")
    settings = merged(brine, {"molecules.cell": f"{edge} bohr"})
    positions = warm(load(settings, preset="water"), steps=300).positions[0, 0, 0]
    expected = lammps_pair_forces(positions.numpy(), edge)
    for accuracy, bound in (({}, 5e-6), (TIGHT, 5e-8)):
        field = load(settings, accuracy, preset="water", backend=backend).force_field
        _, bonded = energy_and_forces(lambda x, f=field: f.bonds(x) + f.angles(x), positions)
        assert rms((energy_and_forces(field, positions)[1] - bonded).numpy() - expected) < bound


@pytest.mark.slow
@quietly
@all_paths
def test_the_dipole_has_the_virtual_sites_and_not_the_ions(brine, backend):
    sim = load(brine, DOUBLE, preset="water", backend=backend)
    state = sim.initial_state()
    waters = state.positions[0, 0, 0, :72].numpy().reshape(24, 3, 3)
    expected = 0.5564 * waters[:, 1:].sum((0, 1)) - 1.1128 * (WEIGHTS @ waters).sum(0)
    shifted = state.replace(positions=state.positions + 100)
    np.testing.assert_allclose(sim.dipoles(shifted)[0, 0, 0], expected, atol=1e-10)
    pull = sim.forces(state.replace(photon_q=state.photon_q + 50))[0] - sim.forces(state)[0]
    assert pull[0, 0, 0, :72, :2].abs().min() > 1e-3
    assert pull[0, 0, 0, 72:].abs().max() < 1e-12


def test_load_and_the_runs_log_say_that_ions_are_left_out(brine, tmp_path):
    message = r"free ions \(sodium, chloride\) are left out of the dipole"
    with pytest.warns(tc.AccuracyWarning, match=message):
        load(brine, preset="water")
    with pytest.warns(tc.AccuracyWarning, match=message):
        run = tc.run("water", tmp_path / "out", merged(brine, SHORT))
    assert "left out of the dipole" in (run.folder / "run.log").read_text("utf-8")
    assert run.config["molecules"]["count"] == brine["molecules.count"]
    load(brine, {"molecules.count": {"water": 24, "sodium": 0}}, preset="water")  # no warning


@pytest.mark.parametrize(
    ("count", "message"),
    [(24, "several species"), ({"water": 24, "sodium": 1}, "net charge of 1 e")],
)
def test_counts_that_make_no_neutral_box(brine, count, message):
    with pytest.raises(tc.InputError, match=message):
        load(brine, {"molecules.count": count}, preset="water")


def test_each_species_has_the_weights_of_its_own_sites(tmp_path):
    block = WATER[WATER.index("[species.water]") : WATER.index("[[bonds]]")]
    other = block.replace("water", "other").replace("0.73612, 0.13194, 0.13194", "0.5, 0.2, 0.3")
    (tmp_path / "two.toml").write_text(WATER + other, "utf-8")
    box = {"molecules.model": tmp_path / "two.toml", "molecules.count": {"water": 1, "other": 1}}
    charges = load(box, preset="water").dipole(torch.eye(6).double()[..., None].expand(6, 6, 3))
    expected = np.tile([0, 0.5564, 0.5564], 2) - 1.1128 * np.array([*WEIGHTS, 0.5, 0.2, 0.3])
    np.testing.assert_allclose(charges[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.73612", "0.7", "add up to 1"),
        ("[0.73612, 0.13194, 0.13194]", "[0.5, 0.5]", "3 atoms, but 2 weights"),
        ("[0.73612, 0.13194, 0.13194]", "[1, 0, 0]", "lies on an atom"),
        ("atoms = [1, 2, 3]", "atoms = [1, 2, 4]", "numbered from 1 to 3"),
        ('type = "M"', 'type = "H"', "misuses 'H'"),
        ('type = "M"', 'type = "X"', "'X' is not in"),
        (", lennard_jones = false }\nM", " }\nM", r"\[\[pairs\]\] needs one entry"),
    ],
)
def test_mistakes_in_a_virtual_site(tmp_path, old, new, message):
    assert old in WATER
    (tmp_path / "mine.toml").write_text(WATER.replace(old, new), "utf-8")
    with pytest.raises(tc.InputError, match=message):
        load({"molecules.model": tmp_path / "mine.toml"}, preset="water")


def test_water_is_on_the_kernel_unless_its_sites_are_changed():
    field = load(preset="water").force_field
    assert kernel_of(field) is not None
    field.pairs.sites.register_forward_hook(lambda *_: None)
    assert kernel_of(field) is None
