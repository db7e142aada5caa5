"""Prepares a training: splits the data, chooses the architecture and scales the labels."""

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
from torchcav.errors import InputError, errors_at
from torchcav.learned.description import Architecture, Description
from torchcav.learned.domain import measure, merged
from torchcav.learned.network import Network
from torchcav.training.baseline import less_force_field
from torchcav.training.batch import ATOMS_IN_BATCH
from torchcav.training.fixed_charges import linear_fit
from torchcav.training.frames import Frame, elements_of, joined_labels
from torchcav.training.plausibility import checked_frames, rms
from torchcav.training.recipe import KINDS, OUTPUT_OF, SPLITS, Recipe

_STEPS, _LARGEST_BATCH = 4000, 32  # these set the defaults of `epochs` and `batch`
_DEVICE_KEYS = "training.accelerator", "training.devices", "training.nodes"
_MAY_CHANGE = "description", "data", "model.force_field", *_DEVICE_KEYS  # when a training resumes


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines a training: its recipe, its data and the network to fit.

    Attributes:
        recipe: the recipe, with every default filled in.
        frames: the frames of each split.
        targets: the same frames with the labels that the network must learn. If it corrects a force
            field, that force field has been subtracted.
        description: what is stored beside the weights.
        fits: the fixed charges and polarizabilities that fit the training frames best, each
            `[element]`, under the name of their output.
        scales: for each label, the RMS error that its linear baseline leaves, in atomic units.
    """

    recipe: Recipe
    frames: dict[str, list[Frame]]
    targets: dict[str, list[Frame]]
    description: Description
    fits: dict[str, torch.Tensor]
    scales: dict[str, float]

    @classmethod
    def of(cls, recipe: Recipe, warn: Callable[[str], None]) -> "Problem":
        """Reads and splits the data of a recipe. `warn` receives warnings about the labels."""
        frames = _split(recipe, [checked_frames(data, warn)[0] for data in recipe.data])
        shape, targets, force_field = _architecture(recipe, frames), frames, None
        if recipe.model.force_field:
            if "energy" not in shape.outputs:
                raise InputError("model.force_field needs labels for energies or forces")
            with errors_at("model.force_field"):
                force_field = force_field_text(recipe.model.force_field)
            ForceFieldFile.parse(force_field, recipe.model.force_field)
            if shape.size == "environment":
                targets = {name: less_force_field(frames[name], force_field) for name in SPLITS}
        fits, scales = _baselines(targets["train"], shape.elements)
        energies = fits["energy"].tolist()
        domain = merged(measure(f.structure, f.positions[None], shape) for f in frames["train"])
        if (longest := max((x[1] for x in domain.bonds.values()), default=0)) > shape.cutoff:
            length = recipe.model.cutoff.in_same_unit(longest, 3)
            raise InputError(f"model.cutoff is shorter than a bond of {length}")
        electric = {"isotropic"} if "polarizability" in shape.outputs else {"dipole", "born"}
        polarized = (f.structure for f in frames["train"] if electric & f.labels.keys())
        description = Description(
            architecture=shape,
            domain=domain,
            atom_energies=energies,
            force_field=force_field,
            has_local_field=any(len(structure.members) > 1 for structure in polarized),
        )
        recipe = _with_defaults(recipe, shape, frames["train"])
        return cls(recipe, frames, targets, description, fits, scales)

    def network(self) -> Network:
        """Builds the untrained network: the best fixed charges, and random weights."""
        network = Network(self.description.architecture)
        network.randomize(self.recipe.seed)
        atoms, scale = math.sqrt(_mean_atoms(self.frames["train"])), self.scales.get
        network.charges.copy_(self.fits["dipole"])
        network.scales[0] = 2 * scale("dipole", 0) / atoms or scale("born", 1)
        network.scales[1] = max(10 * scale("energy", 0) / atoms, 3 * scale("forces", 0)) or 1
        if "polarizability" in network.shape.outputs:
            network.polarizabilities.copy_(self.fits["polarizability"])
            for number, part in enumerate(("isotropic", "anisotropic")):
                network.polarizability_scales[number] = 2 * self.scales[part] / atoms
        return network

    def steps_in_epoch(self) -> int:
        """Returns the number of batches in one pass through the training frames."""
        return math.ceil(len(self.frames["train"]) / (self.recipe.training.batch or 1))

    def loss_weights(self) -> dict[str, float]:
        """Returns the factor on each label's mean squared error in the loss."""
        chosen = self.recipe.training.weights
        weights = {name: getattr(chosen, name) / size**2 for name, size in self.scales.items()}
        if "energy" in weights and "forces" in weights:  # or one energy would outweigh 3N forces
            weights["energy"] /= _mean_atoms(self.frames["train"])
        return weights

    def validation_weights(self) -> dict[str, float]:
        """Returns the factors for the validation loss. A label not trained on has the factor 1.

        The exception is the energy: forces alone leave its zero arbitrary, so its error would
        hide that of all other labels. It then counts only if it is the only validation label.
        """
        labels = {label for frame in self.frames["validation"] for label in frame.labels}
        untrained = {x: 0.0 if x == "energy" and len(labels) > 1 else 1.0 for x in labels}
        return untrained | self.loss_weights()

    def identity(self) -> dict[str, Any]:
        """Returns the settings that must be unchanged for a training to resume.

        The data are represented by a hash of their content, so their files may move.
        """
        keys = flat(self.recipe.model_dump(exclude_none=True))
        digest = hashlib.sha256((self.description.force_field or "").encode())
        for name, frames in self.frames.items():
            for frame in frames:
                digest.update(f"{name}{frame.structure.symbols}{list(frame.labels)}".encode())
                for tensor in (frame.positions, frame.structure.cell, *frame.labels.values()):
                    digest.update(tensor.float().numpy().tobytes())
        kept = {k: v for k, v in keys.items() if k not in _MAY_CHANGE}
        return kept | {"the digest of the data": digest.hexdigest()[:16]}


