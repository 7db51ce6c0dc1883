"""Which code a factorisation or a product gets, by its size."""

import math
import operator
from collections.abc import Sequence

from ...graph import Graph, Op
from ..code.arrays import Array
from ..matrices import elimination, lapack, products, reflection
from ..matrices.storage import transpose
from . import layout, triangles

FACTORISATIONS = frozenset("cholesky eigh lu qr svd triangular_solve".split())
# Up to this many columns, a factorisation is faster with a member in each lane.
_LARGEST_ACROSS_LANES, _LARGEST_LU_ACROSS_LANES = 48, 32
_LONGEST_SIDE_ACROSS_LANES = 64  # of a product
# One member's matrix is eliminated by vectors from this size on, which is at least one vector.
_LEAST_BY_VECTORS = 16
# A product repays the copying of its operands from this many rows, columns and terms on.
_LEAST_SIDES = (32, 32, 12)


def is_small(name: str, shape: Sequence[int]) -> bool:
    return min(shape[-2:]) <= (_LARGEST_LU_ACROSS_LANES if name == "lu" else _LARGEST_ACROSS_LANES)


def has_large_matrices(graph: Graph) -> bool:
    """Whether the lanes must run along one member's arrays."""

    def is_large(op: Op) -> bool:
        if op.name in FACTORISATIONS:
            return not is_small(op.name, op.inputs[0].shape)
        return op.name == "dot_general" and min(_sides(op)) > _LONGEST_SIDE_ACROSS_LANES

    return any(map(is_large, graph.walk()))


def factorise(op: Op, inputs: Sequence[Array], wanted: Sequence[bool]) -> list[Array]:
    """Of one real matrix. Small ones other than Cholesky's were rewritten as array code."""
    matrix, params = inputs[0], op.params
    by_vectors = matrix.emitter.alone and matrix.shape[0] >= _LEAST_BY_VECTORS
    if op.name == "cholesky":
        return [(elimination if by_vectors else triangles).cholesky(matrix)]
    if op.name == "lu":
        return elimination.lu(matrix)
    if op.name == "qr":
        return reflection.qr(matrix, params["full_matrices"], wanted[0])
    if op.name == "svd":
        return lapack.svd(matrix, params["full_matrices"], params["compute_uv"])
    if op.name == "eigh":
        return lapack.eigh(matrix, params["lower"])
    right, lower, left_side = inputs[1], params["lower"], params["left_side"]
    if params["transpose_a"] == left_side:
        matrix, lower = transpose(matrix), not lower
    substitute = (elimination if by_vectors else triangles).substitute
    right = right if left_side else transpose(right)
    solution = substitute(matrix, right, lower, params["unit_diagonal"])
    return [solution if left_side else transpose(solution)]


def is_blocked(op: Op, operands: Sequence[Array]) -> bool:
    """Whether a `dot_general` is for `blocked_product`."""
    dtype, sides = op.outputs[0].dtype, _sides(op)
    is_plain = dtype.kind == "f" and all(operand.dtype == dtype for operand in operands)
    is_large = all(map(operator.ge, sides, _LEAST_SIDES))
    return operands[0].emitter.alone and is_plain and is_large


def blocked_product(op: Op, operands: Sequence[Array]) -> Array:
    (summed, _), (rows, columns, terms) = op.params["dimension_numbers"], _sides(op)

    def as_matrix(array: Array, summed: Sequence[int]) -> Array:
        order = [*(axis for axis in range(len(array.shape)) if axis not in summed), *summed]
        array = array if order == sorted(order) else layout.transpose(array, order)
        is_matrix = len(order) == 2 and len(summed) == 1
        return array if is_matrix else layout.reshape(array, (array.size // terms, terms))

    is_symmetric = operands[0] is operands[1] and summed[0] == summed[1]
    left = as_matrix(operands[0], summed[0])
    right = left if is_symmetric else as_matrix(operands[1], summed[1])
    result, shape = products.product(left, right, is_symmetric), op.outputs[0].shape
    return result if shape == (rows, columns) else layout.reshape(result, shape)


def _sides(op: Op) -> tuple[int, int, int]:
    """The rows, columns and terms of a product; or zeros, if it has batch axes."""
    (summed, _), (batch, _) = op.params["dimension_numbers"]
    terms = math.prod(op.inputs[0].shape[axis] for axis in summed)
    if batch or not terms:
        return 0, 0, 0
    return math.prod(op.inputs[0].shape) // terms, math.prod(op.inputs[1].shape) // terms, terms
