"""Model materials and cells, whose optical constants are known in closed form."""

import numpy as np

import torchcav as tc
from torchcav.optics.materials import Material
from torchcav.optics.mirrors import Mirrors

CM, UM = tc.units.WAVENUMBER, tc.units.MICROMETRE
_GRID = np.arange(300, 8000, 0.5)


def lorentz_index(frequency, centre, plasma, width, index):
    """n + ik of one Lorentz oscillator. All frequencies are in cm⁻¹."""
    return np.sqrt(index**2 + plasma**2 / (centre**2 - frequency**2 - 1j * width * frequency))


def lorentz_liquid(*constants):
    return Material("a Lorentz oscillator", _GRID, lorentz_index(_GRID, *constants))


def drude_gold():
    """With the plasma frequency and the damping of Olmon et al., Phys. Rev. B 86, 235147."""
    return lorentz_liquid(0.0, 68500.0, 380.0, 1.0)


def save_material(material, path, every=1):
    values = material.values[::every]
    rows = np.column_stack((material.frequency_cm[::every], values.real, values.imag))
    np.savetxt(path, rows, "%.10g", ",", header="wavenumber (cm^-1),n,k", comments="")
    return str(path)


def cell(distance_um, layers_um, window=1.4, window_um=None, order=None):
    layers = [(tc.load_material(material), width * UM) for material, width in layers_um]
    thickness = window_um and window_um * UM
    return Mirrors(distance_um * UM, layers, tc.load_material(window), thickness, order)
