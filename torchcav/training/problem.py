"""From a recipe to what a fit needs: split data, the network's shape, and the labels' scales."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.models import force_field_text
from torchcav.config.schema import flat
from torchcav.errors import InputError
from torchcav.learned.bonding import odd_molecules
from torchcav.learned.description import Architecture, Description
from torchcav.learned.domain import measure, merged
from torchcav.learned.network import Network
from torchcav.training.baseline import less_force_field
from torchcav.training.batch import ATOMS_IN_BATCH
from torchcav.training.fixed_charges import best_charges, least_squares, without_jumps
from torchcav.training.frames import (
    Frame,
    compositions,
    elements_of,
    errors_at,
    joined_labels,
    read_frames,
)
from torchcav.training.plausibility import rms, unit_doubts
from torchcav.training.recipe import KINDS, OUTPUT_OF, SPLITS, Data, Recipe

_STEPS, _LARGEST_BATCH = 4000, 32  # unless the recipe says otherwise


@dataclass(frozen=True, eq=False)
class Problem:
    """A recipe with every default filled in, and its data.

    Attributes:
        frames: by split.
        targets: the same, with a force field that is corrected taken off their labels.
        scales: by label, the RMS error of fixed charges, or of the atoms' own energies.
    """

    recipe: Recipe
    frames: dict[str, list[Frame]]
    targets: dict[str, list[Frame]]
    description: Description
    charges: torch.Tensor
    scales: dict[str, float]

    @classmethod
    def of(cls, recipe: Recipe, warn: Callable[[str], None]) -> "Problem":
        frames = _split(recipe, [labelled(data, warn)[0] for data in recipe.data])
        shape, targets, partner = _architecture(recipe, frames), frames, None
        if recipe.model.force_field:
            if "energy" not in shape.outputs:
                raise InputError("model.force_field needs labels for energies or forces")
            with errors_at("model.force_field"):
                partner = force_field_text(recipe.model.force_field)
            ForceFieldFile.parse(partner, recipe.model.force_field)
            if shape.size == "environment":
                targets = {name: less_force_field(part, partner) for name, part in frames.items()}
        charges, energies, scales = _baselines(targets["train"], shape.elements)
        domain = merged(measure(f.structure, f.positions[None], shape) for f in frames["train"])
        if (longest := max((x[1] for x in domain.bonds.values()), default=0)) > shape.cutoff:
            length = recipe.model.cutoff.in_same_unit(longest, 3)
            raise InputError(f"model.cutoff is shorter than a bond of {length}")
        description = Description(
            architecture=shape, domain=domain, atom_energies=energies, force_field=partner
        )
        recipe = _filled(recipe, shape, frames["train"])
        return cls(recipe, frames, targets, description, charges, scales)

    def network(self) -> Network:
        """With random weights, on top of the fixed charges."""
        network = Network(self.description.architecture)
        network.randomize(self.recipe.seed)
        atoms, scale = math.sqrt(_mean_atoms(self.frames["train"])), self.scales.get
        network.charges.copy_(self.charges)
        network.scales[0] = 2 * scale("dipole", 0) / atoms or scale("born", 1)
        network.scales[1] = max(10 * scale("energy", 0) / atoms, 3 * scale("forces", 0)) or 1
        return network

    def steps_in_epoch(self) -> int:
        return math.ceil(len(self.frames["train"]) / (self.recipe.training.batch or 1))

    def loss_weights(self) -> dict[str, float]:
        """By label, on its mean squared error."""
        chosen = self.recipe.training.weights
        weights = {name: getattr(chosen, name) / size**2 for name, size in self.scales.items()}
        if "energy" in weights and "forces" in weights:  # else one number would drown 3N
            weights["energy"] /= _mean_atoms(self.frames["train"])
        return weights

    def identity(self) -> dict[str, Any]:
        """What must stay the same for a fit to go on. Data count by content, and not by path."""
        free = "description", "data", "training.accelerator", "training.devices", "training.nodes"
        keys = flat(self.recipe.model_dump(exclude_none=True))
        digest = hashlib.sha256((self.description.force_field or "").encode())
        for name, frames in self.frames.items():
            for frame in frames:
                digest.update(f"{name}{frame.structure.symbols}{list(frame.labels)}".encode())
                for tensor in (frame.positions, frame.structure.cell, *frame.labels.values()):
                    digest.update(tensor.float().numpy().tobytes())
        kept = {k: v for k, v in keys.items() if k not in (*free, "model.force_field")}
        return kept | {"the digest of the data": digest.hexdigest()[:16]}


def labelled(data: Data, warn: Callable[[str], None]) -> tuple[list[Frame], int]:
    """The frames of one file, and how many of their dipoles had jumped."""
    frames, jumps = without_jumps(read_frames(data))
    if jumps:
        warn(
            f"{data.path}: {jumps} of {len(frames)} dipoles lie on another branch than that of "
            "whole molecules. They were moved by multiples of the polarization quantum."
        )
    odd = [(f, n) for f in frames for n in odd_molecules(f.structure)]
    if odd and "dipole" in map(OUTPUT_OF.get, data.labels()):
        frame, molecule = odd[0]
        warn(
            f"{frame.place}: {frame.structure.formulas()[molecule]} is an ion or a radical, as are "
            f"{len(odd) - 1} more molecules. A learned dipole takes every molecule to be neutral."
        )
    for doubt in unit_doubts(frames, data):
        warn(doubt)
    return frames, jumps


def _split(recipe: Recipe, files: list[list[Frame]]) -> dict[str, list[Frame]]:
    """Each file is split on its own. Its test frames depend on the seed and their share alone."""
    parts: dict[str, list[Frame]] = {name: [] for name in SPLITS}
    own = {data.use for data in recipe.data}
    for data, frames in zip(recipe.data, files, strict=True):
        if data.use != "split":
            parts[data.use] += frames
            continue
        order = [frames[n] for n in np.random.default_rng(recipe.seed).permutation(len(frames))]
        for name, spared in (("test", 2), ("validation", 1)):
            share = 0 if name in own else getattr(recipe.split, name)
            count = min(math.ceil(share * len(frames) - 1e-9), max(len(order) - spared, 0))
            parts[name], order = parts[name] + order[:count], order[count:]
        parts["train"] += order
    for name in ("train", "validation"):
        if not parts[name]:
            raise InputError(
                f"no frame is left for the {name} split, of {sum(map(len, files))} in all. "
                "Give more data, or change [split] or a file's use."
            )
    return parts


def _architecture(recipe: Recipe, frames: dict[str, list[Frame]]) -> Architecture:
    train, everything = frames["train"], [frame for part in frames.values() for frame in part]
    elements, outputs = elements_of(train), {OUTPUT_OF[x] for f in train for x in f.labels}
    crowded = [f for f in everything if len(f.structure.members) > 1 or f.structure.periodic.any()]
    size = recipe.model.size or ("environment" if set(crowded) & set(train) else "molecular")
    for frame in everything:
        unseen = {*frame.structure.symbols} - {*elements}
        if unseen := unseen | ({OUTPUT_OF[label] for label in frame.labels} - outputs):
            raise InputError(f"{frame.place}: no training frame has any {min(unseen)}")
    for frame in crowded if size == "molecular" else ():
        if len(frame.structure.members) > 1 and frame.labels.keys() & {"energy", "forces"}:
            raise InputError(
                f"{frame.place}: there are several molecules, whose interaction a molecular "
                'model cannot learn. Set model.size = "environment".'
            )
    numbers = recipe.model.model_dump(exclude={"size", "cutoff", "force_field"})
    cutoff = float(recipe.model.cutoff)
    return Architecture(
        size=size, elements=elements, outputs=sorted(outputs), cutoff=cutoff, **numbers
    )


def _baselines(
    frames: list[Frame], elements: list[str]
) -> tuple[torch.Tensor, list[float], dict[str, float]]:
    """The fixed charges, the atoms' energies, and the RMS of what they leave of each label."""
    charges, energies = torch.zeros(2, len(elements), dtype=torch.float64)
    scales = {}
    for label in reversed(KINDS):  # so the charges of the dipoles win over those of Born charges
        if own := [frame for frame in frames if label in frame.labels]:
            left = joined_labels(own, label)
            size = rms(left)
            if label == "energy":
                energies = least_squares(counts := compositions(own, elements), left)
                left, size = left - counts @ energies, 1e-3
            elif label != "forces":
                charges, fitted = best_charges(own, label, elements)
                left = left - fitted
            # With few frames, the baseline can fit exactly.
            scales[label] = max(rms(left), 1e-2 * size, 1e-8)
    return charges, energies.tolist(), scales


def _mean_atoms(frames: list[Frame]) -> float:
    return sum(len(frame.positions) for frame in frames) / len(frames)


def _filled(recipe: Recipe, shape: Architecture, frames: list[Frame]) -> Recipe:
    training, atoms = recipe.training, _mean_atoms(frames)
    usual = min(int(ATOMS_IN_BATCH / atoms), _LARGEST_BATCH, len(frames) // 8)
    batch = training.batch or max(usual, 1)
    epochs = training.epochs or max(10, round(_STEPS / math.ceil(len(frames) / batch)))
    counts = {"batch": batch, "epochs": epochs, "patience": training.patience or (epochs + 2) // 3}
    model = recipe.model.model_copy(update={"size": shape.size})
    return recipe.model_copy(
        update={"model": model, "training": training.model_copy(update=counts)}
    )
