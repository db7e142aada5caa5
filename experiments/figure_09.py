"""Figure 9: cavity 4, with all boxes in the middle of the mirror."""

import panels

panels.multimode_against_single(9, "cavity4", (2000, 2700))
