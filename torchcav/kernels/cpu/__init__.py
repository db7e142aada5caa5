"""The CPU kernels, which Numba compiles. The module `kernels` is their entry point.

They do arithmetic on SIMD vectors; the package `simd` explains lanes, rows and dual numbers. These
further words are used throughout:

- A site is an atom or a virtual site. Lennard-Jones and Coulomb, the pair terms, act between sites.
  An arm is the separation vector between two sites or two atoms.
- A group is WIDTH small boxes, quarters of boxes or identical molecules, with one in each lane.
  A box is quartered if it consists of four runs of molecules that are alike.
- A cluster is WIDTH neighbouring sites of one large box, with one in each lane.
- A part is a fixed share of the pair terms of a group or a box. Each part has its own energy and
  gradient, and these are always summed in the same order. Therefore no result depends on the number
  of threads.
- A task is the work that one thread gets, and a job is the tuple of inputs that all tasks share.
- A workspace is the memory that a kernel reuses from call to call. A slot is the piece of it that
  holds one group or one box while threads work on it. Scratch memory belongs to one task.
"""
