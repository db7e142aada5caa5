"""Finds the chemical elements from the labels that other programs give to atoms."""

import re
from collections.abc import Iterable

from ase.data import atomic_numbers, chemical_symbols

from torchcav.errors import InputError

_ISOTOPE_MASSES = {"D": 2.01410178, "T": 3.01604928}  # in dalton
_ELEMENTS = {"D": "H", "T": "H", "Ow": "O", "Hw": "H"} | {name: name for name in atomic_numbers}
_LABEL = re.compile(r"([A-Za-z]{1,2})([0-9_][\w'*]*)?")


def elements_of_labels(labels: Iterable[str]) -> dict[str, str]:
    """Returns the symbol of the element for each label.

    A label is a symbol in upper or lower case, a symbol with a suffix as in "O1", the isotope "D"
    or "T", or an atomic number.
    """
    labels = dict.fromkeys(labels)
    if "1" in labels and "2" in labels:
        raise InputError(
            "the labels 1 and 2 look like numbers of atom types, and not like hydrogen and helium. "
            "Write the symbols of the elements."
        )
    return {label: _element(label) for label in labels}


def isotope_mass(label: str) -> float | None:
    """Returns the mass in dalton if the label names deuterium or tritium, and else None."""
    found = _LABEL.fullmatch(label)
    return _ISOTOPE_MASSES.get(found[1].upper()) if found else None


def _element(label: str) -> str:
    if re.fullmatch("[0-9]{1,3}", label) and 0 < int(label) < len(chemical_symbols):
        return chemical_symbols[int(label)]
    found = _LABEL.fullmatch(label)
    if not found or (symbol := found[1].capitalize()) not in _ELEMENTS:
        raise InputError(
            f"the label {label[:20]!r} is not an element. Write a symbol such as O, which may have "
            "a number after it, or an atomic number."
        )
    # In the atom names of force fields, CD1 is a carbon and HE2 is a hydrogen.
    if found[2] and re.fullmatch("(?!CL)[HCNOPS][A-Z]", found[1]) and symbol in atomic_numbers:
        raise InputError(
            f"the label {label!r} may mean the element {label[0]} or {symbol}. Write its symbol."
        )
    return _ELEMENTS[symbol]
