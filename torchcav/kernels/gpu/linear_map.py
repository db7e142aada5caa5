"""Multiplies rows of float64 numbers by a sparse matrix. Dipoles, modes and all sums use this."""

import torch
import warp as wp
from torch import Tensor

from torchcav.kernels.device_interface import SparseMatrix
from torchcav.kernels.gpu.launch import Stage, Work, task

_LONGEST_SUM = 128  # A longer sum is divided among threads, and takes a further stage.


@wp.struct
class Product:
    source: wp.array2d[wp.float64]  # [row, input]
    target: wp.array2d[wp.float64]  # [row, output]
    addend: wp.array2d[wp.float64]  # as the target, or empty
    counts: wp.array[int]  # [output]: how many terms it has
    inputs: wp.array2d[int]  # [term, output]
    values: wp.array3d[wp.float64]  # [replica or 1, term, output]
    rows_per_replica: int


@task
def _product(data: Product, index: int) -> None:
    row, output = index // data.target.shape[1], index % data.target.shape[1]
    replica, total = row // data.rows_per_replica, wp.float64(0.0)
    for term in range(data.counts[output]):
        total += data.values[replica, term, output] * data.source[row, data.inputs[term, output]]
    if data.addend.shape[0] > 0:
        total += data.addend[row, output]
    data.target[row, output] = total


def linear_map(
    matrix: SparseMatrix, source: Tensor, target: Tensor, addend: Tensor | None = None
) -> list[Stage]:
    """Returns the stages that write `source` @ `matrix` + `addend` to `target`, each [row, n].

    If the matrix differs between replicas, the rows of each replica must be consecutive.
    """
    order = matrix.outputs.argsort(stable=True)
    inputs, outputs, values = matrix.inputs[order], matrix.outputs[order], matrix.values[:, order]
    term = torch.arange(len(order), device="cpu") - torch.searchsorted(outputs, outputs)
    if not len(term) or term.max() < _LONGEST_SUM:
        return [[_work(inputs, outputs, values, term, source, target, addend)]]
    opens = term % _LONGEST_SUM == 0
    chunks = source.new_empty(len(source), int(opens.sum()))
    first = _work(inputs, opens.cumsum(0) - 1, values, term % _LONGEST_SUM, source, chunks, None)
    return [[first], *linear_map(SparseMatrix.of_sums(outputs[opens]), chunks, target, addend)]


def row_sums(source: Tensor, target: Tensor, addend: Tensor | None = None) -> list[Stage]:
    """Returns the stages that add up each row of `source` [row, n] into `target`, of any shape."""
    matrix = SparseMatrix.of_sums(torch.zeros(source.shape[1], dtype=torch.int64, device="cpu"))
    return linear_map(matrix, source, target.view(len(source), 1), addend)


def _work(
    inputs: Tensor,
    outputs: Tensor,
    values: Tensor,
    term: Tensor,
    source: Tensor,
    target: Tensor,
    addend: Tensor | None,
) -> Work:
    """Lays the matrix out by term and output, so that neighbouring threads read neighbours."""
    counts = outputs.bincount(minlength=target.shape[1])
    shape = int(counts.max()), len(counts)
    padded_inputs, padded_values = inputs.new_zeros(shape), values.new_zeros(len(values), *shape)
    padded_inputs[term, outputs], padded_values[:, term, outputs] = inputs, values
    return _product.work(
        target.numel(),
        source=source,
        target=target,
        addend=addend,
        counts=counts.to(source.device, torch.int32),
        inputs=padded_inputs.to(source.device, torch.int32),
        values=padded_values.to(source.device),
        rows_per_replica=len(source) // len(values),
    )
