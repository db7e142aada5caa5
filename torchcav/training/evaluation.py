"""Compares the predictions of a trained surface with labels."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchcav.errors import InputError, errors_at, warn_of_accuracy
from torchcav.learned.domain import excursions, measure, merged
from torchcav.learned.surface import Trained
from torchcav.training.baseline import less_force_field
from torchcav.training.batch import predictions
from torchcav.training.fixed_charges import linear_fit
from torchcav.training.frames import Frame, elements_of, joined_labels
from torchcav.training.plausibility import checked_frames, rms, scale_warning
from torchcav.training.recipe import KINDS, OUTPUT_OF, Data
from torchcav.units import unit_size

ATOMIC_UNITS = {label: kind.atomic_units[0] for label, kind in KINDS.items()}
_WORSE = 1.02  # the factor by which transposed Born charges must fit better to cause a warning


class Comparison(NamedTuple):
    """The values of one label in all frames that have it, in atomic units.

    From both given and predicted energies, the same fitted energy of each element is subtracted.

    Attributes:
        given: the labels.
        predicted: the predictions of the surface.
        fixed: the predictions of the fixed charges that fit these labels best. It is None for
            all but dipoles and Born charges.
    """

    given: Tensor
    predicted: Tensor
    fixed: Tensor | None


def compare(trained: Trained, frames: Sequence[Frame]) -> dict[str, Comparison]:
    """Evaluates a surface on the frames, and returns a `Comparison` for each of their labels."""
    description, targets = trained.description, frames
    for frame in frames:
        with errors_at(frame.place):
            trained.check_elements(frame.structure.symbols)
        for label in frame.labels:
            trained.require(OUTPUT_OF[label])
    if description.force_field and description.architecture.size == "environment":
        targets = less_force_field(frames, description.force_field)
    result = {}
    for label, predicted in predictions(trained.network(), description, targets).items():
        own = [frame for frame in frames if label in frame.labels]
        given, elements = joined_labels(own, label), elements_of(own)
        errors = predicted - joined_labels(targets, label)
        if label == "energy":
            given = given - linear_fit(own, label, elements)[1]
        fixed = linear_fit(own, label, elements)[1] if OUTPUT_OF[label] == "dipole" else None
        result[label] = Comparison(given, given + errors, fixed)
    return {label: result[label] for label in KINDS if label in result}


def error_statistics(
    comparisons: Mapping[str, Comparison], units: Mapping[str, str] = ATOMIC_UNITS
) -> dict[str, Any]:
    """Returns the RMS errors per component in `units`, and relative to the standard deviation."""
    found: dict[str, Any] = {}
    for label, (given, predicted, fixed) in comparisons.items():
        spread, found[f"{label}_unit"] = rms(given - given.mean()), units[label]
        for name, values in ((label, predicted), (f"{label}_fixed_charge", fixed)):
            if values is not None:
                error = rms(values - given)
                found[f"{name}_rmse"] = error / unit_size(units[label], KINDS[label])
                found[f"{name}_relative_rmse"] = error / spread if spread > 1e-10 else None
    return found


def born_order_warning(comparisons: Mapping[str, Comparison]) -> str | None:
    """Returns a warning if the Born charges would fit better with their two indices exchanged."""
    if born := comparisons.get("born"):
        as_stated, transposed = (rms(x - born.predicted) for x in (born.given, born.given.mT))
        if as_stated > _WORSE * transposed:
            return (
                f"the Born charges fit better when transposed: {transposed:.3g} e against "
                f"{as_stated:.3g}. Is born_order right?"
            )
    return None


def evaluate_file(trained: Trained, data: Data) -> dict[str, Any]:
    """Evaluates a surface on one data file, and returns the result of `torchcav.evaluate`."""
    if data.use != "split":
        raise InputError("evaluate takes every frame, so `use` does not apply")
    frames, jumps = checked_frames(data, warn_of_accuracy)
    comparisons = compare(trained, frames)
    texts = [scale_warning(data, label, *each[:2]) for label, each in comparisons.items()]
    for text in filter(None, (*texts, born_order_warning(comparisons))):
        warn_of_accuracy(text)
    shape, seen = trained.description.architecture, set(trained.seen.tolist())
    domain = merged(measure(frame.structure, frame.positions[None], shape) for frame in frames)
    return {
        "frames": len(frames),
        "frames_seen_in_training": sum(frame.checksum() in seen for frame in frames),
        "dipole_jumps": jumps,
        "outside_training_range": list(excursions(domain, trained.description.domain).values()),
        **error_statistics(comparisons, {label: data.unit(label) for label in comparisons}),
    }
