"""The keys of a design, in a force field whose tables mix several forms."""

import pytest

import torchcav as tc
from tests.support.bonded_styles import STYLES, content
from torchcav.config.force_field_file import ForceFieldFile
from torchcav.design.design_file import FreeEntry
from torchcav.design.force_field_keys import in_its_form


def found(key, entry):
    data = content(STYLES["gromos bond"], STYLES["cosine angle"])
    data["bonds"].reverse()  # gromos, and then harmonic
    free = FreeEntry(key=key, factors=[0.9, 1.1], entry=entry)
    variable = in_its_form(free, free.variable(), ForceFieldFile.of(data, "file"))
    return variable.parameter.removeprefix("force_field."), variable.index


@pytest.mark.parametrize(
    ("key", "entry", "expected"),
    [
        ("bonds.r0", 1, ("gromos_bonds.r0", 0)),
        ("bonds.r0", 2, ("bonds.r0", 0)),
        ("bonds.k2", None, ("bonds.k2", ...)),
        ("angles.theta0", None, ("cosine_angles.theta0", ...)),
        ("charges", None, ("coulomb.charges", ...)),
    ],
)
def test_an_entry_is_counted_through_its_whole_table(key, entry, expected):
    assert found(key, entry) == expected


@pytest.mark.parametrize(
    ("key", "entry", "message"),
    [("bonds.r0", None, "styles harmonic and gromos"), ("bonds.k2", 1, "gromos has no k2")],
)
def test_a_key_that_would_miss_an_entry_is_refused(key, entry, message):
    with pytest.raises(tc.InputError, match=message):
        found(key, entry)
