"""Figure 8: cavity 3, with six boxes for 36 modes."""

import panels

panels.multimode_against_single(8, "cavity3", (2100, 2600))
