"""Runs the instructions of a `NetworkProgram` for atoms of one element, with one in each lane."""

import math
from typing import Any

from torchcav.kernels.cpu.simd.blocks import (
    BLOCK,
    add_matrix_product,
    block_product,
    block_sum,
    load_block,
    load_numbers,
    polynomial,
    power_of_two,
    store_block,
    zero_block,
)
from torchcav.kernels.cpu.simd.functions import nearest_integer, where
from torchcav.kernels.cpu.simd.lanes import Rows, fixed, inline, item, like, load, routine, store

_EXPONENTIAL = tuple(1 / math.factorial(n) for n in range(14))
_SATURATED = 50.0  # Beyond this, the logistic function is 0 or 1 to within 2e-22.
_LN2 = math.log(2)


@inline
def _silu(memory: Rows, target: int, slope: int) -> None:
    """Replaces the block `target` by x / (1 + exp(−x)), and puts the derivative into `slope`."""
    for row in range(BLOCK):
        x = load(memory, target + row)
        power = where(x < -_SATURATED, _SATURATED, where(x < _SATURATED, 0.0 - x, -_SATURATED))
        whole = nearest_integer(power * (1 / _LN2))
        series = polynomial(power - whole * _LN2, _EXPONENTIAL, 8)
        logistic = 1.0 / (1.0 + series * power_of_two(whole))
        value = x * logistic
        store(memory, target + row, value)
        store(memory, slope + row, logistic + value * (1.0 - logistic))


@routine
def execute(program: Any, matrices: Any, count: int, sizes: Any, memory: Rows) -> None:
    """Runs the first `count` instructions, with the matrices of one element.

    `sizes` [kind + 2] is zero for a kind of which none of these atoms has a neighbour. Its last
    entry is zero if the values are not wanted.
    """
    instructions, terms, coefficients = program
    for at in range(0, 7 * count, 7):
        if item(sizes, fixed(instructions, at + 2)) == 0:
            continue
        total = zero_block(memory)
        if fixed(instructions, at + 3):
            bias = load_numbers(matrices, BLOCK * BLOCK * fixed(instructions, at + 3))
            total = block_sum(total, block_product(bias, like(1.0, memory)))
        for term in range(fixed(instructions, at + 4), fixed(instructions, at + 5)):
            if item(sizes, fixed(terms, 3 * term + 2)) != 0:
                source = load_block(memory, fixed(terms, 3 * term))
                matrix = BLOCK * BLOCK * fixed(terms, 3 * term + 1)
                total = add_matrix_product(total, source, matrices, matrix)
        for term in range(fixed(instructions, at + 5), fixed(instructions, at + 6)):
            first = load_block(memory, fixed(terms, 3 * term))
            second = load_block(memory, fixed(terms, 3 * term + 1))
            scaled = block_product(first, fixed(coefficients, term))
            total = block_sum(total, block_product(scaled, second))
        store_block(memory, fixed(instructions, at), total)
        if fixed(instructions, at + 1) >= 0:
            _silu(memory, fixed(instructions, at), fixed(instructions, at + 1))
