"""Runs the instructions of a `NetworkProgram`. A thread computes one block for one centre."""

from functools import cache

import warp as wp

from torchcav.kernels.gpu.launch import Task, task
from torchcav.kernels.gpu.surface.numbers import arithmetic
from torchcav.kernels.gpu.terms.variant import Variant
from torchcav.kernels.surface_interface import BLOCK


@cache
def instruction_task(variant: Variant) -> Task:
    """Returns the task for some instructions that do not depend on each other."""
    real, number, paired, times, applied = arithmetic(variant)
    Row = wp.types.vector(BLOCK, real)

    @wp.struct
    class Instructions:
        instructions: wp.array2d[int]
        terms: wp.array[wp.vec3i]
        coefficients: wp.array[real]
        matrices: wp.array3d[Row]  # [element, matrix, input]
        element: wp.array[int]  # [atom]
        memory: wp.array2d[number]

    @task
    def execute(data: Instructions, index: int) -> None:
        centre, own = index % data.memory.shape[1], data.instructions[index // data.memory.shape[1]]
        element, one = (
            int(data.element[centre % data.element.shape[0]]),
            paired(real(1.0), real(0.0)),
        )
        total = wp.outer(data.matrices[element, own[3], 0], one)
        for term in range(own[4], own[5]):
            source, matrix = data.terms[term][0], data.terms[term][1]
            for row in range(BLOCK):
                total += wp.outer(
                    data.matrices[element, matrix, row], data.memory[source + row, centre]
                )
        for term in range(own[5], own[6]):
            first, second = data.terms[term][0], data.terms[term][1]
            for row in range(BLOCK):
                product = times(data.memory[first + row, centre], data.memory[second + row, centre])
                total[row] = total[row] + data.coefficients[term] * product
        for row in range(BLOCK):
            x = total[row]
            if own[1] >= 0:
                plain = real(1.0) / (real(1.0) + wp.exp(-x[0]))
                logistic = applied(x, plain, plain * (real(1.0) - plain))
                x = times(x, logistic)
                data.memory[own[1] + row, centre] = logistic + times(x, one - logistic)
            data.memory[own[0] + row, centre] = x

    return execute
