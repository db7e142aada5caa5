"""The model card of a trained surface: its data, method, errors and range, in Markdown."""

from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from torchcav.learned.description import Description
from torchcav.training.error_text import error_text
from torchcav.training.problem import Problem
from torchcav.training.progress import Progress
from torchcav.training.recipe import KINDS, Data, prefix_of
from torchcav.units import ANGSTROM

_USES = {"split": "split at random", "train": "for training", "validation": "for validation"}
_PARTS = (
    "The isotropic part is a third of the trace of the polarizability. The anisotropic part is the "
    "traceless rest, as five components in an orthonormal basis."
)


def card(problem: Problem, progress: Progress, errors: dict[str, dict[str, Any]]) -> str:
    """Returns the text of `card.md`, given the errors of the finished training by split."""
    recipe, shape = problem.recipe, problem.description.architecture
    weights = sum(x.numel() for x in progress.best.values())
    formulas = problem.description.domain.molecules
    molecules = ", ".join(formulas) if len(formulas) <= 5 else f"{len(formulas)} kinds of molecule"
    title = f"# {' and '.join(shape.outputs).capitalize()} of {molecules}"
    files = (
        f"- `{Path(data.path).name}`, {_USES.get(data.use, 'for the test')}: "
        + ", ".join(dict.fromkeys(_origin(data, label) for label in data.labels()))
        for data in recipe.data
    )
    method = (
        f"A network of size `{shape.size}` with {weights:,} weights: cutoff "
        f"{shape.cutoff / ANGSTROM:.3g} Å, {shape.radial} radial functions, degree {shape.degree}, "
        f"{shape.channels} channels, blocks = {shape.blocks}. Trained by torchcav "
        f"{version('torchcav')} with seed {recipe.seed}. These are the weights of epoch "
        f"{progress.best_epoch()} of {len(progress.history)}, which had the lowest validation loss."
    )
    parts = (
        *(title, recipe.description.strip()),
        *("## Data", "\n".join(files)),
        *("## Method", method, _use_of_energy(problem.description)),
        "## Errors",
        "RMS per component, and as a share of the labels' standard deviation. The fixed charges "
        "are the best for each row's own labels. The test frames had no part in the training.",
        _PARTS * ("polarizability" in shape.outputs),
        "\n".join(_error_table(errors)),
        "## Range of validity",
        "What the training frames span. A simulation warns beyond it, and refuses any element "
        f"but {', '.join(shape.elements)}.",
        "\n".join(_range_table(problem.description)),
    )
    return "\n\n".join(filter(None, parts)) + "\n"


def _origin(data: Data, label: str) -> str:
    if data.is_permittivity(label):
        return f"polarizability (ε − 1)V/4π from the permittivity ε in `{data.key(label)}`"
    return f"{prefix_of(label)} from `{data.key(label)}` in {data.unit(label)}"


def _use_of_energy(description: Description) -> str:
    if "energy" not in description.architecture.outputs:
        return ""
    if description.architecture.size == "molecular":
        return "In a simulation, its energy replaces the force field's bonds and angles."
    if description.force_field:
        return "Its energy is a correction to a force field, whose text it holds."
    return "In a simulation, its energy replaces the whole force field."


def _error_table(errors: dict[str, dict[str, Any]]) -> Iterator[str]:
    yield "| label | unit | split | frames | model | fixed charges |\n" + "| --- " * 6 + "|"
    for label in KINDS:
        for split, found in errors.items():
            if unit := found.get(f"{label}_unit"):
                texts = (error_text(found, name) for name in (label, f"{label}_fixed_charge"))
                yield f"| {label} | {unit} | {split} | {found['frames']} | {' | '.join(texts)} |"


def _range_table(description: Description) -> Iterator[str]:
    domain = description.domain
    yield "| quantity | from | to |\n| --- | --- | --- |"
    for name, (low, high) in domain.bonds.items():
        yield f"| {name} bond | {low / ANGSTROM:.3f} Å | {high / ANGSTROM:.3f} Å |"
    for name, (low, high) in domain.angles.items():
        yield f"| {name} angle | {low:.1f}° | {high:.1f}° |"
    for name, (low, _) in domain.contacts.items():
        yield f"| {name} between molecules | {low / ANGSTROM:.2f} Å | |"
    if domain.neighbours:
        low, high = domain.neighbours
        yield f"| mean atoms of other molecules within the cutoff | {low:.1f} | {high:.1f} |"
