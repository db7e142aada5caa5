"""Figure 9: cavity 4, with all boxes in the middle of the mirror."""

import panels
import repeated_momenta

SPAN = 2000, 2700

picture, (left, middle, right) = panels.figure(1, 3)
panels.multimode_against_single(left, middle, "cavity4", SPAN)
panels.draw(right, repeated_momenta.spectrum(), ("cavity4", 1), "tab:orange", "cavity4", SPAN)
right.set(title="(c) with the same momenta each time")
panels.save(picture, "figure_09")