def _split(recipe: Recipe, files: list[list[Frame]]) -> dict[str, list[Frame]]:
    """Assigns the frames of each file to training, validation and test.

    Each file is split separately. Its test frames depend only on the seed and the test fraction.
    """
    parts: dict[str, list[Frame]] = {name: [] for name in SPLITS}
    own = {data.use for data in recipe.data}
    for data, frames in zip(recipe.data, files, strict=True):
        if data.use != "split":
            parts[data.use] += frames
            continue
        order = [frames[n] for n in np.random.default_rng(recipe.seed).permutation(len(frames))]
        for name, reserved in (("test", 2), ("validation", 1)):
            share = 0 if name in own else getattr(recipe.split, name)
            count = min(math.ceil(share * len(frames) - 1e-9), max(len(order) - reserved, 0))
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
    """Completes the recipe's `[model]` from the data, and refuses frames that it cannot learn."""
    train, everything = frames["train"], [frame for part in frames.values() for frame in part]
    elements, outputs = elements_of(train), {OUTPUT_OF[x] for f in train for x in f.labels}
    isolated = all(len(f.structure.members) == 1 and not f.structure.periodic.any() for f in train)
    size = recipe.model.size or ("molecular" if isolated else "environment")
    for frame in everything:
        unseen = {*frame.structure.symbols} - {*elements}
        if unseen := unseen | ({OUTPUT_OF[label] for label in frame.labels} - outputs):
            raise InputError(f"{frame.place}: no training frame has any {min(unseen)}")
    for frame in everything if size == "molecular" else ():
        if len(frame.structure.members) > 1 and frame.labels.keys() & {"energy", "forces"}:
            raise InputError(
                f"{frame.place}: there are several molecules, whose interaction a molecular "
                'model cannot learn. Set model.size = "environment".'
            )
    if "polarizability" in outputs and recipe.model.degree < 2:
        raise InputError("a polarizability is a tensor, so model.degree must be 2 or more")
    numbers = recipe.model.model_dump(exclude={"size", "cutoff", "force_field"})
    cutoff = float(recipe.model.cutoff)
    return Architecture(
        size=size, elements=elements, outputs=sorted(outputs), cutoff=cutoff, **numbers
    )


def _baselines(frames: list[Frame], elements: list[str]) -> tuple[dict, dict[str, float]]:
    """Fits the linear baselines from which the network starts.

    Returns:
        For "dipole" the charges, for "energy" the reference energies and for "polarizability" the
        isotropic ones, each `[element]`; and for each label, the RMS error that these leave.
    """
    fits = dict.fromkeys(("dipole", "energy"), torch.zeros(len(elements), dtype=torch.float64))
    scales = {}
    for label in reversed(KINDS):  # so that charges from dipoles replace those from Born charges
        if own := [frame for frame in frames if label in frame.labels]:
            residual = joined_labels(own, label)
            size = 1e-3 if label == "energy" else rms(residual)
            if label not in ("forces", "anisotropic"):
                fits[OUTPUT_OF[label]], fitted = linear_fit(own, label, elements)
                residual = residual - fitted
            # The scale has a lower limit, because a baseline can fit a few frames exactly.
            scales[label] = max(rms(residual), 1e-2 * size, 1e-8)
    return fits, scales


def _mean_atoms(frames: list[Frame]) -> float:
    return sum(len(frame.positions) for frame in frames) / len(frames)


def _with_defaults(recipe: Recipe, shape: Architecture, frames: list[Frame]) -> Recipe:
    """Fills in the size of the model, and the batch, epochs and patience that suit the data."""
    training, atoms = recipe.training, _mean_atoms(frames)
    usual = min(int(ATOMS_IN_BATCH / atoms), _LARGEST_BATCH, len(frames) // 8)
    batch = training.batch or max(usual, 1)
    epochs = training.epochs or max(10, round(_STEPS / math.ceil(len(frames) / batch)))
    counts = {"batch": batch, "epochs": epochs, "patience": training.patience or (epochs + 2) // 3}
    model = recipe.model.model_copy(update={"size": shape.size})
    training = training.model_copy(update=counts)
    return recipe.model_copy(update={"model": model, "training": training})
