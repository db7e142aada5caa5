"""Translates a `System` of OpenMM, and refuses every force that has no counterpart."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from math import sqrt
from typing import Any, NamedTuple, NoReturn

import numpy as np
import openmm

from torchcav.importing.refusals import UntranslatableError
from torchcav.importing.topologies import custom_forces
from torchcav.importing.topologies.custom_forces import Probe, plain
from torchcav.importing.topologies.particles import Pair, PairEnergy, Particles, numbered, pair_of
from torchcav.importing.typed_system import Term

_ADD_A_TERM = "Remove it, and if it matters, add it from Python with force_field.add_term."
_REFUSED = {
    "CMAP.*": f"is a correction map of two dihedrals, which has no counterpart here. {_ADD_A_TERM}",
    "Drude.*|Amoeba.*|Hippo.*": "belongs to a polarizable force field, but charges are fixed here. "
    "Use a force field with fixed charges.",
    ".*GB.*|LCPO.*": "is an implicit solvent, which has no dipole to couple to light. Build the "
    "system with its solvent as molecules.",
    "CustomExternal.*|RMSD.*": "holds atoms in place, which a liquid's spectrum has no use for. "
    "Remove it from the System.",
    "Python.*|Torch.*": "is code, which an import never runs. Give a torch model to torchcav.load "
    "as the potential instead.",
    ".*Barostat": "changes the shape of the cell or acts on a membrane or on beads. Use a "
    "MonteCarloBarostat, or none.",
}
# For each kind of custom force: what its methods call a term, its table, and what recognizes it.
_CUSTOM: dict[str, tuple[str, str, Callable[..., Any]]] = {
    "CustomBondForce": ("Bond", "bonds", custom_forces.bond),
    "CustomAngleForce": ("Angle", "angles", custom_forces.angle),
    "CustomTorsionForce": ("Torsion", "dihedrals", custom_forces.torsion),
}
_BONDED = "HarmonicBondForce", "HarmonicAngleForce", "PeriodicTorsionForce", "RBTorsionForce"
_PAIRS = "NonbondedForce", "CustomNonbondedForce"
BATHS = "CMMotionRemover", "AndersenThermostat", "MonteCarloBarostat"
KNOWN_FORCES = {*_CUSTOM, *_BONDED, *_PAIRS, *BATHS}


class _PairForce(NamedTuple):
    """A nonbonded force: each particle's constants, the term of two such, and the exceptions."""

    force: Any
    constants: list[tuple[float, ...]]
    term: Callable[[Any, Any], PairEnergy]
    exceptions: dict[Pair, PairEnergy]


def refuse_force(name: str) -> NoReturn:
    """Raises the error for a kind of force that is not in `KNOWN_FORCES`."""
    reasons = (reason for pattern, reason in _REFUSED.items() if re.fullmatch(pattern, name))
    raise UntranslatableError(
        f"its {name} {next(reasons, f'has no counterpart here. {_ADD_A_TERM}')}"
    )


def rows(force: Any, noun: str) -> Iterator[list[Any]]:
    """Yields the parameters of each bond, angle or other `noun` of a force, without units."""
    get = getattr(force, f"get{noun}Parameters")
    for n in range(getattr(force, f"getNum{noun}s")()):
        yield [plain(x) for x in get(n)]


def read_system(system: Any, particles: Particles) -> None:
    """Fills `particles`, which has at most its labels, from an OpenMM `System`."""
    count = system.getNumParticles()
    particles.masses = [plain(system.getParticleMass(n)) for n in range(count)]
    particles.labels = particles.labels or [""] * count
    particles.sites = {n: _site(system, n) for n in range(count) if system.isVirtualSite(n)}
    for i, j, _ in rows(system, "Constraint"):
        particles.constraints[pair_of(i, j)] = "the System"
    forces = [force for force in system.getForces() if not _is_empty(force)]
    for force in forces:
        if type(force).__name__ not in KNOWN_FORCES:
            refuse_force(type(force).__name__)
    _read_pairs([force for force in forces if type(force).__name__ in _PAIRS], particles)
    for force in forces:
        if (name := type(force).__name__) in _CUSTOM:
            _read_custom(force, particles, *_CUSTOM[name])
        elif name in _BONDED:
            particles.terms += _bonded_terms(force, particles)
        if name == "MonteCarloBarostat" and force.getFrequency():
            particles.pressure = f"{plain(force.getDefaultPressure()):.10g} bar"
        if hasattr(force, "getDefaultTemperature"):
            particles.temperature = plain(force.getDefaultTemperature())


