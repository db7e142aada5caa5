"""Adapts a stored start to the system that goes on from it, and says what that has changed.

What is known to belong to another system is rescaled or drawn anew. What comes from an unknown
system is kept, since it may be excited on purpose, with a warning if it is far from thermal.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from scipy.special import chdtri
from torch import Tensor

from torchcav.dynamics.system import System
from torchcav.dynamics.thermal import completed, parabolas
from torchcav.errors import Notice
from torchcav.state import State
from torchcav.structures.start import Start
from torchcav.units import DALTON, KELVIN

_SAME = 1e-3  # relative, for masses, temperatures and dipoles; tables of masses differ by less
_SAME_FREQUENCY = 1e-6
_LEAST_STRAIN = 1e-6  # of ω q, whose thermal size is 0.03 at 300 K
# An energy is not thermal if it is this unlikely, even at a temperature that is off by this factor.
_UNLIKELY, _MARGIN = 1e-4, 1.15


def adapted(start: Start, system: System, replicas: int) -> tuple[State, list[Notice]]:
    """Returns this rank's state from a stored start, and a notice of each thing that changed."""
    masses, kt = system.thermostat.masses.cpu(), system.thermostat.temperature
    shard, changes = system.shard, [Notice(note, category=None) for note in start.notes]
    start = _at_temperature(_with_masses(start, masses, changes), kt, changes)
    own = start.filling(replicas, shard, system.modes)
    if start.momenta is not None and own.momenta is None:
        text = "the start has too few boxes, so they repeat, and all momenta are drawn anew."
        changes.append(Notice(text, category=None))
        start = replace(start, momenta=None)
    changes += map(Notice, _doubts_about_atoms(start, masses, kt))
    if own.photon_q is not None and system.modes:
        own = _in_cavity(own, system, changes)
    elif start.photon_q is not None and start.photon_q.numel() and system.modes:
        text = (
            "the start has another number of modes or boxes, so the photons are drawn at the "
            "temperature."
        )
        changes.append(Notice(text, category=None))
    return completed(system, own), changes


def adopted(start: Start, system: System) -> tuple[Start, list[str]]:
    """Marks a start as made for this very system, as an import does.

    Returns the start, and a sentence on each part of it that does not look thermal.
    """
    masses, kt = system.thermostat.masses, system.thermostat.temperature
    doubts = list(_doubts_about_atoms(start, masses.cpu(), kt))
    if start.momenta is not None:
        start = replace(start, temperature=kt)
    if start.photon_q is not None and system.modes:
        frequency, rest = (x.cpu() for x in parabolas(system, start.positions.to(masses.device)))
        start = replace(start, photon_frequency=frequency, photon_rest=rest)
        doubts += _doubts_about_photons(start, frequency, rest, kt)
    return start, doubts


def reequilibrated(state: State, system: System) -> State:
    """Draws new photon coordinates if a change of parameters has made the old ones hot."""
    kt, start = system.thermostat.temperature, Start.of(state, (), ())
    if system.modes and any(_doubts_about_photons(start, *parabolas(system, state.positions), kt)):
        return completed(system, replace(start, photon_q=None))
    return state


def _with_masses(start: Start, masses: Tensor, changes: list[Notice]) -> Start:
    """Rescales the momenta to other masses, so that each atom keeps its kinetic energy."""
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
        Notice(
            f"the start has other masses: atom {atom + 1} has "
            f"{start.masses.flatten()[worst] / DALTON:.5g} u there, and "
            f"{masses[atom] / DALTON:.5g} u here. So {', and '.join(done)}."
        )
    )
    momenta = None if start.momenta is None else start.momenta * ratio.sqrt()
    return replace(start, positions=_shrunk(start.positions, ratio), momenta=momenta)


def _at_temperature(start: Start, kt: float, changes: list[Notice]) -> Start:
    """Drops the momenta and the photons if they belong to another temperature."""
    stored = start.temperature
    if stored is None or math.isclose(stored, kt, rel_tol=_SAME):
        return start
    changes.append(
        Notice(
            f"the start is from {stored / KELVIN:.5g} K, so its momenta and photons are drawn anew "
            f"at {kt / KELVIN:.5g} K. Its positions need dynamics.equilibrate to reach that "
            "temperature."
        )
    )
    ratio = start.positions.new_tensor(kt / stored if stored else 1.0)
    positions = _shrunk(start.positions, ratio)
    return replace(start, positions=positions, momenta=None, photon_q=None, photon_p=None)


def _shrunk(positions: Tensor, ratio: Tensor) -> Tensor:
    """Shrinks the ring polymers, for a mass times temperature that has grown by `ratio`.

    That keeps their springs thermal. No ring is widened, since that would stretch bonds and heat
    the liquid.
    """
    centroid = positions.mean(1, keepdim=True)
    return centroid + (positions - centroid) * ratio.clamp(min=1).rsqrt()


def _in_cavity(start: Start, system: System, changes: list[Notice]) -> Start:
    """Drops the photons unless they have the same frequencies and minima in this cavity."""
    device = system.thermostat.masses.device
    frequency, rest = (x.cpu() for x in parabolas(system, start.positions.to(device)))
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
        changes.append(Notice(f"{text} at the temperature."))
        return replace(start, photon_q=None, photon_p=None)
    if start.photon_rest is None:
        kt = system.thermostat.temperature
        changes += map(Notice, _doubts_about_photons(start, frequency, rest, kt))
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
    """Returns the bounds on the mean square of this many standard normal numbers."""
    low, high = chdtri(count, [1 - _UNLIKELY, _UNLIKELY]) / count
    return low / _MARGIN, high * _MARGIN
