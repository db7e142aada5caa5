"""Stores the torch models that a run was given, and says how other models differ from them."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import h5py
import torch
from torch import Tensor

from torchcav.config.schema import check_format, differences, flat
from torchcav.external.bound import BoundModel
from torchcav.external.record import FORMAT, weights_of
from torchcav.external.validation import Sample
from torchcav.storage import hdf5

_UNITS = {"potential": ("hartree", "hartree/bohr"), "dipole": ("e*bohr", "e")}  # value, gradient
_MOST_NAMED = 4  # differences of one kind in a message
# How far results may differ by the rounding of another machine, as `Sample.agrees` takes it.
_TOLERANCE = {torch.float32: 2e-4, torch.float64: 2e-5}


def put_models(file: h5py.File, models: Mapping[str, BoundModel]) -> None:
    """Writes the description, the weights and the sample of each model."""
    for role, model in models.items():
        group, sample = file.create_group(f"models/{role}"), model.record.sample
        group["description"] = json.dumps(model.record.description)
        hdf5.put(group, "sample/positions", sample.positions, "positions")
        for name, units in zip(("value", "gradient"), _UNITS[role], strict=True):
            data = getattr(sample, name).numpy()
            group.create_dataset(f"sample/{name}", data=data).attrs["units"] = units
        for name, array in weights_of(model.model.module).items():
            hdf5.put(group, f"weights/{name}", array, "number")


def model_bytes(models: Mapping[str, BoundModel]) -> int:
    """Returns about how much disk space `put_models` needs."""
    return sum(x.nbytes for m in models.values() for x in weights_of(m.model.module).values())


def stored_models(file: h5py.File) -> dict[str, dict[str, Any]]:
    """Reads the description of each model of a run, by role."""
    found = {role: json.loads(x["description"][()]) for role, x in file.get("models", {}).items()}
    for role, description in found.items():
        check_format(description["format"], FORMAT, f"the record of the run's {role}")
    return found


def stored_weights(file: h5py.File, role: str) -> dict[str, Tensor]:
    """Reads the `state_dict` of one model of a run."""
    weights: dict[str, Tensor] = {}

    def read(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            weights[name] = torch.as_tensor(item[...], device="cpu")

    if group := file[f"models/{role}"].get("weights"):
        group.visititems(read)
    return weights


def changed_models(file: h5py.File, models: Mapping[str, BoundModel]) -> Iterator[str]:
    """Yields a phrase for each way in which these models differ from those of a run."""
    stored = stored_models(file)
    for role in {**stored, **models}:
        if role not in models:
            yield (
                f"it used the torch model {stored[role]['class']}, so resume it from Python, and "
                f"pass that model as {role}="
            )
        elif role not in stored:
            yield f"it used no torch model as its {role}"
        elif changed := _changes(role, stored[role], models[role].record.description):
            yield from changed
        elif not _same_results(file[f"models/{role}/sample"], models[role]):
            yield (
                f"the {role} has the same class, weights and settings, but gives other results for "
                "a stored box, so its code or its data have changed"
            )


def _changes(role: str, old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    if old["class"] != new["class"]:  # All else then differs too.
        return [f"{role}.class was {old['class']} and is now {new['class']}"]
    varying, tables = {*old["varying"], *new["varying"]}, ("weights", "settings", "varying")
    options = [{f"{role}.{k}": v for k, v in x.items() if k not in tables} for x in (old, new)]
    settings = [
        flat({k: v for k, v in x["settings"].items() if k not in varying}, f"{role}.settings.")
        for x in (old, new)
    ]
    before, now = old["weights"], new["weights"]
    weights = [k for k in before | now if k not in varying and before.get(k) != now.get(k)]
    changed = differences(*options) + _first(differences(*settings), "settings differ")
    if weights:
        changed.append(f"the {role} has other weights in {', '.join(_first(weights, 'tensors'))}")
    return changed


def _first(items: list[str], what: str) -> list[str]:
    more = len(items) - _MOST_NAMED
    return [*items[:_MOST_NAMED], f"and {more} more {what}"] if more > 0 else items


def _same_results(group: h5py.Group, model: BoundModel) -> bool:
    names = "positions", "value", "gradient"
    positions, value, gradient = (torch.from_numpy(group[name][...]) for name in names)
    now = model.sample(positions)
    return Sample(positions, value, gradient, now.dtype).agrees(now, _TOLERANCE[now.dtype])
