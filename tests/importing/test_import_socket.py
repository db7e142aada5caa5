"""Imports for which LAMMPS itself gives the forces, over a socket."""

import re
import shlex
import tomllib
from contextlib import chdir, closing
from pathlib import Path

import ase.io
import numpy as np
import pytest

import torchcav as tc
from tests.support import lammps_inputs, lammps_peer
from tests.support.socket_clients import (
    impatient,  # noqa: F401 (a fixture)
    lammps_clients,
    unique_name,
    write_reaxff_water,
)
from torchcav.units import ANGSTROM, ENERGY, unit_size

PLAIN = {"dynamics.backend": "torch", "dynamics.device": "cpu"}
KCAL_PER_ANGSTROM = unit_size("kcal/mol", ENERGY) / ANGSTROM
OWN_RUN = """velocity all create 290 1
fix bath all nvt temp 290 290 100
fix kinds all reaxff/species 1 10 10 species.txt
dump film all atom 10 film.dump
thermo_style custom step f_bath
run 1000
write_data end.data
"""
XML = """<simulation>
  <total_steps>8</total_steps>
  <ffcavphsocket name='lammps' mode='unix' pbc='False'>
    <address>{name}</address>
    <apply_photon>True</apply_photon> <E0>1e-3</E0> <omega_c units='inversecm'>3500</omega_c>
  </ffcavphsocket>
  <system>
    <initialize nbeads='1'>
      <file mode='xyz' units='angstrom'>init.xyz</file>
      <cell mode='abc' units='angstrom'>[10.5, 10.5, 10.5]</cell>
      <velocities mode='thermal' units='kelvin'>300</velocities>
    </initialize>
    <forces><force forcefield='lammps'></force></forces>
    <motion mode='dynamics'>
      <dynamics mode='nve'><timestep units='femtosecond'>0.25</timestep></dynamics>
    </motion>
    <ensemble><temperature units='kelvin'>300</temperature></ensemble>
  </system>
</simulation>
"""


def read(path):
    return tomllib.loads(Path(path).read_text("utf-8"))


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def forces_in_lammps(folder, script):
    """The forces in hartree/bohr on the atoms of the script, before its first fix or run."""
    text = re.split(r"(?m)^(?:velocity|run|fix \S+ all n[vp])", (folder / script).read_text())[0]
    with chdir(folder), closing(lammps_peer.start()) as lammps:
        lammps.commands_string(text)
        return lammps_peer.forces_of(lammps) * KCAL_PER_ANGSTROM


def forces_over_the_socket(config, folder, script):
    """The forces on the start, from a client that runs `script`, in the order of LAMMPS's ids."""
    with tc.SocketServer(read(config)["socket"]["name"]) as server, lammps_clients(folder) as start:
        start(script)
        sim = tc.load(config, PLAIN, calculator=server)
        forces = sim.forces(sim.initial_state())[0][0, 0, 0].numpy()
    return forces[ase.io.read(config.with_suffix(".start.xyz")).arrays["lammps_id"].argsort()]


@pytest.fixture
def cavity_md(tmp_path):
    """The inputs of cavity-md-ipi for ReaxFF water, whose data file has no charges."""
    name = unique_name()
    rest = f"fix 1 all ipi {name} 32345 unix\nrun 100000000\n"
    positions = write_reaxff_water(tmp_path, 8, rest, edge=10.5)
    edit(tmp_path / "water.data", " 0.41 ", " 0 ")
    edit(tmp_path / "water.data", " -0.82 ", " 0 ")
    rows = [f"{e} {x} {y} {z}" for e, (x, y, z) in zip("OHH" * 8, positions, strict=True)]
    (tmp_path / "init.xyz").write_text("\n".join(("26", "", *rows, "L 0 0 0", "L 0 0 0", "")))
    (tmp_path / "input.xml").write_text(XML.format(name=name))
    return tmp_path / "input.xml", tmp_path / "in.lmp", tmp_path / "out" / "water.toml"


def test_reaxff_under_cavity_md_ipi_comes_out_ready_to_run(cavity_md, tmp_path):
    notes, config = tc.import_inputs(*cavity_md), cavity_md[2]
    assert notes[-1].endswith(f"cd {tmp_path} && lmp -in in.lmp -log none")
    assert f"#   torchcav run {config} -o" in config.read_text("utf-8")
    assert any("-0.8472 e on O" in note for note in notes)
    assert not config.with_suffix(".client.lmp").exists()
    name = read(config)["socket"]["name"]
    assert f"ipi {name} 32345 unix" in cavity_md[1].read_text()
    with tc.SocketServer(name) as server, lammps_clients(tmp_path) as start:
        start("in.lmp")
        run = tc.run(config, tmp_path / "run", PLAIN, calculator=server)
    assert run.complete and np.abs(run.photon_q).max() > 0
    assert np.abs(run.energy_drift()).max() < 0.05 * run.thermal_energy


