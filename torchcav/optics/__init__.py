"""Classical optics of a liquid cell: materials, the transfer matrix, and stacks of mirrors."""
