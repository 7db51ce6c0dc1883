"""How each operation passes dependence on. Where a rule can't be exact, it errs toward more."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from .._tracing.jaxprs import Equation, bind, output_types
from .._tracing.primitives import ANNOTATIONS, ELEMENTWISE
from .dependence import MOST_ENTRIES, Entries, TooDense, labels, linked, merged, mixed, taken, union

Rule = Callable[[Equation, list[Entries]], list[Any] | None]  # None if it knows no better than all

_MOVES = """broadcast_in_dim concatenate device_put pad reshape rev slice split squeeze stack tile
transpose unstack""".split()
_REDUCTIONS = "reduce_max reduce_min reduce_prod reduce_sum".split()
_ALONG_AN_AXIS = "cumlogsumexp cummax cummin cumprod cumsum sort".split()
_OF_MATRICES = "cholesky eig eigh geqrf householder_product lu qr svd triangular_solve".split()
_SCATTERS = "scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub".split()
# A product with a matrix this small is taken as full, so that its values needn't be read.
_SMALL = 8


def _broadcast(array: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    ordered = array.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(np.expand_dims(ordered, added), shape)


# XLA would compile each of these for each shape, and they are the commonest.
_BY_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "slice": lambda array, start_indices, limit_indices, strides: array[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))
    ],
    "squeeze": lambda array, dimensions: np.squeeze(array, dimensions),
}


def _shapes(eqn: Equation) -> list[tuple[int, ...]]:
    return [aval.shape for aval in output_types(eqn)]


def _spread(entries: Entries, shape: tuple[int, ...]) -> Any:
    if entries.rows is None or entries.shape == shape:
        return entries.rows
    return taken(entries.rows, np.broadcast_to(labels(entries.shape), shape))


def _elementwise(eqn: Equation, inputs: list[Entries]) -> list[Any]:
    return [union([_spread(entries, *_shapes(eqn)) for entries in inputs])]


def _select(eqn: Equation, inputs: list[Entries]) -> list[Any]:
    (which, *cases), (shape,) = inputs, _shapes(eqn)
    if which.compute is None or eqn.invars[0].aval.size <= _SMALL:  # pyright: ignore
        return _elementwise(eqn, cases)
    chosen = [np.where(which.value == i, labels(shape), -1) for i in range(len(cases))]
    return [union([taken(case.rows, mask) for case, mask in zip(cases, chosen, strict=True)])]


def _moved(eqn: Equation, arrays: list[Entries], indices: list[Any], **changes: Any) -> list[Any]:
    """Run the operation on the labels of the entries, to see where each one goes."""
    starts = np.cumsum([0, *(entries.size for entries in arrays)])
    labelled = [labels(a.shape) + start for a, start in zip(arrays, starts, strict=False)]

    def own(found: np.ndarray, i: int) -> Any:
        inside = (starts[i] <= found) & (found < starts[i + 1])
        return taken(arrays[i].rows, np.where(inside, found - starts[i], -1))

    if function := _BY_NUMPY.get(eqn.primitive.name):
        outputs = [function(*labelled, **eqn.params)]
    else:
        outputs = map(np.asarray, bind(eqn, [*labelled, *indices], **changes))
    moving = [i for i, entries in enumerate(arrays) if entries.rows is not None]
    return [union([own(found, i) for i in moving]) for found in outputs]


def _move(eqn: Equation, inputs: list[Entries]) -> list[Any]:
    if eqn.primitive.name in ("reshape", "squeeze") and eqn.params.get("dimensions") is None:
        return [inputs[0].rows]
    return _moved(eqn, inputs, [])


def _read(eqn: Equation, inputs: list[Entries]) -> list[Any]:
    """A gather or a dynamic slice. An index that isn't known may point anywhere along its axis."""
    (array, *indices), is_gather = inputs, eqn.primitive.name == "gather"
    changes = {"fill_value": -1} if is_gather else {}
    if all(index.compute for index in indices):
        return _moved(eqn, [array], [index.value for index in indices], **changes)
    if is_gather:
        axes = eqn.params["dimension_numbers"].start_index_map
    else:
        sizes = zip(eqn.params["slice_sizes"], array.shape, strict=True)
        axes = [axis for axis, (part, whole) in enumerate(sizes) if part < whole]
    rows, groups = merged(array, axes)
    zeros = [np.zeros(index.shape, np.int32) for index in indices]
    return [taken(rows, *bind(eqn, [np.broadcast_to(groups, array.shape), *zeros], **changes))]


def _update(eqn: Equation, inputs: list[Entries]) -> list[Any]:
    array, update, *indices = inputs
    if all(index.compute for index in indices):
        return _moved(eqn, [array, update], [index.value for index in indices])
    return [union([array.rows, mixed([update], array.shape)])]


