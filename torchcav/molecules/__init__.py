"""The molecules of one box: topology, force-field terms, point-charge dipole and packing."""
