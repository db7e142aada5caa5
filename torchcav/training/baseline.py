"""Subtracts a force field from the labels, so that a network learns a correction to it."""

from collections.abc import Sequence
from dataclasses import replace

import networkx as nx
import numpy as np
import torch

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.force_field_modules import build_force_field, build_pairs, build_topology
from torchcav.dynamics.backend import Backend
from torchcav.errors import InputError, errors_at
from torchcav.learned.structure import Structure
from torchcav.training.frames import Frame

_EWALD_ERROR = 1e-7  # hartree/bohr


def less_force_field(frames: Sequence[Frame], force_field: str) -> list[Frame]:
    """Subtracts the energies and forces of a force field, given as its file's text, from labels."""
    file = ForceFieldFile.parse(force_field, "model.force_field")
    result = []
    for frame in frames:
        with errors_at(frame.place):
            values = _evaluate(frame, file) if frame.labels.keys() & {"energy", "forces"} else {}
        labels = {name: label - values.get(name, 0) for name, label in frame.labels.items()}
        result.append(replace(frame, labels=labels))
    return result


def _evaluate(frame: Frame, file: ForceFieldFile) -> dict[str, torch.Tensor]:
    """Computes the force field's energy and forces for one frame, in atomic units."""
    structure, edges = frame.structure, frame.structure.cell.diagonal()
    if not (structure.periodic.all() and torch.allclose(structure.cell, edges.abs().diag())):
        raise InputError("to correct a force field, a frame must be periodic with right angles")
    found = _molecules(structure, file)
    topology = build_topology(
        file, file.counts({name: len(atoms) for name, atoms in found.items()})
    )
    order = [atom for molecules in found.values() for atoms in molecules for atom in atoms]
    pairs = build_pairs(file, topology, tuple(edges.tolist()), torch.float64)
    # For one box, the tables of a kernel would cost more than they save.
    potential = build_force_field(file, topology, pairs, _EWALD_ERROR, Backend("torch"))
    with torch.enable_grad():
        positions = frame.positions.clone().requires_grad_()
        energy = potential(positions[order])
        return {"energy": energy.detach(), "forces": -torch.autograd.grad(energy, positions)[0]}


def _molecules(structure: Structure, file: ForceFieldFile) -> dict[str, list[list[int]]]:
    """Matches each molecule to a species of the force field, by graph isomorphism.

    For each species, the result lists the atoms of its molecules in the force field's order.
    """

    def graph(elements: Sequence[str | None], bonds: Sequence[Sequence[int]]) -> nx.Graph:
        result = nx.Graph(map(tuple, bonds))
        result.add_nodes_from((n, {"element": e}) for n, e in enumerate(elements))
        return result

    species = {}
    for name, kind in file.species.items():
        bonds = np.argwhere(kind.bonds_apart() == 1).tolist()
        species[name] = graph([file.types[atom].element for atom in kind.atoms], bonds)
    everything = graph(structure.symbols, structure.bonds)
    found: dict[str, list[list[int]]] = {name: [] for name in species}
    for atoms, formula in zip(structure.members, structure.formulas(), strict=True):
        molecule = everything.subgraph(atoms).copy()
        matches = {n: nx.vf2pp_isomorphism(s, molecule, "element") for n, s in species.items()}
        if len(names := [name for name, match in matches.items() if match]) != 1:
            raise InputError(
                f"{len(names)} species of the force field match the {formula} of atom "
                f"{atoms[0] + 1}, and one must"
            )
        found[names[0]].append([matches[names[0]][n] for n in range(len(atoms))])
    return found
