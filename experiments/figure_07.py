"""Figure 7: cavity 2, with three times as many modes as boxes."""

import panels

picture, (left, right) = panels.figure(1, 2)
panels.multimode_against_single(left, right, "cavity2", (2150, 2550))
panels.save(picture, "figure_07")