def test_gap_needs_only_the_charges_of_its_dipole(cavity_md):
    ipi, script, config = cavity_md
    text = re.sub("pair_style.*\n.*\n.*qeq.*", "pair_style quip", script.read_text())
    script.write_text(text.replace("quip", 'quip\npair_coeff * * gap.xml "Potential" 8 1'))
    edit(script, "32345 unix", "32345")
    edit(script, re.search(r"ipi \S+", text)[0], "ipi localhost")
    edit(ipi, "<E0>", f"<charge_array>{[-0.6, 0.3, 0.3] * 8}</charge_array> <E0>")
    tc.import_inputs(*cavity_md)
    assert read(config)["socket"] == {"port": 32345}
    file = read(config.with_suffix(".force_field.toml"))
    assert file["terms"] is False and file["species"]["H2O"]["bonds"] == [[1, 2], [1, 3]]
    assert [kind["charge"] for kind in file["types"].values()] == ["-0.6 e", "0.3 e"]


def test_a_script_that_runs_on_its_own_is_rewritten_as_a_client(tmp_path, command):
    write_reaxff_water(tmp_path, 8, OWN_RUN, edge=10.5)
    edit(tmp_path / "water.data", "1 1 -0.82", "1 1 -0.74")  # as charge equilibration leaves them
    config = tmp_path / f"{unique_name()}.toml"
    code, _, errors = command(f"import --lammps in.lmp -o {config.name}")
    assert code == 0 and "averaged over like molecules" in errors
    assert read(config)["dynamics"]["temperature"] == "290 K"
    types = read(config.with_suffix(".force_field.toml"))["types"].values()
    assert [float(x["charge"][:-2]) for x in types] == pytest.approx([-0.8133, 0.4067], abs=1e-4)
    client = shlex.split(re.search(r"&& (lmp .*)", errors)[1])[2]
    found = forces_over_the_socket(config, tmp_path, client)
    np.testing.assert_allclose(found, forces_in_lammps(tmp_path, "in.lmp"), rtol=0, atol=2e-6)
    assert not [x for x in ("species.txt", "film.dump", "end.data") if (tmp_path / x).exists()]


def test_a_mixture_that_cannot_be_translated_is_offered_the_socket(tmp_path):
    # fix ipi moves the origin of the cell, and a mesh would move with it.
    lammps_inputs.write_inputs(tmp_path, ("pppm 1e-4", "ewald 1e-6"))
    script, config = tmp_path / "in.lmp", tmp_path / f"{unique_name()}.toml"
    text = re.sub(r"(?m)^(fix|run|thermo_style) .*", "", script.read_text())
    script.write_text(text + "dielectric 1.5\nfix 1 all npt temp 300 300 100 iso 1 1 1000\nrun 9\n")
    with chdir(tmp_path), closing(lammps_peer.start()) as lammps:  # Its ids have gaps.
        lammps.commands_string(f"{text}reset_atoms id\nwrite_data box.data nocoeff")
    with pytest.raises(tc.InputError, match=r"dielectric.*import with --socket"):
        tc.import_inputs(None, script, config)
    with pytest.raises(tc.InputError, match="--count and --density cannot be used"):
        tc.import_inputs(None, script, config, socket=True, density="1 g/cm^3")
    notes = tc.import_inputs(None, script, config, socket=True)
    assert "atom_order" in read(config)["socket"] and "cell" in read(config)["molecules"]
    assert any("barostat is left out" in note for note in notes)
    found = forces_over_the_socket(config, tmp_path, config.with_suffix(".client.lmp"))
    np.testing.assert_allclose(found, forces_in_lammps(tmp_path, "in.lmp"), rtol=0, atol=2e-6)


@pytest.mark.parametrize("line", ["fix 2 all langevin 300 300 100 1", "neigh_modify once yes"])
def test_what_would_spoil_the_forces_of_a_client_is_taken_out(cavity_md, line):
    edit(cavity_md[1], "run 1", f"{line}\nrun 1")
    assert "water.client.lmp" in tc.import_inputs(*cavity_md)[-1]
    client = cavity_md[2].with_suffix(".client.lmp").read_text()
    assert "langevin" not in client and client.rindex("once no") > client.rfind("once yes")
    assert client.count(" ipi ") == 1 and read(cavity_md[2])["socket"]["name"] in client


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("water.data", "\n24 2", "\n25 2", "atom ids from 1 with no gaps"),
        ("in.lmp", "mass 2 1.008", "mass 2 5.5", "no element has the mass 5.5 u"),
        ("in.lmp", "run", "fix 3 all rigid single\nrun", "rigid molecule cannot couple"),
        ("in.lmp", "mass 1 15.9994", "mass 1 126.904", "no liquid of molecules"),
    ],
)
def test_refusals_name_their_cause(tmp_path, file, old, new, message):
    write_reaxff_water(tmp_path, 8, "run 10\n", edge=10.5)
    edit(tmp_path / file, old, new)
    with pytest.raises(tc.InputError, match=message):
        tc.import_inputs(None, tmp_path / "in.lmp", tmp_path / "out" / "water.toml")
    assert not (tmp_path / "out").exists()
