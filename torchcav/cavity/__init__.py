"""Photon modes, their coupling to the dipoles of the boxes, and the drives that excite them."""