def _is_empty(force: Any) -> bool:
    """Force fields add all their forces, such as CMAP, even if no molecule has such a term."""
    nouns = "Torsions", "Bonds", "Angles", "Particles"
    counts = [getattr(force, f"getNum{x}")() for x in nouns if hasattr(force, f"getNum{x}")]
    return bool(counts) and not any(counts)


def _site(system: Any, n: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    site = system.getVirtualSite(n)
    parents = tuple(site.getParticle(k) for k in range(site.getNumParticles()))
    if isinstance(site, openmm.TwoParticleAverageSite | openmm.ThreeParticleAverageSite):
        return parents, tuple(round(site.getWeight(k), 12) for k in range(len(parents)))
    raise UntranslatableError(
        f"{numbered((n,))} is a virtual site of the kind {type(site).__name__}, but a site here is "
        "a weighted mean of atoms. Use a model with only such sites, as four-site water is, and "
        "give them as average sites."
    )


def _bonded_terms(force: Any, particles: Particles) -> list[Term]:
    entries = particles.entries
    if isinstance(force, openmm.HarmonicBondForce):
        listed = rows(force, "Bond")
        return [Term("bonds", (i, j), entries.bond(r0, k / 2)) for i, j, r0, k in listed]
    if isinstance(force, openmm.HarmonicAngleForce):
        listed = rows(force, "Angle")
        return [Term("angles", tuple(x), entries.angle(rest, k / 2)) for *x, rest, k in listed]
    if isinstance(force, openmm.RBTorsionForce):
        listed = rows(force, "Torsion")
        return [Term("dihedrals", tuple(x[:4]), entries.ryckaert_bellemans(x[4:])) for x in listed]
    series = defaultdict(list)
    for *atoms, n, phase, k in rows(force, "Torsion"):
        series[tuple(atoms)].append((k, n, phase))
    return [Term("dihedrals", atoms, entries.periodic(terms)) for atoms, terms in series.items()]


def _unknown_formula(force: Any, where: str, known: str) -> NoReturn:
    formula = force.getEnergyFunction()
    cause = "the C4 term of 12-6-4 ions. Load the 12-6 constants of the ions instead"
    if "ccoef" not in formula:
        cause = f"none of the forms here, which are {known}. {_ADD_A_TERM[:-1]}"
    raise UntranslatableError(
        f"its {type(force).__name__} {formula[:120]!r} is, for {where}, {cause}."
    )


def _read_custom(
    force: Any, particles: Particles, noun: str, table: str, recognize: Callable[..., Any]
) -> None:
    probe = Probe(force, noun)
    recognized = cache(lambda values: recognize(particles.entries, probe.curve(values), values))
    known = {
        "bonds": "harmonic, GROMOS and Morse bonds and 12-6 pairs",
        "angles": "harmonic in the angle or in its cosine",
        "dihedrals": "Fourier series and harmonic impropers",
    }
    for *atoms, values in rows(force, noun):
        if (found := recognized(tuple(values))) is None:
            _unknown_formula(force, numbered(tuple(atoms)), known[table])
        if not isinstance(found, PairEnergy):
            is_improper = table == "dihedrals" and found["style"] == "harmonic"
            particles.terms.append(Term("impropers" if is_improper else table, (*atoms,), found))
        elif any(found):
            particles.add_to_pair(atoms[0], atoms[1], found)


def _read_pairs(forces: list[Any], particles: Particles) -> None:
    """Adds up the nonbonded forces. Particles are of one kind if they are alike in each."""
    count = len(particles.masses)
    if sum(isinstance(force, openmm.NonbondedForce) for force in forces) > 1:
        raise UntranslatableError(
            "it has several NonbondedForce, but each atom here has one charge. Merge them."
        )
    if any(force.getNumParticles() != count for force in forces):
        raise UntranslatableError("a nonbonded force lacks some particles. Create the System anew.")
    particles.charges = [0.0] * count
    parts = [
        _standard(x, particles) if isinstance(x, openmm.NonbondedForce) else _custom(x)
        for x in forces
    ]
    particles.kinds = [tuple(part.constants[n] for part in parts) for n in range(count)]

    def total(terms: Iterator[PairEnergy]) -> PairEnergy:
        return PairEnergy(*map(sum, zip(PairEnergy(), *terms, strict=True)))

    def between(first: Any, second: Any) -> PairEnergy:
        return total(x.term(a, b) for x, a, b in zip(parts, first, second, strict=True))

    def share(i: int, j: int, part: _PairForce) -> PairEnergy:
        if (i, j) in part.exceptions:
            return part.exceptions[i, j]
        is_charged = isinstance(part.force, openmm.NonbondedForce)
        charges = particles.charges[i] * particles.charges[j] * is_charged
        return part.term(part.constants[i], part.constants[j])._replace(charges=charges)

    particles.lennard_jones = cache(between)
    for pair in sorted({pair for part in parts for pair in part.exceptions}):
        particles.exceptions[pair] = total(map(partial(share, *pair), parts))
    _read_ranges(parts, particles)


def _read_ranges(parts: list[_PairForce], particles: Particles) -> None:
    """Reads the cutoff and the switch, on which all forces with a Lennard-Jones term must agree."""
    particles.periodic = any(part.force.usesPeriodicBoundaryConditions() for part in parts)
    acting = [x.force for x in parts if any(any(x.term(a, a)) for a in set(x.constants))]
    ranges = {
        (
            plain(x.getCutoffDistance()),
            plain(x.getSwitchingDistance()) if x.getUseSwitchingFunction() else None,
        )
        for x in acting or [part.force for part in parts]
        if x.getNonbondedMethod() != x.NoCutoff
    }
    if len(ranges) > 1:
        raise UntranslatableError(
            "its Lennard-Jones forces differ in their cutoff or their switch, but all pairs here "
            "share one. Give them the same."
        )
    particles.cutoff, particles.switch_from = ranges.pop() if ranges else (None, None)


def _standard(force: Any, particles: Particles) -> _PairForce:
    if force.getNumParticleParameterOffsets() or force.getNumExceptionParameterOffsets():
        raise UntranslatableError(
            "its NonbondedForce has parameter offsets, as for a free energy, but constants here "
            "are fixed. Serialize the System of the one state that you want."
        )
    listed = list(rows(force, "Particle"))
    particles.charges = [round(charge, 8) + 0.0 for charge, _, _ in listed]
    method = force.getNonbondedMethod()
    if method == force.CutoffPeriodic and any(particles.charges):
        particles.notes.append("charges interact by an Ewald sum, in place of the reaction field.")
    if method == force.LJPME:
        particles.notes.append(
            "the Lennard-Jones term ends at the cutoff, in place of the Ewald sum of LJPME. That "
            "changes the pressure, but a barostat here adds the tail correction."
        )

    def term(a: tuple[float, float], b: tuple[float, float]) -> PairEnergy:
        return PairEnergy.of(sqrt(a[0] * b[0]), (a[1] + b[1]) / 2)

    exceptions = {}
    for i, j, product, sigma, epsilon in rows(force, "Exception"):
        exact = listed[i][0] * listed[j][0]  # The factor must not feel the rounding of the charges.
        product *= particles.charges[i] * particles.charges[j] / exact if exact else 1
        exceptions[pair_of(i, j)] = PairEnergy.of(epsilon, sigma, product)
    constants = [(epsilon, sigma) if epsilon else (0.0, 0.0) for _, sigma, epsilon in listed]
    return _PairForce(force, list(constants), term, exceptions)


def _custom(force: Any) -> _PairForce:
    if force.getNumInteractionGroups():
        raise UntranslatableError(
            "its CustomNonbondedForce acts only between some groups of atoms, but pair terms here "
            "depend on the types alone. Give the pairs of types in a table instead."
        )
    probe, constants = Probe(force, "Particle"), [tuple(x) for x in rows(force, "Particle")]
    longest = 2.0 if force.getNonbondedMethod() == force.NoCutoff else force.getCutoffDistance()

    @cache
    def term(a: tuple[float, ...], b: tuple[float, ...]) -> PairEnergy:
        found = custom_forces.pair_energy(probe.curve(a, b), plain(longest), coulomb=False)
        if found is None:
            where = numbered((constants.index(a), constants.index(b)))
            _unknown_formula(force, where, "12-6 pairs with any mixing rule")
        return found

    pairs = map(force.getExclusionParticles, range(force.getNumExclusions()))
    return _PairForce(force, constants, term, {pair_of(*pair): PairEnergy() for pair in pairs})


def cell_of(vectors: Any) -> np.ndarray:
    """Returns OpenMM's three box vectors as the rows of an array, in nm."""
    return np.array([vector.value_in_unit(openmm.unit.nanometer) for vector in vectors])
