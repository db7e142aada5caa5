"""Reads the topologies of AMBER, GROMACS and OpenMM, and the structures that go with them."""
