"""Recognizes the custom forces of OpenMM by their values.

Each tool spells the same formula in its own way. So OpenMM evaluates a single term at several
geometries, and a form is accepted only if it reproduces all of these energies.
"""

import math
from collections.abc import Callable, Sequence
from itertools import permutations
from typing import Any

import numpy as np
import openmm

from torchcav.importing.topologies.entries import Entries
from torchcav.importing.topologies.particles import PairEnergy
from torchcav.importing.typed_system import Entry

_COULOMB = 138.935457644382  # 1/(4πε₀) in kJ/mol nm/e²
_EXACT = 1e-9
_BONDS, _ANGLES = np.linspace(0.08, 0.6, 14), np.linspace(0.6, 3.0, 12)
_TURN = 2 * math.pi * np.arange(32) / 32
_OFFSET = 0.05  # It keeps the samples of a dihedral away from 180°, where a formula may jump.
_HIGHEST_HARMONIC = 12

Curve = Callable[[np.ndarray], np.ndarray]


def plain(value: Any) -> Any:
    """Returns a value from OpenMM without its unit, in nm, kJ/mol, radians, u, e, K or bar."""
    return value.value_in_unit(value.unit) if openmm.unit.is_quantity(value) else value


class Probe:
    """Evaluates one term of a custom force. The `noun` is Bond, Angle, Torsion or Particle."""

    def __init__(self, force: Any, noun: str) -> None:
        self._noun, self._size = noun, {"Angle": 3, "Torsion": 4}.get(noun, 2)
        self._force = copy = type(force)(force.getEnergyFunction())
        for n in range(force.getNumGlobalParameters()):
            name, value = force.getGlobalParameterName(n), force.getGlobalParameterDefaultValue(n)
            copy.addGlobalParameter(name, value)
        for n in range(count := getattr(force, f"getNumPer{noun}Parameters")()):
            name = getattr(force, f"getPer{noun}ParameterName")(n)
            getattr(copy, f"addPer{noun}Parameter")(name)
        if noun == "Particle":
            for n in range(force.getNumTabulatedFunctions()):
                table = openmm.XmlSerializer.clone(force.getTabulatedFunction(n))
                copy.addTabulatedFunction(force.getTabulatedFunctionName(n), table)
            for n in range(force.getNumComputedValues()):
                copy.addComputedValue(*force.getComputedValueParameters(n))
            for _ in range(2):
                copy.addParticle([0.0] * count)
        else:
            getattr(copy, f"add{noun}")(*range(self._size), [0.0] * count)
        system = openmm.System()
        for _ in range(self._size):
            system.addParticle(1.0)
        system.addForce(copy)
        self._context = reference_context(system)

    def curve(self, *parameters: Sequence[float]) -> Curve:
        """Returns the energy against the distance or the angle.

        It takes the parameters of one term, or those of each of two particles.
        """
        for n, own in enumerate(parameters):
            atoms = () if self._noun == "Particle" else range(self._size)
            getattr(self._force, f"set{self._noun}Parameters")(n, *atoms, own)
        self._force.updateParametersInContext(self._context)
        return np.vectorize(self._energy, otypes=[float])

    def _energy(self, x: float) -> float:
        bent = [(1, 0, 0), (0, 0, 0), (0, 0, 1), (math.cos(x), math.sin(x), 1)]
        shapes = {2: [(0, 0, 0), (x, 0, 0)], 3: [*bent[:2], (*bent[3][:2], 0)], 4: bent}
        self._context.setPositions(np.array(shapes[self._size], float))
        return plain(self._context.getState(getEnergy=True).getPotentialEnergy())


def reference_context(system: Any) -> Any:
    """Returns a context on OpenMM's platform for double precision."""
    platform = openmm.Platform.getPlatformByName("Reference")
    return openmm.Context(system, openmm.VerletIntegrator(1e-4), platform)


def _agree(model: np.ndarray, energies: np.ndarray) -> bool:
    return bool(np.abs(model - energies).max() <= _EXACT * np.abs(energies).max())


