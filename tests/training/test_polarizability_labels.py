"""Training on polarizabilities and permittivities, with a model of polarizable bonds as labels."""

import json
import math

import numpy as np
import pytest

import torchcav as tc
from tests.support.surfaces import TINY, anywhere, bohr, liquid, written
from torchcav.config.surface_file import read_surface
from torchcav.learned.tensors import tensor_of
from torchcav.training.frames import read_frames
from torchcav.training.plausibility import unit_warnings
from torchcav.training.recipe import Data
from torchcav.units import ANGSTROM

ALPHA = {"polarizability_key": "polarizability", "polarizability_unit": "angstrom^3"}
EPSILON = {"permittivity_key": "epsilon"}


def labelled(count=1, edge=None, seed=0):
    """Waters, and their polarizability in bohr³."""
    atoms = liquid(*["H2O"] * count, edge=edge, seed=seed, shake=0.04)
    waters = bohr(atoms).numpy().reshape(-1, 3, 3)
    bonds = (waters[:, 1:] - waters[:, :1]).reshape(-1, 3)
    alpha = 2.4 * np.linalg.norm(bonds, axis=1).sum() * np.eye(3) + 0.6 * bonds.T @ bonds
    atoms.info["polarizability"] = alpha.ravel() / ANGSTROM**3
    if edge:
        atoms.info["epsilon"] = (np.eye(3) + 4 * math.pi * alpha / (edge * ANGSTROM) ** 3).ravel()
    return atoms, alpha


@pytest.mark.parametrize("keys", [ALPHA, EPSILON])
def test_both_kinds_of_label_give_the_polarizability(tmp_path, keys):
    atoms, alpha = labelled(3, 7.0)
    (frame,) = read_frames(Data(path=written(tmp_path / "a.xyz", [atoms]), **keys))
    isotropic, anisotropic = frame.labels["isotropic"], frame.labels["anisotropic"]
    assert isotropic.item() == pytest.approx(np.trace(alpha) / 3)
    rest = alpha - np.trace(alpha) / 3 * np.eye(3)
    assert anisotropic.square().sum().item() == pytest.approx(np.square(rest).sum())
    parts = isotropic.new_tensor([*isotropic, *anisotropic[0]])
    np.testing.assert_allclose(tensor_of(parts), alpha, atol=1e-6)


@anywhere
@pytest.mark.slow
def test_a_trained_polarizability_predicts_new_molecules(tmp_path, command):
    written(tmp_path / "a.xyz", [labelled(seed=seed)[0] for seed in range(60)])
    flags = "--polarizability-key polarizability --polarizability-unit angstrom^3"
    sets = " ".join(f"--set {k}={v}" for k, v in (TINY | {"training.epochs": 40}).items())
    code, _, said = command(f"train a.xyz -o fit {flags} {sets}")
    assert code == 0 and "molecules.polarizability=fit" in said
    assert "| anisotropic | bohr^3 | test |" in (tmp_path / "fit" / "card.md").read_text("utf-8")
    assert not read_surface(tmp_path / "fit").description.has_local_field
    new = [labelled(seed=seed) for seed in range(100, 110)]
    written(tmp_path / "b.xyz", [atoms for atoms, _ in new])
    errors = json.loads(command(f"evaluate fit b.xyz {flags} --json")[1])
    found = [tc.load_surface(tmp_path / "fit", x)(bohr(x)).numpy() - alpha for x, alpha in new]
    isotropic = np.sqrt(np.mean(np.square(np.trace(found, axis1=1, axis2=2) / 3))) / ANGSTROM**3
    assert errors["isotropic_rmse"] == pytest.approx(isotropic, rel=1e-3)
    assert max(errors[f"{x}_relative_rmse"] for x in ("isotropic", "anisotropic")) < 0.15


def test_a_molecular_network_that_learned_the_liquid_has_its_local_field(tmp_path):
    path = written(tmp_path / "a.xyz", [labelled(2, 7.0, seed)[0] for seed in range(4)])
    recipe, small = {"data": [{"path": path, **EPSILON}]}, TINY | {"model.size": "molecular"}
    with pytest.raises(tc.InputError, match="degree must be 2"):
        tc.train(recipe, tmp_path / "fit", small | {"model.degree": 1})
    tc.train(recipe, tmp_path / "fit", small | {"training.epochs": 1})
    assert read_surface(tmp_path / "fit").description.has_local_field


@pytest.mark.parametrize(
    ("keys", "edge", "value", "cause"),
    [
        ({"polarizability_key": "epsilon"}, 7.0, np.eye(3), "needs polarizability_unit"),
        (EPSILON | ALPHA, 7.0, np.eye(3), "leave out polarizability_key"),
        (EPSILON, None, 2 * np.eye(3), "periodic along all three"),
        (EPSILON, 7.0, 0.8 * np.eye(3), "no relative permittivity"),
        (EPSILON, 7.0, np.tri(3) + np.eye(3), "symmetric"),
        (EPSILON, 7.0, np.ones(6), "must hold 9 numbers"),
    ],
)
def test_mistakes_in_the_labels_are_named(tmp_path, keys, edge, value, cause):
    atoms, _ = labelled(2, edge)
    atoms.info["epsilon"] = value.ravel()
    with pytest.raises(tc.InputError, match=cause):
        tc.evaluate("water-dipole", written(tmp_path / "a.xyz", [atoms]), **keys)


def test_a_wrong_unit_is_noticed(tmp_path):
    path = written(tmp_path / "a.xyz", [labelled()[0]])
    right, wrong = (
        Data(path=path, **ALPHA | {"polarizability_unit": x}) for x in ("angstrom^3", "bohr^3")
    )
    assert not list(unit_warnings(read_frames(right), right))
    assert "would fit angstrom^3" in next(unit_warnings(read_frames(wrong), wrong))
