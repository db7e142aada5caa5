"""The force field of a large box, with clusters of sites and mesh Ewald."""
