"""Training, on small synthetic data."""

import csv
import json
import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import tomli_w
import torch
from ase import Atoms

import torchcav as tc
from tests.support.helpers import DOUBLE, ROOT, energy_and_forces, load, stop_after, warm
from tests.support.manual import manual_page
from tests.support.surfaces import (
    BORN,
    DIPOLE,
    ENERGY,
    FORCES,
    TINY,
    anywhere,
    liquid,
    waters,
    written,
)
from torchcav.config.surface_file import read_surface
from torchcav.training.problem import Problem
from torchcav.training.recipe import Data, Model, Recipe, Split, Training, Weights, read_recipe

QUICK = TINY | {"training.epochs": 4, "training.batch": 5, "training.precision": "double"}


@pytest.fixture(scope="module")
def monomers(tmp_path_factory):
    return written(tmp_path_factory.mktemp("data") / "monomers.xyz", waters(60))


@pytest.fixture(scope="module")
def mixed(monomers, tmp_path_factory):
    """Files with different labels, of which one has fewer frames than there are processes."""
    folder = tmp_path_factory.mktemp("mixed")
    boxes = written(folder / "boxes.xyz", waters(7, 3, edge=7.0, seed=1))
    one = written(folder / "one.xyz", waters(1, 2, seed=2))
    data = ({"path": monomers} | DIPOLE | ENERGY, {"path": boxes} | FORCES, {"path": one} | BORN)
    return {"data": list(data)}


def weights(folder):
    return read_surface(folder).weights


def log(folder):
    with (folder / "metrics.csv").open() as file:
        return [{k: float(v) for k, v in row.items()} for row in csv.DictReader(file)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trained", "implied"), [(DIPOLE, BORN), (BORN, DIPOLE), (ENERGY, FORCES)], ids=str
)
def test_a_label_teaches_its_derivative_or_integral(trained, implied, monomers, tmp_path):
    changes = TINY | {"training.epochs": 80, "training.patience": 80, "training.penalty": 1e-7}
    errors = tc.train({"data": [{"path": monomers} | trained]}, tmp_path, changes)
    assert [found["frames"] for found in errors.values()] == [48, 6, 6]
    found = tc.evaluate(tmp_path, monomers, **trained | implied)
    assert found["frames_seen_in_training"] == 54
    for label in (next(iter(keys)).removesuffix("_key") for keys in (trained, implied)):
        assert found[f"{label}_relative_rmse"] < 0.1
        assert found[f"{label}_rmse"] < found.get(f"{label}_fixed_charge_rmse", np.inf) / 4


@pytest.mark.slow
@anywhere
def test_from_a_file_to_a_spectrum_in_two_commands(monomers, command, tmp_path):
    line = f"train {monomers} --dipole-key mu --dipole-unit 'e*bohr' -o fit --set training.epochs=9"
    code, out, progress = command(line)
    assert code == 0 and "fixed charges" in out and "epoch 9 of 9" in progress
    names = "card.md", "metrics.csv", "model.safetensors", "parity.png", "resolved.toml"
    assert all((tmp_path / "fit" / name).stat().st_size for name in names)
    assert "H-O-H angle" in (tmp_path / "fit" / "card.md").read_text("utf-8")
    assert "already holds a training" in command(line)[2]
    assert command("train fit/resolved.toml -o again --json")[0] == 0
    assert read_surface(tmp_path / "again").content == read_surface(tmp_path / "fit").content

    sizes = "molecules.count=8", "molecules.cell='12 bohr'", "dynamics.trajectories=1"
    times = "dynamics.equilibrate='10 fs'", "dynamics.duration='100 fs'"
    hint = progress.splitlines()[-1].removeprefix("Next: torchcav ").replace("CONFIG", "water")
    code, out, _ = command(hint + "".join(f" --set {each}" for each in (*sizes, *times)))
    assert code == 0 and "frequency (cm^-1)" in out
    assert tc.open("RUN").config["molecules"]["dipole"] == str(tmp_path / "fit")


