"""Works out how each two atom types of a LAMMPS script interact, under plain or hybrid styles."""

import math
import re
from itertools import combinations_with_replacement
from typing import NamedTuple

from torchcav.formats.text import Place
from torchcav.importing.lammps_system import LammpsSystem, Style, bare
from torchcav.importing.nonbonded import Constants, mixed
from torchcav.importing.refusals import untranslatable
from torchcav.units import NUMBER

_LENNARD_JONES = "lj/cut", "lj/class2", "lj/charmmfsw", "lj/charmm", "lj/long"
_EWALD = "coul/long", "coul/msm", "tip4p/long"
_TRUNCATED = "coul/cut", "coul/charmm", "coul/charmm/implicit", "coul/charmmfsh", "tip4p/cut"
_DAMPED = "coul/debye", "coul/dsf", "coul/wolf"  # Their first argument is no cutoff.
_KNOWN = "They have lj/cut, lj/class2, lj/charmm and lj/charmmfsw, each with coul/long."


class Form(NamedTuple):
    """The shape of a Lennard-Jones term, which all pairs of a force field here must share."""

    style: str
    cutoff: float
    switch: tuple[str, float] | None


class _Part(NamedTuple):
    """A plain pair style, or one part of a hybrid one.

    Attributes:
        name: its name in the script.
        family: the start of that name if it has a Lennard-Jones term, such as "lj/cut".
        coulomb: the end of that name if it has a Coulomb term, such as "coul/long".
        tip4p: the first five arguments of a TIP4P style.
    """

    name: str
    family: str
    coulomb: str
    form: Form | None
    tip4p: list[str]


class _Values(NamedTuple):
    """The Lennard-Jones term of two types. `one_four` serves CHARMM's dihedrals."""

    usual: Constants
    one_four: Constants
    form: Form | None


def _part(place: Place, name: str, words: list[str]) -> _Part:
    family = next((x for x in _LENNARD_JONES if f"{name}/".startswith(f"{x}/")), "")
    coulomb = "" if name == "zero" else name.removeprefix(family).lstrip("/")
    if coulomb not in ("", *_EWALD, *_TRUNCATED, *_DAMPED):
        raise untranslatable(place, f"pair_style {name[:40]}", _KNOWN)
    if family == "lj/long":
        if words[:1] != ["cut"]:
            advice = "Use lj/cut/coul/long with a long cutoff, if that is close enough."
            raise untranslatable(place, "Ewald sum of the Lennard-Jones term", advice)
        coulomb, words = coulomb * (words[1:2] != ["off"]), words[2:]
    skipped = 5 if "tip4p" in coulomb else int(coulomb in _DAMPED)
    form, needed = None, skipped + bool(family) + ("charmm" in family)
    if len(words) < needed:
        place.fail(f"pair_style {name} has too few arguments")
    if family:
        *inner, cutoff = map(place.number, words[skipped:needed])
        if cutoff <= 0:
            place.fail("the cutoff must be positive")
        kind = "charmm_force" if family == "lj/charmmfsw" else "charmm"
        switch = (kind, inner[0]) if inner else None
        form = Form("9-6" if family == "lj/class2" else "12-6", cutoff, switch)
    return _Part(name, family, coulomb, form, words[:5] if "tip4p" in coulomb else [])


def _parts(style: Style) -> dict[tuple[str, int], _Part]:
    """Returns the parts of a style by their name, and their number among those of that name."""
    if style.name not in ("hybrid", "hybrid/overlay"):
        return {(style.name, 1): _part(style.place, style.name, style.words)}
    groups: list[list[str]] = []
    for word in style.words:
        is_argument = re.fullmatch(rf"{NUMBER}|cut|long|off|nocoeff|full", word)
        if groups and (is_argument or ("tip4p" in groups[-1][0] and len(groups[-1]) < 5)):
            groups[-1].append(word)
        else:
            groups.append([bare(word)])
    parts: dict[tuple[str, int], _Part] = {}
    for name, *words in groups:
        parts[name, 1 + sum(key[0] == name for key in parts)] = _part(style.place, name, words)
    return parts


