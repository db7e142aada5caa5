"""SIMD vectors for Numba, and the arithmetic on them.

SIMD (single instruction, multiple data) means that one instruction of the processor acts on several
numbers at once. The kernels use these words:

- A vector has WIDTH = 16 lanes, with one float in each. Its type is written `Lanes`. A lane may
  belong to a box, a molecule or a site, depending on the kernel. One kernel takes wider vectors.
- A row is one vector in memory, and `Rows` is an array [row, WIDTH].
- A mask is the result of a comparison, with a truth value for each lane.
- To splat a number is to copy it into every lane. A horizontal operation combines the lanes of one
  vector, where all others treat each lane by itself.
- A dual number carries a tangent beside its value: the derivative along one direction. This is
  forward-mode automatic differentiation. The code that computes forces gives a Hessian-vector
  product when it is compiled for dual lanes. Dual numbers are stored in arrays of a complex type.
"""
