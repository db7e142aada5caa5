"""Figure 8: cavity 3, with six boxes for 36 modes."""

import panels

picture, (left, right) = panels.figure(1, 2)
panels.multimode_against_single(left, right, "cavity3", (2100, 2600))
panels.save(picture, "figure_08")
