"""The exported file against the H5MD 1.1 specification and its units module 1.0."""

import h5py
import numpy as np
import pytest

import torchcav as tc
from tests.support.helpers import SHORT, merged
from torchcav.units import ANGSTROM

PARTICLES = "particles/trajectory"
WATER = {"molecules.count": 4, "molecules.density": "1 g/cm^3", "output.atoms_every": "10 fs"}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    run = tc.run("water", tmp_path_factory.mktemp("water"), merged(WATER, SHORT))
    tc.export(run, run.folder / "box.h5md")
    with h5py.File(run.folder / "box.h5md") as opened:
        yield opened


def text(item, name, shape=(), fixed=True):
    attribute = item.attrs.get_id(name)
    kind = attribute.get_type()
    assert attribute.shape == shape and kind.get_cset() == h5py.h5t.CSET_ASCII
    assert kind.is_variable_str() != fixed
    return np.array(item.attrs[name]).astype(str).tolist()


def integers(item, name):
    assert item.attrs[name].dtype.kind == "i"
    return item.attrs[name].tolist()


def test_the_metadata(file):
    assert integers(file["h5md"], "version") == [1, 1]
    assert text(file["h5md/author"], "name")
    assert text(file["h5md/creator"], "name") == "torchcav"
    assert text(file["h5md/creator"], "version") == tc.__version__
    assert integers(file["h5md/modules/units"], "version") == [1, 0]
    assert text(file["h5md/modules/units"], "system") == "SI with Angstrom, u and e"


def test_the_particles_and_their_box(file):
    group = file[PARTICLES]
    assert integers(group["box"], "dimension") == 3
    assert text(group["box"], "boundary", (3,)) == ["periodic"] * 3
    assert group["species"].dtype.kind == "i" and group["species"][()].tolist() == [8, 1, 1] * 4
    assert group["mass"][:3] == pytest.approx([15.9994, 1.008, 1.008])
    edge = (4 * 18.0154 / 0.602214) ** (1 / 3)
    np.testing.assert_allclose(group["box/edges/value"], [edge * np.eye(3)] * 7, 1e-5)
    oxygen, hydrogen = group["position/value"][0, :2]
    assert np.linalg.norm(oxygen - hydrogen) == pytest.approx(1.78 / ANGSTROM, abs=0.1)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        (f"{PARTICLES}/position", (12, 3)),
        (f"{PARTICLES}/velocity", (12, 3)),
        (f"{PARTICLES}/box/edges", (3, 3)),
        ("observables/dipole", (3,)),
    ],
)
def test_every_series_is_linked_to_the_steps_and_times_of_the_positions(name, shape, file):
    element, position = file[name], file[f"{PARTICLES}/position"]
    assert element["step"] == position["step"] and element["time"] == position["time"]
    assert element["step"].dtype.kind == "i" and (np.diff(element["step"]) > 0).all()
    np.testing.assert_allclose(element["time"], np.arange(7) / 100)
    assert element["value"].shape == (7, *shape)


def test_units_are_of_fixed_length_where_mdanalysis_allows(file):
    read_by_mdanalysis = "position/time", "position/value", "velocity/value"
    units = [text(file[PARTICLES][name], "unit", fixed=False) for name in read_by_mdanalysis]
    units += [text(file[PARTICLES][name], "unit") for name in ("box/edges/value", "mass")]
    units.append(text(file["observables/dipole/value"], "unit"))
    assert units == ["ps", "Angstrom", "Angstrom ps-1", "Angstrom", "u", "e Angstrom"]
