"""Figure 7: cavity 2, with three times as many modes as boxes."""

import panels

panels.multimode_against_single(7, "cavity2", (2150, 2550))
