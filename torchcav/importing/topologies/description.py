"""Turns the particles of a topology and their positions into the description of a typed system."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import networkx as nx
import numpy as np

from torchcav import units
from torchcav.errors import InputError
from torchcav.importing.refusals import UntranslatableError
from torchcav.importing.start import start_from
from torchcav.importing.topologies.masses import HEAVIEST_HYDROGEN, element, true_masses
from torchcav.importing.topologies.particles import Pair, Particles, numbered, pair_of
from torchcav.importing.topologies.structures import NANOMETRE, Coordinates
from torchcav.importing.typed_system import (
    Atom,
    Constraint,
    Liquid,
    Site,
    Special,
    Term,
    TypedSystem,
)

_SAME = 2e-6  # AMBER's tables have nine digits, and constants that are derived from them fewer.
_SHORTEST_CUTOFF = 0.5  # in nm; it must reach the atoms that are three bonds apart
_TIES = "terms that tie a virtual site to its own atoms are left out, since these atoms place it."
_ROOM = 3.0  # in nm, around molecules that have no cell


def typed_system(
    particles: Particles, frame: Coordinates, cutoff: float | None, liquid: Liquid
) -> TypedSystem:
    """Returns the system that `write_import` takes. The user's `cutoff` is in nm."""
    atoms, entries, notes = particles.atoms, particles.entries, particles.notes
    index = {particle: n for n, particle in enumerate(atoms)}
    _check_particles(particles)
    labels = _labels(particles, frame)
    terms, constraints, bonds = _bonded(particles)
    masses = true_masses({n: particles.masses[n] for n in atoms}, labels, bonds, notes)
    _note_three_springs(terms, bonds, masses, notes)
    elements = {n: element(masses[n], labels[n]) for n in atoms}
    if unknown := [n for n in atoms if elements[n] == "X"]:
        notes.append(
            f"no element has the mass {masses[unknown[0]]:g} u of {numbered((unknown[0],))}, so it "
            "is X. If that is not a united atom or an isotope, correct the mass."
        )
    if constraints:
        notes.append("flexible bonds need a shorter time step than the 2 fs that rigid ones allow.")
    positions, edges = _whole_molecules(particles, frame, bonds, liquid)
    cutoff = _cutoff(particles, cutoff, edges if liquid == Liquid() else None)
    example = {kind: n for n, kind in reversed(list(enumerate(particles.kinds)))}

    @cache
    def lennard_jones(first: Any, second: Any) -> tuple[float, float]:
        whose = numbered((example[first], example[second]))
        epsilon, sigma = particles.lennard_jones(first, second).epsilon_and_sigma(whose)
        return entries.of_energy(epsilon), entries.of_length(sigma)

    def local(group: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(index[n] for n in group)

    cell = np.ptp(positions, axis=0) * 2 + _ROOM if edges is None else edges
    switch_from = particles.switch_from
    return TypedSystem(
        sources=[frame.path, particles.source],
        description=f"Imported from the {particles.program} file {particles.source.name}.",
        length=entries.length,
        energy=entries.energy,
        atoms=[
            Atom(particles.kinds[n], elements[n], masses[n], particles.charges[n]) for n in atoms
        ],
        terms=[term._replace(atoms=local(term.atoms)) for term in terms],
        lennard_jones=lennard_jones,
        cutoff=entries.of_length(cutoff),
        special={(index[i], index[j]): x for (i, j), x in _special(particles, bonds).items()},
        start=start_from(positions * NANOMETRE, (cell * NANOMETRE).tolist(), None, []),
        switch=None if switch_from is None else ("quintic", entries.of_length(switch_from)),
        sites=[
            Site(local(parents), weights, particles.charges[n], particles.kinds[n])
            for n, (parents, weights) in sorted(particles.sites.items())
        ],
        constraints=[Constraint(local(group), source) for group, source in constraints],
        how_to_stiffen=particles.how_to_stiffen,
        ids=("input_id", [n + 1 for n in atoms]),
        has_cell=edges is not None,
        temperature=particles.temperature,
        pressure=particles.pressure,
        notes=notes,
    )


def _check_particles(particles: Particles) -> None:
    """Checks that just the virtual sites have no mass, and that they are made of atoms."""
    if not particles.atoms:
        raise InputError("there are no atoms")
    for n, mass in enumerate(particles.masses):
        if n in particles.sites and (mass or set(particles.sites[n][0]) & particles.sites.keys()):
            raise UntranslatableError(
                f"the virtual site {numbered((n,))} has a mass, or is built on another site. Give "
                "it no mass, and build it on atoms."
            )
        if n not in particles.sites and not mass > 0:
            raise UntranslatableError(
                f"{numbered((n,))} has no mass, so it is either frozen or an extra point with no "
                "rule for its position. Give it its mass, or use a model whose only virtual sites "
                "are weighted means of atoms, as in four-site water."
            )


def _labels(particles: Particles, frame: Coordinates) -> list[str]:
    """Checks the structure's size, and returns the element that either file gives each particle."""
    total, atoms, given = len(particles.masses), particles.atoms, len(frame.positions)
    if given not in (total, len(atoms)):
        raise InputError(
            f"it has {total} atoms, but {frame.path} has {given}. Give the structure that belongs "
            "to this topology."
        )
    named = dict(zip(range(total) if given == total else atoms, frame.labels or (), strict=False))
    return [own or named.get(n, "") for n, own in enumerate(particles.labels)]


def _bonded(particles: Particles) -> tuple[list[Term], list[Constraint], nx.Graph]:
    """Returns the terms between atoms, the rigid bonds and angles, and the chemical bonds.

    A topology may list the spring or the constraint across an angle as if it were a bond, and an
    improper as if it were a dihedral. These are told apart here.
    """
    terms = [term for term in particles.terms if not _drops_out(particles, term)]
    links = nx.Graph([term.atoms for term in terms if term.table == "bonds"])
    links.add_edges_from(particles.constraints)
    links.add_nodes_from(particles.atoms)
    angles = {(x.atoms[1], *sorted(x.atoms[::2])) for x in terms if x.table == "angles"}
    across: dict[Pair, int] = {}
    for i, k in links.edges:
        for j in nx.common_neighbors(links, i, k):
            in_ring = (i, *pair_of(j, k)) in angles or (k, *pair_of(i, j)) in angles
            hydrogens = max(particles.masses[i], particles.masses[k]) < HEAVIEST_HYDROGEN
            if not in_ring and (hydrogens or (j, *pair_of(i, k)) in angles):
                across[pair_of(i, k)] = j
    links.remove_edges_from(across)
    for n, term in enumerate(terms):
        # AMBER lists a term backward if it ends in the first atom, which must not split a species.
        terms[n] = term = term._replace(atoms=min(term.atoms, term.atoms[::-1]))
        entry = term.entry or {}
        form = term.table, entry.get("style")
        if form == ("bonds", "harmonic") and pair_of(*term.atoms) in across:
            terms[n] = Term("urey_bradley", term.atoms, particles.entries.urey_bradley(entry))
        elif form == ("dihedrals", "periodic") and not nx.is_path(links, term.atoms):
            terms[n] = term._replace(table="impropers")
    constraints = [
        Constraint((i, across[i, k], k) if (i, k) in across else (i, k), source)
        for (i, k), source in particles.constraints.items()
    ]
    listed = {pair_of(*term.atoms) for term in terms if term.table == "bonds"}
    terms += [Term("bonds", pair, None) for pair in links.edges if pair_of(*pair) not in listed]
    return terms, constraints, links


def _drops_out(particles: Particles, term: Term) -> bool:
    """Whether a term only ties a virtual site to its own atoms. Others on sites are refused."""
    for site in set(term.atoms) & particles.sites.keys():
        if term.entry is None:
            return True
        if set(term.atoms) <= {site, *particles.sites[site][0]}:
            particles.notes += [_TIES] * (_TIES not in particles.notes)
            return True
        raise UntranslatableError(
            f"the term in {term.table} of {numbered(term.atoms)} acts on a virtual site, which "
            "here has only a charge and a Lennard-Jones term. Use a model in which it is an atom."
        )
    return False


def _note_three_springs(
    terms: list[Term], bonds: nx.Graph, masses: Mapping[int, float], notes: list[str]
) -> None:
    """Warns of AMBER's rigid waters, which have a third stiff bond between the hydrogens."""
    for term in (term for term in terms if term.table == "urey_bradley"):
        if max(masses[n] for n in term.atoms) > HEAVIEST_HYDROGEN:
            continue
        if len(group := nx.node_connected_component(bonds, term.atoms[0])) == 3:
            springs = [x for x in terms if len(x.atoms) == 2 and set(x.atoms) <= group]
            if len(springs) == 3 and _stiffness(term) > max(map(_stiffness, springs)) / 2:
                bands = ", ".join(f"{x:.0f}" for x in _vibrations(springs, masses))
                notes.append(
                    "the water is a rigid model, with a stiff bond between its hydrogens. Its "
                    f"three bonds vibrate at {bands} cm^-1, where a real molecule has 1595, 3657 "
                    "and 3756, so ITS BANDS ARE WRONG and may hide others. Build the system with a "
                    "flexible water such as SPC/Fw, or replace the urey_bradley term with an angle."
                )
            return


def _stiffness(spring: Term) -> float:
    """Returns the second derivative of a harmonic spring's energy, in atomic units."""
    return 2 * sum(spring.constant(key, units.energy_per("bohr^2")) for key in ("k", "k2"))


def _vibrations(springs: list[Term], masses: Mapping[int, float]) -> np.ndarray:
    """Returns the wavenumbers in cm⁻¹ of a triangle of springs, by Wilson's GF method."""
    lengths = np.array([x.constant("r0", units.LENGTH) for x in springs])
    stiffness = [_stiffness(spring) for spring in springs]
    g = np.diag([sum(1 / masses[n] for n in x.atoms) for x in springs])
    for a, b, c in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        (shared,) = set(springs[a].atoms) & set(springs[b].atoms)
        cosine = (lengths[a] ** 2 + lengths[b] ** 2 - lengths[c] ** 2) / 2 / lengths[a] / lengths[b]
        g[a, b] = g[b, a] = cosine / masses[shared]
    squares = np.sort(np.linalg.eigvals(g * stiffness / units.DALTON).real)
    return np.sqrt(squares.clip(min=0)) / units.WAVENUMBER


def _whole_molecules(
    particles: Particles, frame: Coordinates, bonds: nx.Graph, liquid: Liquid
) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns the unwrapped atoms `[atom, 3]`, and the edges of the cell if it is rectangular."""
    atoms, cell = particles.atoms, particles.cell if frame.cell is None else frame.cell
    positions = np.zeros((len(particles.masses), 3))
    positions[atoms if len(frame.positions) == len(atoms) else slice(None)] = frame.positions
    if cell is None or not particles.periodic:
        return positions[atoms], None
    inverse = np.linalg.inv(cell)
    for i, j in nx.dfs_edges(bonds):
        positions[j] -= ((positions[j] - positions[i]) @ inverse).round() @ cell
    if np.allclose(cell, np.diag(cell.diagonal()), rtol=0, atol=1e-5):
        return positions[atoms], cell.diagonal()
    if liquid.density is None:
        mass = sum(particles.masses) * units.DALTON
        density = mass / abs(np.linalg.det(cell * NANOMETRE)) / units.GRAM_PER_CM3
        raise InputError(
            f"the cell of {frame.path} is triclinic, but boxes are rectangular here. To pack the "
            f"same liquid into a cube, add --density '{density:.5g} g/cm^3'."
        )
    return positions[atoms], None


def _cutoff(particles: Particles, wanted: float | None, edges: np.ndarray | None) -> float:
    """Returns the cutoff in nm. A default is shortened to one that the box could have run with."""
    if given := wanted or particles.cutoff:
        if particles.switch_from is not None and not particles.switch_from < given:
            raise InputError(
                f"the cutoff must lie beyond {particles.switch_from:g} nm, where the switch begins"
            )
        return given
    cutoff, entries = particles.usual_cutoff, particles.entries
    if edges is not None:
        cutoff = min(cutoff, max(math.floor(49.9 * edges.min()) / 100, _SHORTEST_CUTOFF))
    fitted = ", which is what fits into this small box" * (cutoff < particles.usual_cutoff)
    particles.notes.append(
        f"the file has no cutoff, so the Lennard-Jones term ends at {entries.of_length(cutoff):g} "
        f"{entries.length}{fitted}. Give that of your force field with --cutoff."
    )
    return cutoff


def _special(particles: Particles, bonds: nx.Graph) -> dict[Pair, Special]:
    """Expresses the exceptions as factors on the full terms of two atoms.

    A virtual site shares the factors of its first atom. Where a full term is zero, any factor
    would do, so the pair gets that of the other pairs that are as many bonds apart.
    """
    owner = {n: parents[0] for n, (parents, _) in particles.sites.items()}
    owned = defaultdict(list, {n: [n] for n in particles.atoms})
    for site, atom in owner.items():
        owned[atom].append(site)
    near = dict(nx.all_pairs_shortest_path_length(bonds, 3))
    pairs = {pair_of(owner.get(i, i), owner.get(j, j)) for i, j in particles.exceptions}
    pairs |= {(n, n) for n in owner.values()}
    found: dict[Pair, list[Any]] = {}
    seen: dict[tuple[int, int], Counter[float]] = defaultdict(Counter)
    for a, b in sorted(pairs):
        group = {pair_of(i, j) for i in owned[a] for j in owned[b] if i != j}
        found[a, b] = factors = _shared_factors(particles, sorted(group), a == b)
        for part in (0, 1):
            if factors[part] is not None:
                seen[near[a].get(b, 4), part][factors[part]] += 1
    special = {}
    for (a, b), (*factors, own) in found.items():
        usual = (seen[near[a].get(b, 4), part].most_common(1) or [(0.0, 0)] for part in (0, 1))
        both = [
            x[0][0] if given is None else given for given, x in zip(factors, usual, strict=True)
        ]
        if a != b:
            special[a, b] = Special(both[0], both[1], own)
    return special


def _shared_factors(particles: Particles, group: list[Pair], excluded: bool) -> list[Any]:
    """Returns the Lennard-Jones factor, the Coulomb factor and any constants that pairs share."""
    shared: list[Any] = [0.0, 0.0, None] if excluded else [None, None, None]
    for pair in group:
        for part, value in enumerate(_factors(particles, pair)):
            if value is None:
                continue
            if shared[part] not in (None, value) or (part == 2 and len(group) > 1):
                raise UntranslatableError(
                    f"{numbered(pair)} include a virtual site, which here has the exclusions and "
                    "scale factors of the first atom that defines it. Give it those, and exclude "
                    "it from that atom."
                )
            shared[part] = value
    return shared


def _factors(particles: Particles, pair: Pair) -> Iterator[Any]:
    """Yields the three fields of a pair's `Special`. A factor that does not matter is None."""
    full, entries = particles.in_full(*pair), particles.entries
    given = particles.exceptions.get(pair, full)
    ratio = given.c6 / full.c6 if full.c6 else 0.0
    scaled = ratio >= 0 and all(
        math.isclose(x, ratio * y, rel_tol=_SAME) for x, y in zip(given[:2], full[:2], strict=True)
    )
    yield 1.0 if not scaled else _tidy(ratio) if full.c6 else None
    if given.charges and not given.charges * full.charges > 0:
        raise UntranslatableError(
            f"the Coulomb term of {numbered(pair)} has a product of charges of {given.charges:g} "
            f"e^2, which is no positive multiple of their own, {full.charges:g} e^2. Here a pair "
            "can only scale its charges, so give it such a multiple."
        )
    yield _tidy(given.charges / full.charges) if full.charges else None
    epsilon, sigma = given.epsilon_and_sigma(numbered(pair))
    yield None if scaled else (entries.of_energy(epsilon), entries.of_length(sigma))


def _tidy(factor: float) -> float:
    """Rounds a factor to a near fraction, such as 5/6, or else to seven digits."""
    sixtieths = round(60 * factor) / 60
    return round(sixtieths, 10) if abs(factor - sixtieths) < _SAME else float(f"{factor:.7g}")