class Pairs:
    """The pair terms of the atom types that a system uses.

    Args:
        system: the system, whose notes may grow.
        as_liquid: whether a single molecule is being made into a liquid. The Coulomb cutoff of its
            script then only served the vacuum, and an Ewald sum takes its place.

    Attributes:
        form: the shape of the Lennard-Jones term.
        has_coulomb: whether the charges interact.
        tip4p: the line of a TIP4P style, and its types and its distance from O to M, as words.
    """

    def __init__(self, system: LammpsSystem, as_liquid: bool) -> None:
        self._system, data = system, system.data
        if "pair" not in system.styles:
            data.place.fail(f"{system.script} has no pair_style")
        self._style = system.styles["pair"]
        self._parts, place = _parts(self._style), self._style.place
        self._values: dict[tuple[int, int], _Values] = {}
        charged = {kind for kind, q in zip(data.atom_types, data.charges, strict=True) if q}
        coulombs: dict[tuple[str, ...], tuple[int, int]] = {}
        for i, j in combinations_with_replacement(sorted(set(data.atom_types)), 2):
            lines = self._lines(i, j)
            found = [self._term(key, i, j) for key in lines if self._parts[key].form]
            acting = [x for x in found if math.prod(x.usual) or math.prod(x.one_four)]
            if len(acting) > 1:
                what = f"sum of two Lennard-Jones terms, as types {i} and {j} have"
                raise untranslatable(place, what, "Give each pair of types one.")
            self._values[i, j] = (acting or found or [_Values((0, 0), (0, 0), None)])[0]
            if {i, j} <= charged:
                coulombs[tuple(filter(None, (self._parts[key].coulomb for key in lines)))] = i, j
        self.form = self._one_form()
        self.has_coulomb = any(coulombs) or not coulombs
        if any(coulombs):
            self._check_coulomb(coulombs, as_liquid)
        self.tip4p = next(((place, x.tip4p) for x in self._parts.values() if x.tip4p), None)

    def constants(self, first: int, second: int) -> Constants:
        """Returns the epsilon and the sigma of two types."""
        return self._values[min(first, second), max(first, second)].usual

    def one_four(self, first: int, second: int) -> Constants:
        """Returns the epsilon and the sigma with which a CHARMM dihedral joins two types."""
        return self._values[min(first, second), max(first, second)].one_four

    def _given(self, i: int, j: int) -> dict[tuple[str, int], tuple[Place, list[str]]] | None:
        """Returns the coefficients that each part has for two types, or None for no line."""
        style = self._style
        found: dict[tuple[str, int], tuple[Place, list[str]]] = {}
        for place, words in (lines := style.lines(i, j)):
            key = (style.name, 1)
            if style.is_hybrid:
                key, words = (bare("".join(words[:1])), 1), words[1:]
                if (key[0], 2) in self._parts:
                    key, words = (key[0], place.whole("".join(words[:1]))), words[1:]
                if key[0] == "none" or style.name == "hybrid":
                    found.clear()
                if key[0] == "none":
                    continue
                if key not in self._parts:
                    place.fail(f"pair_style {style.name} has no part {key[0][:40]!r}")
            found[key] = place, words
        return found if lines else None

    def _lines(self, i: int, j: int) -> list[tuple[str, int]]:
        """Returns the parts that act between two types. With no line, a shared one is mixed."""
        if (given := self._given(i, j)) is not None:
            return list(given)
        if i != j and (own := self._lines(i, i)) == self._lines(j, j) and len(own) < 2:
            return own
        self._style.place.fail(f"no pair_coeff is given for type {i} {j}")

    def _term(self, key: tuple[str, int], i: int, j: int) -> _Values:
        part, given = self._parts[key], self._given(i, j)
        assert part.form
        if given is None:
            first, second, mix = self._term(key, i, i), self._term(key, j, j), self._system.mix
            default = "arithmetic" if "charmm" in part.family else "geometric"
            rule = mix.get(part.name, mix.get("", default))
            rule = "sixthpower" if part.family == "lj/class2" else rule
            return _Values(
                mixed(rule, first[0], second[0]), mixed(rule, first[1], second[1]), first.form
            )
        place, words = given[key]
        is_charmm = "charmm" in part.family
        if len(words) not in ((2, 4) if is_charmm else (2, 3, 4)):
            place.fail(f"expected epsilon and sigma, got {len(words)} coefficients")
        epsilon, sigma, *more = values = list(map(place.number, words))
        if min(values) < 0:
            place.fail("epsilon and sigma cannot be negative")
        one_four = (more[0], more[1]) if more and is_charmm else (epsilon, sigma)
        form = part.form._replace(cutoff=more[0]) if more and not is_charmm else part.form
        return _Values((epsilon, sigma), one_four, form)

    def _one_form(self) -> Form:
        """Returns the shape that all Lennard-Jones terms share."""
        forms = {x.form: pair for pair, x in self._values.items() if x.form and math.prod(x.usual)}
        if len(forms) > 1:
            (a, (i, j)), (b, (k, m)) = list(forms.items())[:2]
            what = "cutoff" if a._replace(cutoff=0) == b._replace(cutoff=0) else "form or switch"
            raise untranslatable(
                self._style.place,
                f"Lennard-Jones {what} for one pair of types alone",
                f"That of types {i} and {j} differs from that of {k} and {m}. Give all the same.",
            )
        unused = (x.form for x in self._parts.values() if x.form)
        ten_angstrom = 10.0 if self._system.units.length == "angstrom" else 19.0
        return next(iter(forms), None) or next(unused, Form("12-6", ten_angstrom, None))

    def _check_coulomb(
        self, found: dict[tuple[str, ...], tuple[int, int]], as_liquid: bool
    ) -> None:
        """Checks that each pair of charged types, as in `found`, has its share of one Ewald sum."""
        system, place = self._system, self._style.place
        for names, (i, j) in found.items():
            if len(names) != 1:
                raise untranslatable(
                    place,
                    "Coulomb term that differs between pairs of types",
                    f"The charges of types {i} and {j} interact {len(names)} times. Give each pair "
                    "one style with coul/long.",
                )
            if names[0] in _EWALD and not system.ewald:
                place.fail(f"a pair_style with {names[0]} needs a kspace_style")
            if names[0] not in _EWALD and as_liquid:
                system.notes.append(
                    f"the script's {names[0]} suits one molecule in a vacuum. The liquid has an "
                    "Ewald sum in its place."
                )
            elif names[0] not in _EWALD:
                raise untranslatable(
                    place,
                    f"Coulomb term that ends at a cutoff, as {names[0]} does",
                    "They use an Ewald sum. If you accept that, change the style to its coul/long "
                    "form, and add a kspace_style."
                    + " Or make a liquid of this molecule, with --count and --density."
                    * (len(system.data.molecules) == 1),
                )
        if self.form.switch and self.form.switch[0] == "charmm_force":
            system.notes.append(
                "under lj/charmmfsw in real units, LAMMPS takes CHARMM's Coulomb constant, which "
                "is 0.0024 % larger than the true one that is used here. Within the switch, its "
                "force is not quite the gradient of its energy, which it is here."
            )
