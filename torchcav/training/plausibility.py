"""Warns of labels that look wrong: in another unit, on another branch, or of ions."""

from collections.abc import Callable, Iterator, Sequence

import torch
from ase.data import atomic_numbers
from torch import Tensor

from torchcav.learned.bonding import odd_molecules
from torchcav.training.fixed_charges import linear_fit, unit_charges, without_jumps
from torchcav.training.frames import Frame, compositions, elements_of, joined_labels, read_frames
from torchcav.training.recipe import KINDS, OUTPUT_OF, Data
from torchcav.units import unit_size

COMMON_UNITS = {
    "dipole": ("e*bohr", "debye", "e*angstrom"),
    "born": ("e", "debye/angstrom"),
    "energy": ("hartree", "eV", "kcal/mol", "kJ/mol", "rydberg"),
    "forces": ("hartree/bohr", "eV/angstrom", "kcal/mol/angstrom", "hartree/angstrom"),
    **dict.fromkeys(("isotropic", "anisotropic"), ("bohr^3", "angstrom^3")),
}
# The usual ranges, in atomic units. Water's hydrogen has 0.33 e as a gas, and 0.5 e as a liquid.
_WATER_CHARGE, _ANY_CHARGE = (0.28, 0.62), (0.01, 3.0)
_FORCE, _ENERGY_SPREAD = (1e-3, 0.5), (0.0, 0.2)
# For each atom, in bohr³. Water has 3.3 as a gas, and 4.5 with the local field of the liquid.
_WATER_POLARIZABILITY, _ANY_POLARIZABILITY = (2.5, 6.0), (1.3, 40.0)
_BINDING = 0.8  # this times Z^(7/3) hartree exceeds the total energy of any atom
_FAR_OFF = 1.3  # a factor between a model and its labels that suggests a wrong unit


def checked_frames(data: Data, warn: Callable[[str], None]) -> tuple[list[Frame], int]:
    """Reads one data file, repairs its dipoles' jumps, and warns of anything implausible.

    It returns the frames, and the number of dipoles that were moved.
    """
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
    for text in unit_warnings(frames, data):
        warn(text)
    return frames, jumps


def _advice(data: Data, label: str, factors: tuple[float, float]) -> str:
    """Names the common units that would make the labels larger by a factor in this range."""
    if data.is_permittivity(label):
        return f"Is '{data.permittivity_key}' really the relative permittivity of the electrons?"
    stated = data.unit(label)
    sizes = {unit: unit_size(unit, KINDS[label]) for unit in (stated, *COMMON_UNITS[label])}
    fit = [unit for unit, size in sizes.items() if factors[0] < size / sizes[stated] < factors[1]]
    others = f" They would fit {' or '.join(fit)}." if fit else ""
    return f"Is their unit really {stated}?{others}"


def unit_warnings(frames: Sequence[Frame], data: Data) -> Iterator[str]:
    """Yields a warning for each label of one file whose size is physically unusual."""
    for label in data.labels():
        for size, (low, high), what in _sizes(frames, label):
            if not low <= size <= high:
                factors = (low / size, high / size) if size > 0 else (0.0, 0.0)
                yield (
                    f"{data.path}: the {label} labels {what.format(size)}, where {low:g} to "
                    f"{high:g} is usual. {_advice(data, label, factors)}"
                )
                break


def _sizes(frames: Sequence[Frame], label: str) -> Iterator[tuple[float, tuple[float, float], str]]:
    """Yields measures of a label's size, each with its usual range and a phrase for a warning."""
    values, elements = joined_labels(frames, label), elements_of(frames)
    is_water = all({*frame.structure.formulas()} == {"H2O"} for frame in frames)
    if label == "forces":
        yield rms(values), _FORCE, "have an RMS of {:.2g} hartree/bohr"
    elif label == "energy":
        counts = compositions(frames, elements)
        numbers = counts.new_tensor([atomic_numbers[element] for element in elements])
        bound = float((values.abs() / (counts @ (_BINDING * numbers ** (7 / 3)))).max())
        yield bound, (0.0, 1.0), "reach {:.3g} times the energy that binds all electrons"
        spread = (values - linear_fit(frames, label, elements)[1]) / counts.sum(1).sqrt()
        yield rms(spread), _ENERGY_SPREAD, "scatter by {:.2g} hartree per root of an atom"
    elif label == "isotropic":
        usual = _WATER_POLARIZABILITY if is_water else _ANY_POLARIZABILITY
        each = float(values.sum() / compositions(frames, elements).sum())
        yield each, usual, "give a polarizability of {:.2g} bohr^3 for each atom"
    elif OUTPUT_OF[label] == "dipole":
        charges, _ = linear_fit(frames, label, elements)
        on_atoms = torch.cat([unit_charges(frame, elements) @ charges for frame in frames])
        if is_water:
            hydrogen = float(on_atoms[frames[0].structure.symbols.index("H")])
            yield hydrogen, _WATER_CHARGE, "put {:.2f} e on the hydrogen of water"
        elif len(elements) > 1 and len(values) > 3 * len(elements):
            yield rms(on_atoms), _ANY_CHARGE, "need charges of {:.2g} e"


def scale_warning(data: Data, label: str, given: Tensor, predicted: Tensor) -> str | None:
    """Returns a warning if the predictions follow the labels closely except for one factor."""
    if label == "energy":
        given, predicted = given - given.mean(), predicted - predicted.mean()
    if not rms(given) > 0 < rms(predicted):
        return None
    factor = float((given * predicted).sum() / given.square().sum())
    if rms(factor * given - predicted) > rms(predicted) / 2 or 1 / _FAR_OFF < factor < _FAR_OFF:
        return None
    advice = _advice(data, label, (factor / _FAR_OFF, factor * _FAR_OFF))
    return (
        f"{data.path}: the model gives {factor:.2f} times the {label} labels. "
        f"{advice if factor > 0 else 'Is their sign right?'}"
    )


def rms(values: Tensor) -> float:
    """Returns the root mean square of all entries."""
    return float(values.square().mean().sqrt())
