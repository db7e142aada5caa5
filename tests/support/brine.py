"""The force-field text of water, and that of the sodium and chloride ions to add to it."""

import pytest

from tests.support.helpers import ROOT

WATER = (ROOT / "models" / "water.toml").read_text(encoding="utf-8")
SIGMA = {"O": 5.96946, "Na": 4.4, "Cl": 8.3}
IONS = """
[types.Na]
element = "Na"
mass = "22.99 u"
charge = "1 e"

[types.Cl]
element = "Cl"
mass = "35.45 u"
charge = "-1 e"

[species.sodium]
atoms = ["Na"]
geometry = { unit = "bohr", positions = [[0, 0, 0]] }

[species.chloride]
atoms = ["Cl"]
geometry = { unit = "bohr", positions = [[0, 0, 0]] }
""" + "".join(
    f'[[pairs]]\ntypes = ["{a}", "{b}"]\nstyle = "12-6"\nepsilon = "2e-4 hartree"\n'
    f'sigma = "{(SIGMA[a] + SIGMA[b]) / 2} bohr"\n'
    for a, b in (("O", "Na"), ("O", "Cl"), ("Na", "Na"), ("Na", "Cl"), ("Cl", "Cl"))
)
quietly = pytest.mark.filterwarnings("ignore:the free ions")
