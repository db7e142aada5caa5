"""Stores what the first client of a socket answered, so that a run resumes only with the same."""

import h5py

from torchcav.config.schema import check_format
from torchcav.external.ipi_protocol import Answer
from torchcav.external.served import Served
from torchcav.storage import hdf5

_GROUP, _FORMAT = "clients", 1


def put_answer(file: h5py.File, served: Served | None) -> None:
    """Writes the box on which clients are tested, with its energy and its forces."""
    if served and served.vetting and (answer := served.vetting.expected):
        group = file.create_group(_GROUP)
        group.attrs["format_version"] = _FORMAT
        hdf5.put(group, "positions", served.vetting.positions, "positions")
        hdf5.put(group, "energy", answer.energy, "energy")
        group.create_dataset("forces", data=answer.forces).attrs["units"] = "hartree/bohr"


def expect_stored_answer(file: h5py.File, served: Served | None) -> None:
    """Makes the stored answer the one that every client must repeat."""
    if served and (group := file.get(_GROUP)):
        check_format(int(group.attrs["format_version"]), _FORMAT, "the record of the run's clients")
        answer = Answer(float(group["energy"][()]), group["forces"][...])
        served.expect(group["positions"][...], answer)
