"""Torch modules with the interface of `tc.TorchModel`, whose results are known otherwise."""

import pytest
import torch
from torch import nn

import torchcav as tc
from torchcav.units import ANGSTROM, ELECTRONVOLT

DEBYE = 0.3934302697  # in e·bohr
KCAL = 1 / 627.5094741  # 1 kcal/mol in hartree
METAL = {"length_unit": "angstrom", "energy_unit": "eV"}
ATOMIC = {"length_unit": "bohr", "energy_unit": "hartree", "dipole_unit": "e*bohr"}
# TorchSim is one of the extras, and it uses names that its own dependencies have deprecated.
TORCHSIM_MARKS = pytest.mark.extras, pytest.mark.filterwarnings("ignore::DeprecationWarning")


def marks_of(examples, otherwise=()):
    """The marks for a test that runs these examples of the manual or of a docstring."""
    return TORCHSIM_MARKS if any("from torch_sim" in code for code in examples) else otherwise


def with_torchsim(test):
    for mark in TORCHSIM_MARKS:
        test = mark(test)
    return test


class Converted(nn.Module):
    """A simulation's own force field or dipole, as a model in Å and in `unit`.

    With `own`, it also returns forces or Born charges: "detached" or "traced" ones. With "freed",
    the value keeps a graph that the backward pass has used up, as in many published networks.
    """

    def __init__(self, module, unit=ELECTRONVOLT, own=None):
        super().__init__()
        self.module, self.unit, self.own, self.batches = module, unit, own, []

    def forward(self, positions, numbers, cell):
        self.batches.append(len(positions))
        value = self.module(positions.double() * ANGSTROM) / self.unit
        if not self.own:
            return value
        keep = {"create_graph": self.own == "traced", "retain_graph": self.own != "freed"}
        if value.dim() == 1:
            results = {"energy": value, "forces": -gradient(value, positions, **keep)}
        else:
            rows = [gradient(component, positions, **keep) for component in value.unbind(1)]
            results = {"dipole": value, "born_charges": torch.stack(rows, 2)}
        return {k: v.detach() for k, v in results.items()} if self.own == "detached" else results


def gradient(value, positions, **options):
    return torch.autograd.grad(value.sum(), positions, **options)[0]


class Flux(nn.Module):
    """The dipole of triatomics with charge flux. Its Born charges are not symmetric."""

    def forward(self, positions):
        atoms = positions.unflatten(-2, (-1, 3))
        bonds = atoms[..., 1:, :] - atoms[..., :1, :]
        lengths = bonds.norm(dim=-1, keepdim=True)
        return ((0.4 - 0.1 * lengths.flip(-2)) * bonds).sum((-3, -2))


class Network(nn.Module):
    """A small periodic pair network in Å and eV, with dropout, that uses elements and cell."""

    def __init__(self, seed=0, width=1.5, dtype=torch.float32):
        super().__init__()
        self.width, self.calls = width, 0
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            self.embedding = nn.Embedding(10, 4)
            self.layers = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Dropout(), nn.Linear(8, 1))
        self.to(dtype)

    def forward(self, positions, numbers, cell):
        self.calls += 1
        edges = cell.diagonal()
        apart = torch.sin(torch.pi * (positions[:, :, None] - positions[:, None]) / edges)
        near = (-(apart * edges / torch.pi / self.width).square().sum(-1)).exp()
        return self.layers(near @ self.embedding(numbers)).sum((1, 2))


def correction(module, **options):
    """A module in Å and eV that is added to the force field."""
    return tc.TorchModel(module, **{"periodic": True, "correction": True, **METAL, **options})
