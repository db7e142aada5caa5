"""Turns the inputs of i-PI and LAMMPS into a config, a force field and a start state."""
