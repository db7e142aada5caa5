"""The GPU kernels, which Warp compiles. The module `kernels` is their entry point.

Warp compiles the same source for a CPU, and that is how it is tested. So the kernels use nothing
that differs there: no tiles, no shared memory and no native code. These words are used throughout:

- A site is an atom or a virtual site. Lennard-Jones and Coulomb, the pair terms, act between sites.
  An arm is the separation vector between two sites or two atoms.
- A task is a function that one thread runs for one index. A piece of work is a task together with
  its data and its number of threads.
- A stage is a list of pieces of work that do not depend on each other. They share one launch.
- A part is a fixed share of the pair terms of one site, which one thread adds up. The parts are
  then added in a fixed order. No floating-point number is ever added atomically, so a result is the
  same in every run, and does not depend on the other boxes of the batch.
- The tangent variant of a task gives the derivative of the gradient along a vector, which is the
  Hessian-vector product, in place of the gradient.
"""
