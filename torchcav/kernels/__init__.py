"""Compiled kernels, which compute the same numbers as the plain torch code in less time.

A kernel is one compiled function that does the work of many torch operations. `interface` says what
the kernels of a device must offer, `registry` finds them, and `autograd` makes a force-field kernel
differentiable. Everything that crosses this boundary is a tensor.
"""