def _fit(x: np.ndarray, energies: np.ndarray, powers: Sequence[int]) -> list[float] | None:
    """Returns the coefficients of these powers of x, if their sum gives all the energies."""
    if not np.isfinite(energies).all():
        return None
    basis = x[:, None] ** np.array(powers, float)
    sizes = np.abs(basis).max(0)
    found = np.linalg.lstsq(basis / sizes, energies, rcond=None)[0]
    found[np.abs(found) < 1e-3 * _EXACT * np.abs(energies).max()] = 0
    return (found / sizes).tolist() if _agree(basis @ (found / sizes), energies) else None


def _parabola(x: np.ndarray, energies: np.ndarray) -> tuple[float, float] | None:
    """Returns x0 and k if the energies are k (x − x0)²."""
    _, slope, k = _fit(x, energies, (0, 1, 2)) or (0, 0, 0)
    return (-slope / 2 / k, k) if k and _agree(k * (x + slope / 2 / k) ** 2, energies) else None


def pair_energy(curve: Curve, longest: float, coulomb: bool) -> PairEnergy | None:
    """Recognizes a 12-6 term up to the distance `longest`, which may have a `coulomb` term too."""
    r = np.geomspace(0.15, longest, 9)
    found = _fit(r, curve(r) * r**6, (-6, 0, 5) if coulomb else (-6, 0))
    return PairEnergy(found[0], -found[1], sum(found[2:]) / _COULOMB) if found else None


def bond(entries: Entries, curve: Curve, parameters: Sequence[float]) -> Entry | PairEnergy | None:
    """Recognizes a harmonic, GROMOS or Morse bond, or the term of a 1-4 pair."""
    energies = curve(_BONDS)
    if found := _parabola(_BONDS, energies):
        return entries.bond(*found)
    if (found := _parabola(_BONDS**2, energies)) and found[0] > 0:
        return entries.gromos_bond(math.sqrt(found[0]), found[1])
    with np.errstate(all="ignore"):
        for r0, depth, alpha in permutations(parameters[:6], 3):
            if depth and _agree(depth * np.expm1(alpha * (r0 - _BONDS)) ** 2, energies):
                return entries.morse_bond(r0, depth, alpha)
    return pair_energy(curve, _BONDS[-1], coulomb=True)


def angle(entries: Entries, curve: Curve, _: Sequence[float]) -> Entry | None:
    """Recognizes an angle that is harmonic in itself or in its cosine."""
    energies = curve(_ANGLES)
    if not energies.any():
        return entries.angle(math.pi, 0.0)
    if found := _parabola(_ANGLES, energies):
        return entries.angle(*found)
    if (found := _parabola(np.cos(_ANGLES), energies)) and abs(found[0]) < 1 + _EXACT:
        return entries.gromos_angle(math.acos(np.clip(found[0], -1, 1)), found[1])
    return None


def torsion(entries: Entries, curve: Curve, _: Sequence[float]) -> Entry | None:
    """Recognizes any Fourier series of a dihedral angle, or a harmonic improper."""
    angles = _TURN + _OFFSET
    if not np.isfinite(energies := curve(angles)).all():
        return None
    orders = np.arange(_HIGHEST_HARMONIC + 1)
    waves = 2 * np.exp(1j * np.outer(orders, angles)) @ energies / len(angles)
    waves[np.abs(waves) < 1e-3 * _EXACT * np.abs(energies).max()] = 0
    terms = [(abs(waves[n]), int(n), float(np.angle(waves[n]))) for n in orders[1:]]
    constant = waves[0].real / 2 - sum(k for k, _, _ in terms)
    terms += [(constant / 2, 0, 0.0)] * int(abs(constant) > _EXACT * np.abs(energies).max() / 100)
    between = angles + 0.07
    series = sum((k * (1 + np.cos(n * between - x)) for k, n, x in terms), 0 * between)
    if _agree(series, curve(between)):
        return entries.periodic(terms)
    near = angles[energies.argmin()] + np.linspace(-1.5, 1.5, 9)
    found = _parabola(near, curve(near))
    return found and entries.improper(*found)