@pytest.mark.slow
def test_any_mix_of_labels_trains_one_model_and_resumes_bit_for_bit(mixed, tmp_path):
    before = torch.random.get_rng_state(), signal.getsignal(signal.SIGINT)
    errors = tc.train(mixed, tmp_path / "whole", QUICK)
    assert {f"{x}_rmse" for x in ("dipole", "born", "energy", "forces")} < set(errors["train"])
    with pytest.raises(tc.InputError, match="has learned both"):
        tc.load_surface(tmp_path / "whole", liquid("H2O"))
    stop = stop_after(1)
    with pytest.raises(KeyboardInterrupt):
        tc.train(mixed, tmp_path / "cut", QUICK, resume=True, progress=lambda row, _: stop(row))
    assert len(log(tmp_path / "cut")) == 2
    assert torch.equal(before[0], torch.random.get_rng_state())
    assert before[1] == signal.getsignal(signal.SIGINT)

    with pytest.raises(tc.InputError, match=r"training\.rate was 0\.01 and is now 0\.02"):
        tc.train(mixed, tmp_path / "cut", QUICK | {"training.rate": 0.02}, resume=True)
    with pytest.raises(tc.InputError, match="the digest of the data"):
        tc.train({"data": mixed["data"][:2]}, tmp_path / "cut", QUICK, resume=True)
    for _ in range(2):  # the second finds nothing left to do
        assert tc.train(mixed, tmp_path / "cut", QUICK, resume=True) == errors
    for name in ("model.safetensors", "metrics.csv"):
        assert (tmp_path / "cut" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    tc.train(mixed, tmp_path / "cut", QUICK | {"seed": 2}, overwrite=True)
    assert log(tmp_path / "cut") != log(tmp_path / "whole")


@pytest.mark.slow
def test_two_processes_take_the_steps_of_one(mixed, tmp_path):
    changes = QUICK | {"training.epochs": 2, "training.batch": 2}  # one batch has a single frame
    tc.train(mixed, tmp_path / "one", changes)
    recipe = read_recipe(mixed, changes | {"training.devices": 2}).model_dump(exclude_none=True)
    (tmp_path / "recipe.toml").write_text(tomli_w.dumps(recipe))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "OMP_NUM_THREADS": "1"}
    loopback["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    line = [sys.executable, "-m", "torchcav", "train", "recipe.toml", "-o", "two", "--json"]
    done = subprocess.run(
        line, cwd=tmp_path, env=os.environ | loopback, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["train"]["frames"] == 54
    torch.testing.assert_close(*(weights(tmp_path / n) for n in ("one", "two")), rtol=0, atol=1e-5)
    for one, two in zip(log(tmp_path / "one"), log(tmp_path / "two"), strict=True):
        assert one == pytest.approx(two, rel=1e-4)


def test_energies_that_were_not_trained_on_do_not_choose_the_best_epoch(monomers, tmp_path):
    """Forces leave the zero of the energy arbitrary, so its error says nothing about the fit."""
    held_out = written(tmp_path / "held_out.xyz", waters(4, seed=1))
    losses = []
    for name, labels in (("forces", FORCES), ("both", FORCES | ENERGY)):
        data = [{"path": monomers} | FORCES, {"path": held_out, "use": "validation"} | labels]
        tc.train({"data": data}, tmp_path / name, QUICK | {"training.epochs": 2})
        losses.append([row["validation_loss"] for row in log(tmp_path / name)])
    assert losses[0] == losses[1]


def test_early_stopping_keeps_the_best_epoch(tmp_path):
    frames = waters(20)
    for atoms, noise in zip(frames, np.random.default_rng(0).normal(0, 0.05, (20, 3)), strict=True):
        atoms.info["mu"] = atoms.info["mu"] + noise
    recipe = {"data": [{"path": written(tmp_path / "noisy.xyz", frames)} | DIPOLE]}
    errors = tc.train(recipe, tmp_path, QUICK | {"training.epochs": 500, "training.patience": 5})
    rows = log(tmp_path)
    assert len(rows) < 500 and min(rows, key=lambda row: row["validation_loss"]) == rows[-6]
    best = rows[-6]["validation_dipole_rmse"]
    assert errors["validation"]["dipole_rmse"] == pytest.approx(best, rel=1e-5)


@pytest.mark.slow
def test_the_test_frames_have_no_part_in_the_model(monomers, tmp_path):
    recipe = {"data": [{"path": monomers} | DIPOLE]}
    first, again = (Problem.of(read_recipe(recipe), pytest.fail).frames for _ in range(2))
    other = Problem.of(read_recipe(recipe, {"seed": 2}), pytest.fail).frames
    places = [{k: [f.place for f in v] for k, v in x.items()} for x in (first, again, other)]
    assert places[0] == places[1] != places[2]
    assert len({place for part in places[0].values() for place in part}) == 60

    frames = waters(60)
    for place in places[0]["test"]:
        atoms = frames[int(place.rpartition(" ")[2]) // 5]
        atoms.info["mu"], atoms.positions = 0.9 * atoms.info["mu"], 1.1 * atoms.positions
    changed = {"data": [{"path": written(tmp_path / "changed.xyz", frames)} | DIPOLE]}
    errors = [tc.train(r, tmp_path / str(n), QUICK) for n, r in enumerate((recipe, changed))]
    assert errors[0]["test"] != errors[1]["test"]
    assert read_surface(tmp_path / "0").content == read_surface(tmp_path / "1").content


@pytest.mark.slow
@anywhere
def test_a_correction_learns_what_its_force_field_lacks(tmp_path):
    """The truth is the water model with stiffer bonds. The atoms come in another order."""
    text = (ROOT / "models" / "water.toml").read_text("utf-8")
    (tmp_path / "stiff.toml").write_text(text.replace("0.2708585", "0.33"))
    box = DOUBLE | {"molecules.count": 8, "molecules.cell": "12 bohr", "cavity": None}
    truth = load(box, {"molecules.model": tmp_path / "stiff.toml"}, preset="water")
    positions, order = warm(truth, 14, 200).positions[:, 0, 0], torch.arange(24).flip(0).roll(4)
    frames = []
    for place, energy, forces in zip(
        positions, *energy_and_forces(truth.force_field, positions), strict=True
    ):
        atoms = Atoms(
            "OHH" * 8, place.numpy() / tc.units.ANGSTROM, cell=[12 / tc.units.ANGSTROM] * 3, pbc=1
        )
        atoms.info["e"], atoms.arrays["f"] = energy.item(), forces.numpy()
        frames.append(atoms[order.tolist()])
    recipe = {"data": [{"path": written(tmp_path / "d.xyz", frames[:12])} | ENERGY | FORCES]}
    changes = TINY | {"model.force_field": "water", "model.cutoff": "3 angstrom"}
    errors = tc.train(recipe, tmp_path / "fit", changes | {"training.epochs": 40})
    exact = energy_and_forces(truth.force_field, positions[12:])[1]
    before, after = (
        energy_and_forces(load(box, each, preset="water").force_field, positions[12:])[1] - exact
        for each in ({}, {"molecules.model": tmp_path / "fit"})
    )
    assert after.std() < before.std() / 4
    assert errors["test"]["forces_rmse"] == pytest.approx(after.std().item(), rel=0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"training.epoch": 3}, "Did you mean 'epochs'"),
        ({"format": 2}, "Upgrade torchcav"),
        ({"model.cutoff": 5}, "model.cutoff: expected a length"),
        ({"model.cutoff": "5 nm"}, "model.cutoff"),
        ({"model.cutoff": "0.5 angstrom"}, "shorter than a bond"),
        ({"model.size": "molecular"}, "boxes.xyz, line .* several molecules"),
        ({"model.force_field": "water"}, "monomers.xyz, line .* periodic with right angles"),
        ({"model.force_field": "watter"}, "model.force_field: .* Did you mean 'water'"),
        ({"split.validation": 0}, "no frame is left for the validation split"),
        ({"split.validation": 0.5, "split.test": 0.5}, "nothing to train on"),
        ({"training.accelerator": "abacus"}, "training.accelerator"),
    ],
)
def test_a_mistake_in_a_recipe_is_named_and_leaves_no_folder(changes, message, mixed, tmp_path):
    with pytest.raises(tc.InputError, match=message):
        tc.train(mixed, tmp_path / "fit", QUICK | changes)
    assert not (tmp_path / "fit").exists()