def _scatter(eqn: Equation, inputs: list[Entries]) -> list[Any]:
    array, indices, updates = inputs
    if indices.compute is None:
        return [union([array.rows, mixed([updates], array.shape)])]

    def add(values: Any) -> Any:
        where, mode = eqn.params["dimension_numbers"], eqn.params["mode"]
        return lax.scatter_add(np.zeros(array.shape), indices.value, values, where, mode=mode)

    # The transpose reads, for each update, the label of the place that it goes to.
    (found,) = jax.linear_transpose(add, np.zeros(updates.shape))(labels(array.shape) + 1.0)
    targets, kept = np.asarray(found, int) - 1, labels(array.shape).ravel()
    if eqn.primitive.name == "scatter":
        kept[targets[targets >= 0]] = -1
    written = linked(updates.rows, labels(updates.shape), targets, array.size)
    return [union([taken(array.rows, kept), written])]


def _reduce(eqn: Equation, inputs: list[Entries]) -> list[Any]:
    return [merged(inputs[0], eqn.params["axes"])[0]]


def _along_an_axis(eqn: Equation, inputs: list[Entries]) -> list[Any]:
    axis = eqn.params["dimension" if eqn.primitive.name == "sort" else "axis"]
    lines = [merged(entries, [axis]) for entries in inputs]
    return [taken(rows, np.broadcast_to(groups, inputs[0].shape)) for rows, groups in lines]


def _of_matrices(eqn: Equation, inputs: list[Entries]) -> list[Any]:
    return [mixed(inputs, shape, len(inputs[0].shape) - 2) for shape in _shapes(eqn)]


def _inner_solves(eqn: Equation, inputs: list[Entries]) -> list[Any] | None:
    batch = eqn.params["batch"]
    own = [entries for entries, has in zip(inputs, batch.mapped, strict=True) if all(has)]
    shared = [entries for entries in inputs if entries not in own]
    return [union([mixed(own, s, len(batch.sizes)), mixed(shared, s)]) for s in _shapes(eqn)]


def _product(eqn: Equation, inputs: list[Entries]) -> list[Any]:
    summed, batch = eqn.params["dimension_numbers"]

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        """As (batch, free, summed)."""
        free = [a for a in range(array.ndim) if a not in (*batch[side], *summed[side])]
        groups = (batch[side], free, summed[side])
        sizes = [int(np.prod([array.shape[a] for a in group])) for group in groups]
        return array.transpose([a for group in groups for a in group]).reshape(sizes)

    def through(side: int) -> Any:
        entries, other = inputs[side], inputs[1 - side]
        if entries.rows is None:
            return None
        own, (shape,) = arranged(labels(entries.shape), side), _shapes(eqn)
        count, width, length = own.shape
        results = labels(shape).reshape(count, *((-1, width) if side else (width, -1)))
        results = results.swapaxes(1, 2) if side else results
        if other.compute is None or length <= _SMALL:
            sums = labels((count, width, 1))
            rows = linked(entries.rows, own, sums, sums.size)
            return linked(rows, sums, results, results.size)
        b, j, k = np.nonzero(arranged(other.value, 1 - side))
        if len(b) * width > MOST_ENTRIES:
            raise TooDense
        return linked(entries.rows, own[b, :, k], results[b, :, j], results.size)

    return [union([through(0), through(1)])]


def _convolution(eqn: Equation, inputs: list[Entries]) -> list[Any] | None:
    """A sum of moves: one for each entry of the smaller operand."""
    side = int(inputs[1].size > inputs[0].size)
    signal, kernel = inputs[side], inputs[1 - side]
    if kernel.size > 256:
        return None
    parts = [mixed([kernel], _shapes(eqn)[0])]
    for tap in np.eye(kernel.size):
        pair = [labels(signal.shape) + 1.0, tap.reshape(kernel.shape)][:: 1 - 2 * side]
        (found,) = bind(eqn, pair, preferred_element_type=None)
        parts.append(taken(signal.rows, np.rint(found).astype(int) - 1))
    return [union(parts)]


RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE | ANNOTATIONS, _elementwise),
    **dict.fromkeys(_MOVES, _move),
    **dict.fromkeys(_REDUCTIONS, _reduce),
    **dict.fromkeys(_ALONG_AN_AXIS, _along_an_axis),
    **dict.fromkeys(_OF_MATRICES, _of_matrices),
    **dict.fromkeys(_SCATTERS, _scatter),
    "conv_general_dilated": _convolution,
    "dot_general": _product,
    "dynamic_slice": _read,
    "dynamic_update_slice": _update,
    "gather": _read,
    "jaxlm": _inner_solves,
    "select_n": _select,
}
