"""Builds the topology, the force field and the dipole of one box from a force-field file."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.species import Molecule
from torchcav.dynamics.backend import Backend
from torchcav.kernels.switching import Switch
from torchcav.molecules.bonded import BONDED_FORMS, Angles, Bonds, Dihedrals
from torchcav.molecules.dipole import PointChargeDipole
from torchcav.molecules.ewald import Ewald
from torchcav.molecules.force_field import ForceField
from torchcav.molecules.lennard_jones import LennardJones
from torchcav.molecules.pairs import PeriodicPairs
from torchcav.molecules.sites import VirtualSites
from torchcav.molecules.topology import Species, Topology, VirtualSite
from torchcav.molecules.volume import mass_shares
from torchcav.parameters import frozen


def build_topology(file: ForceFieldFile, counts: Mapping[str, int]) -> Topology:
    """Builds the topology of one box with these numbers of molecules of each species."""
    kinds = ([_species(file, name)] * number for name, number in counts.items())
    return Topology.of(list(itertools.chain(*kinds)))


def build_pairs(
    file: ForceFieldFile, topology: Topology, cell: tuple[float, ...], precision: torch.dtype
) -> PeriodicPairs:
    """Builds the module that finds the pairs of sites in a box with these edges, in bohr."""
    sites = None
    if len(topology.site_types) > len(topology.types):
        weights = [w for m in file.species.values() for s in m.sites for w in s.exact_weights()]
        sites = VirtualSites(topology.site_terms, weights)
    molecule, shares = topology.site_molecule, topology.pair_weights
    return PeriodicPairs(molecule, cell, file.cutoff, precision, shares, sites)


def build_force_field(
    file: ForceFieldFile, topology: Topology, pairs: PeriodicPairs, error: float, backend: Backend
) -> ForceField:
    """Builds the force field of one box, whose Ewald sum has this force `error` in hartree/bohr.

    The parameters of each term keep the order of the file's entries.
    """
    charges = frozen(list(file.charges["charge"].values()))
    terms: dict[str, Any] = {
        form.NAME: form(rows, [entry.values() for entry in file.entries(form).values()])
        for form, rows in topology.bonded.items()
        if file.entries(form) or form in (Bonds, Angles, Dihedrals)  # These exist even if empty.
    }
    terms["lennard_jones"] = _lennard_jones(file, topology, pairs)
    terms["coulomb"] = Ewald(pairs, topology.site_types, charges, error)
    return ForceField(terms, pairs, backend)


def build_dipole(
    file: ForceFieldFile, topology: Topology, shared: ForceField, masses: torch.Tensor | None
) -> PointChargeDipole:
    """Builds the dipole of the point charges. Ions count only if the atoms' `masses` are given.

    It has the very charges of the force field `shared`, unless a type has a `dipole_charge`.
    """
    charges = shared.coulomb.charges
    if any(kind.dipole_charge is not None for kind in file.types.values()):
        charges = frozen(list(file.charges["dipole_charge"].values()))
    counted, molecule, ions = topology.neutral[topology.site_molecule], topology.molecule, None
    if masses is not None and not counted.all():
        counted = torch.ones_like(counted)
        ions = molecule, mass_shares(masses, molecule) * ~topology.neutral[molecule]
    return PointChargeDipole(topology.site_types, charges, counted, shared.pairs.sites, ions)


def _lennard_jones(file: ForceFieldFile, topology: Topology, pairs: PeriodicPairs) -> LennardJones:
    settings, kinds, switch = file.lennard_jones, file.pair_kinds(), None
    if settings.switch and settings.switch_from:
        switch = Switch(settings.switch, float(settings.switch_from), float(file.cutoff))
    own = topology.pair_kinds.where(topology.pair_weights[:, 0] != 0, -1)
    between, power = torch.tensor(kinds.between), settings.power(file.pairs)
    return LennardJones(pairs, topology.site_types, between, kinds.constants, own, power, switch)


def _species(file: ForceFieldFile, name: str) -> Species:
    """Turns the names in one species into indices into the file's types, entries and weights."""
    molecule, index = file.species[name], list(file.types).index
    earlier = list(file.species.values())[: list(file.species).index(name)]
    weights = itertools.count(sum(len(site.atoms) for m in earlier for site in m.sites))
    sites = [
        VirtualSite(index(s.type), [a - 1 for a in s.atoms], [next(weights) for _ in s.atoms])
        for s in molecule.sites
    ]
    types, shape = list(map(index, molecule.atoms)), molecule.geometry.in_bohr()
    bonded = {form: file.bonded_terms(molecule, form) for form in BONDED_FORMS.values()}
    within = _shares(file, molecule), file.pair_kinds().within(name)
    return Species(types, shape, bonded, sites, *within, not file.charge(name))


def _shares(file: ForceFieldFile, molecule: Molecule) -> np.ndarray:
    """Returns the factors on Lennard-Jones and Coulomb within a molecule, `[site, site, 2]`.

    They depend on how many bonds apart two sites are, unless the pair is an exception.
    """
    table = np.zeros((5, 2))
    if within := file.within_molecules:
        table[1:] = [*zip(within.lennard_jones, within.coulomb, strict=True), (1, 1)]
    shares = table[molecule.sites_apart().clip(max=4)]
    for exception in molecule.exceptions:
        shares[exception.indices()] = exception.lennard_jones, exception.coulomb
    return shares