def test_a_loss_that_is_not_finite_stops_the_training(monomers, tmp_path):
    changes = TINY | {"training.weights.dipole": 1e60}
    with pytest.raises(tc.BlowUpError, match="not finite in epoch 1"):
        tc.train({"data": [{"path": monomers} | DIPOLE]}, tmp_path, changes)
    assert not (tmp_path / "model.safetensors").exists()


def test_command_line_mistakes_exit_with_2(monomers, command):
    for line, message in (
        (f"train {monomers} -o fit", "The keys found are: "),
        ("train r.toml --dipole-key mu -o fit", "a recipe names its own data"),
        (
            f"evaluate co2-dipole {monomers} --dipole-key mu --dipole-unit au",
            "never saw the element H",
        ),
        (f"evaluate water-dipole {monomers} --energy-key e --energy-unit Ha", "not the energy"),
    ):
        code, out, errors = command(line)
        assert (code, out) == (2, "") and message in errors


def test_the_recipes_are_valid_and_made_the_shipped_surfaces():
    for path in sorted((ROOT / "train").glob("*/*.toml")):
        recipe, name = read_recipe(path), f"{path.parent.name}-{path.stem}"
        if name != "water-born":
            assert recipe.description.strip() in (ROOT / "models" / f"{name}.md").read_text("utf-8")
        if path.parent.name == "co2":
            described = Problem.of(recipe, pytest.fail).description
            assert described.architecture == read_surface(name).description.architecture


def test_the_manual_names_every_key():
    page = manual_page("training.md")
    for section in (Recipe, Data, Model, Split, Training, Weights):
        for key in section.model_fields:
            assert any(f"`{form}`" in page for form in (key, f"[{key}]", f"[[{key}]]")), key
