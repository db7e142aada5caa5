"""Compares a trained surface with labels."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchcav.errors import InputError, warn_of_accuracy
from torchcav.learned.domain import excursions, measure, merged
from torchcav.learned.surface import Trained
from torchcav.training.baseline import less_force_field
from torchcav.training.batch import predictions
from torchcav.training.fixed_charges import best_charges, least_squares
from torchcav.training.frames import Frame, compositions, elements_of, errors_at, joined_labels
from torchcav.training.plausibility import rms, scale_doubt
from torchcav.training.problem import labelled
from torchcav.training.recipe import KINDS, OUTPUT_OF, Data
from torchcav.units import unit_size

ATOMIC_UNITS = {label: kind.atomic_units[0] for label, kind in KINDS.items()}
_WORSE = 1.02  # how much better the transposed Born charges must fit


class Comparison(NamedTuple):
    """One label in all frames that have it, in atomic units.

    Attributes:
        given, predicted: energies are less the atoms' own, as fitted to these labels.
        fixed: what the fixed charges give that fit these labels best, for dipoles and Born charges.
    """

    given: Tensor
    predicted: Tensor
    fixed: Tensor | None


def compare(trained: Trained, frames: Sequence[Frame]) -> dict[str, Comparison]:
    description, learned = trained.description, frames
    for frame in frames:
        with errors_at(frame.place):
            trained.admit(frame.structure)
        for label in frame.labels:
            trained.require(OUTPUT_OF[label])
    if description.force_field and description.architecture.size == "environment":
        learned = less_force_field(frames, description.force_field)
    result = {}
    for label, predicted in predictions(trained.network(), description, learned).items():
        own = [frame for frame in frames if label in frame.labels]
        given, elements = joined_labels(own, label), elements_of(own)
        errors = predicted - joined_labels(learned, label)
        if label == "energy":
            counts = compositions(own, elements)
            given = given - counts @ least_squares(counts, given)
        fixed = best_charges(own, label, elements)[1] if OUTPUT_OF[label] == "dipole" else None
        result[label] = Comparison(given, given + errors, fixed)
    return {label: result[label] for label in KINDS if label in result}


def figures(
    comparisons: Mapping[str, Comparison], units: Mapping[str, str] = ATOMIC_UNITS
) -> dict[str, Any]:
    """RMS errors per component, and as fractions of the labels' standard deviation."""
    found: dict[str, Any] = {}
    for label, (given, predicted, fixed) in comparisons.items():
        spread, found[f"{label}_unit"] = rms(given - given.mean()), units[label]
        for name, values in ((label, predicted), (f"{label}_fixed_charge", fixed)):
            if values is not None:
                error = rms(values - given)
                found[f"{name}_rmse"] = error / unit_size(units[label], KINDS[label])
                found[f"{name}_relative_rmse"] = error / spread if spread > 1e-10 else None
    return found


def transposed(comparisons: Mapping[str, Comparison]) -> str | None:
    if born := comparisons.get("born"):
        as_stated, turned = (rms(x - born.predicted) for x in (born.given, born.given.mT))
        if as_stated > _WORSE * turned:
            return (
                f"the Born charges fit better when transposed: {turned:.3g} e against "
                f"{as_stated:.3g}. Is born_order right?"
            )
    return None


def evaluate_file(trained: Trained, data: Data) -> dict[str, Any]:
    if data.use != "split":
        raise InputError("evaluate takes every frame, so `use` does not apply")
    frames, jumps = labelled(data, warn_of_accuracy)
    comparisons = compare(trained, frames)
    doubts = [scale_doubt(data, label, *each[:2]) for label, each in comparisons.items()]
    for doubt in filter(None, (*doubts, transposed(comparisons))):
        warn_of_accuracy(doubt)
    shape, seen = trained.description.architecture, set(trained.seen.tolist())
    domain = merged(measure(frame.structure, frame.positions[None], shape) for frame in frames)
    return {
        "frames": len(frames),
        "frames_seen_in_training": sum(frame.checksum() in seen for frame in frames),
        "dipole_jumps": jumps,
        "outside_training_range": list(excursions(domain, trained.description.domain).values()),
        **figures(comparisons, {label: data.unit(label) for label in comparisons}),
    }
