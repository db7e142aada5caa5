"""Adapts a stored start to the system that goes on from it, and says what that has changed.

What is known to belong to another system is rescaled or drawn anew. What comes from an unknown
system is kept, since it may be excited on purpose, with a warning if it is far from thermal.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from torchcav.dynamics.thermal import Thermal
from torchcav.errors import warn_of_accuracy
from torchcav.state import State
from torchcav.structures.start import Start
from torchcav.units import DALTON, KELVIN

_SAME = 1e-3  # relative, for masses, temperatures and dipoles; tables of masses differ by less
_SAME_FREQUENCY = 1e-6
_LEAST_STRAIN = 1e-6  # of ω q, whose thermal size is 0.03 at 300 K
# An energy is not thermal if it is this unlikely, even at a temperature that is off by this factor.
_UNLIKELY, _MARGIN = 1e-4, 1.15


class Change(NamedTuple):
    """A sentence on what became of a start. Unless it `warns`, it goes only into a run's log."""

    text: str
    warns: bool = True

    def warn(self) -> None:
        if self.warns:
            warn_of_accuracy(self.text)


def adapted(start: Start, thermal: Thermal, replicas: int) -> tuple[State, list[Change]]:
    """The shard's state from a fitted start, and how it differs from what was stored."""
    masses, kt = thermal.langevin.masses.cpu(), thermal.langevin.temperature
    shard, changes = thermal.noise.shard, [Change(note, warns=False) for note in start.notes]
    start = _at_temperature(_with_masses(start, masses, changes), kt, changes)
    own = start.filling(replicas, shard, thermal.modes)
    if start.momenta is not None and own.momenta is None:
        text = "the start has too few boxes, so they repeat, and all momenta are drawn anew."
        changes.append(Change(text, warns=False))
        start = replace(start, momenta=None)
    changes += map(Change, _doubts_about_atoms(start, masses, kt))
    if own.photon_q is not None and thermal.modes:
        own = _in_cavity(own, thermal, changes)
    elif start.photon_q is not None and start.photon_q.numel() and thermal.modes:
        text = (
            "the start has another number of modes or boxes, so the photons are drawn at the "
            "temperature."
        )
        changes.append(Change(text, warns=False))
    return thermal.completed(own), changes


def adopted(start: Start, thermal: Thermal) -> tuple[Start, list[str]]:
    """A fitted start that is meant for this very system, marked as such, and doubts about it."""
    masses, kt = thermal.langevin.masses, thermal.langevin.temperature
    doubts = list(_doubts_about_atoms(start, masses.cpu(), kt))
    if start.momenta is not None:
        start = replace(start, temperature=kt)
    if start.photon_q is not None and thermal.modes:
        frequency, rest = (x.cpu() for x in thermal.parabolas(start.positions.to(masses.device)))
        start = replace(start, photon_frequency=frequency, photon_rest=rest)
        doubts += _doubts_about_photons(start, frequency, rest, kt)
    return start, doubts


def reequilibrated(state: State, thermal: Thermal) -> State:
    """An equilibrated state, with new photon coordinates if other parameters have made them hot."""
    kt, start = thermal.langevin.temperature, Start.of(state, (), ())
    if thermal.modes and any(_doubts_about_photons(start, *thermal.parabolas(state.positions), kt)):
        return thermal.completed(replace(start, photon_q=None))
    return state


def _with_masses(start: Start, masses: Tensor, changes: list[Change]) -> Start:
    """Each atom keeps its kinetic energy."""
    if start.masses is None or (start.momenta is None and start.positions.shape[1] == 1):
        return start
    ratio = masses / start.masses
    if (ratio - 1).abs().max() <= _SAME:
        return start
    worst = int(ratio.log().abs().argmax())
    atom, ratio = worst % len(masses), ratio[..., None]
    done = ["the momenta are rescaled to keep each atom's kinetic energy"] * (
        start.momenta is not None
    ) + ["the rings of atoms that are now heavier are shrunk"] * (start.positions.shape[1] > 1)
    changes.append(
        Change(
            f"the start has other masses: atom {atom + 1} has "
            f"{start.masses.flatten()[worst] / DALTON:.5g} u there, and "
            f"{masses[atom] / DALTON:.5g} u here. So {', and '.join(done)}."
        )
    )
    momenta = None if start.momenta is None else start.momenta * ratio.sqrt()
    return replace(start, positions=_shrunk(start.positions, ratio), momenta=momenta)


def _at_temperature(start: Start, kt: float, changes: list[Change]) -> Start:
    stored = start.temperature
    if stored is None or math.isclose(stored, kt, rel_tol=_SAME):
        return start
    changes.append(
        Change(
            f"the start is from {stored / KELVIN:.5g} K, so its momenta and photons are drawn anew "
            f"at {kt / KELVIN:.5g} K. Its positions need dynamics.equilibrate to reach that "
            "temperature."
        )
    )
    ratio = start.positions.new_tensor(kt / stored if stored else 1.0)
    positions = _shrunk(start.positions, ratio)
    return replace(start, positions=positions, momenta=None, photon_q=None, photon_p=None)


def _shrunk(positions: Tensor, ratio: Tensor) -> Tensor:
    """Rings for a mass times temperature that has grown by `ratio`, so their springs stay thermal.

    No ring is widened, since that would stretch bonds and heat the liquid.
    """
    centroid = positions.mean(1, keepdim=True)
    return centroid + (positions - centroid) * ratio.clamp(min=1).rsqrt()


def _in_cavity(start: Start, thermal: Thermal, changes: list[Change]) -> Start:
    """Photons are of this cavity if they have the same frequencies and feel the same forces."""
    device = thermal.langevin.masses.device
    frequency, rest = (x.cpu() for x in thermal.parabolas(start.positions.to(device)))
    cause = None
    if start.photon_rest is not None:
        miss, size = (
            (frequency * x).norm(dim=(2, 3)) for x in (start.photon_rest.cpu() - rest, rest)
        )
        if (miss > _SAME * size + _LEAST_STRAIN).any():
            cause = "another coupling, other mode functions or other dipoles"
    stored = start.photon_frequency
    if stored is not None and ((stored.cpu() / frequency - 1).abs() > _SAME_FREQUENCY).any():
        cause = "other mode frequencies"
    if cause:
        text = f"the start's photons belong to a system with {cause}, so they are drawn anew"
        changes.append(Change(f"{text} at the temperature."))
        return replace(start, photon_q=None, photon_p=None)
    if start.photon_rest is None:
        kt = thermal.langevin.temperature
        changes += map(Change, _doubts_about_photons(start, frequency, rest, kt))
    return start


def _doubts_about_photons(
    start: Start, frequency: Tensor, rest: Tensor, kt: float
) -> Iterator[str]:
    assert start.photon_q is not None
    parts = [frequency * (start.photon_q.to(rest).mean(1, keepdim=True) - rest)]
    if start.photon_p is not None:
        parts.append(start.photon_p.to(rest).mean(1, keepdim=True))
    squares = torch.cat(parts).square()
    if kt and squares.mean() / kt > _thermal_range(squares.numel())[1]:
        yield (
            f"the start's photons have {squares.sum() / (2 * kt * len(rest)):.4g} kT in this "
            f"cavity, where thermal ones have {squares.numel() / (2 * len(rest)):g} kT. They are "
            "kept, since they may be excited on purpose. If they are from another cavity, they "
            "need dynamics.equilibrate to cool, or must be removed from the start."
        )


def _doubts_about_atoms(start: Start, masses: Tensor, kt: float) -> Iterator[str]:
    if start.temperature is not None or not kt:
        return
    beads, masses = start.positions.shape[1], masses[:, None]
    if start.momenta is not None:
        ratio = float((start.momenta.square() / masses).mean()) / (beads * kt)
        low, high = _thermal_range(start.momenta.numel())
        if not low <= ratio <= high:
            yield (
                f"the start's momenta are those of {ratio * kt / KELVIN:.0f} K, but "
                f"dynamics.temperature is {kt / KELVIN:.5g} K. They are kept, until "
                "dynamics.equilibrate or dynamics.fresh_momenta replaces them."
            )
    if beads > 1:  # forces only narrow a ring, so that of a free atom is the widest
        stretch = (start.positions - start.positions.roll(1, 1)).square().sum(1)
        ratio = float((masses * stretch).mean()) * beads * kt / (beads - 1)
        if ratio > _thermal_range(stretch.numel() * (beads - 1))[1]:
            yield (
                f"the springs between the start's beads hold {ratio:.3g} times their thermal "
                "energy. Check that its frames are the beads of one state, at these masses and "
                "this temperature."
            )


def _thermal_range(count: int) -> tuple[float, float]:
    """The bounds on the mean square of this many standard normal numbers."""
    low, high = chdtri(count, [1 - _UNLIKELY, _UNLIKELY]) / count
    return low / _MARGIN, high * _MARGIN
