"""Operations that a kernel runs as simpler ones, written in JAX."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._tracing.jaxprs import Equation, bind, input_types, output_types, reads_input, replay
from ...expansions import expansion
from ...graph import as_loop
from ...program import Batch, Program
from ...xla.loops import run_alone
from .linalg import FACTORISATIONS, is_small

# Where there is no blocked code, XLA with LAPACK overtakes array code above this many columns.
_LARGEST_AS_ARRAYS = 64
# A sort compares every pair, and a convolution has a table of its windows.
_LONGEST_SORT, _MOST_WINDOW_ENTRIES = 128, 2**18
_LONGEST_RUN, _BLOCK = 128, 32


def rewrite(eqn: Equation) -> Any:
    """A closed jaxpr to run in place of an equation, or None."""
    name, types = eqn.primitive.name, input_types(eqn)
    function = _REWRITES.get(name)
    if name in FACTORISATIONS and has_own_code(name, types[0]):
        if types[0].ndim == 2:
            return None
        function = partial(_each_matrix, eqn)
    if name in FACTORISATIONS and (function is None or is_small(name, types[0].shape)):
        return expansion(eqn, _LARGEST_AS_ARRAYS)
    if function is None or not _fits(eqn):
        return None
    types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in types]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return jax.make_jaxpr(partial(function, **eqn.params))(*types)


def has_own_code(name: str, matrix: Any) -> bool:
    """Whether the kernel factorises matrices of this type without a rewrite."""
    if matrix.dtype.kind != "f" or (name == "lu" and matrix.shape[-1] != matrix.shape[-2]):
        return False
    return name in ("cholesky", "triangular_solve") or not is_small(name, matrix.shape)


def _each_matrix(eqn: Equation, *stacks: Array, **_: Any) -> list[Array]:
    if stacks[0].ndim == 2:
        return bind(eqn, stacks)
    return lax.map(lambda parts: _each_matrix(eqn, *parts), stacks)


def _permutation(pivots: Array, *, permutation_size: int) -> Array:
    shape, last = (*pivots.shape[:-1], permutation_size), pivots.ndim - 1
    places = lax.broadcasted_iota(pivots.dtype, shape, last)

    def swap(order: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        first, second = places == pair[0], places == pair[1][..., None]
        a, b = (jnp.sum(order, -1, order.dtype, keepdims=True, where=at) for at in (first, second))
        return jnp.where(first, b, jnp.where(second, a, order)), None

    pairs = lax.iota(pivots.dtype, pivots.shape[-1]), jnp.moveaxis(pivots, -1, 0)
    return lax.scan(swap, places, pairs)[0]


def _fits(eqn: Equation) -> bool:
    name, params, types = eqn.primitive.name, eqn.params, input_types(eqn)
    if name == "scatter":
        return params["update_jaxpr"] is not None and not reads_input(params["update_jaxpr"], 1)
    if name == "pow":
        return types[0].dtype.kind == "c"
    if name == "sort":
        return types[0].shape[params["dimension"]] <= _LONGEST_SORT and types[0].dtype.kind != "c"
    if name == "conv_general_dilated":
        _, taps, places = params["dimension_numbers"]
        shapes = [(types[1].shape, taps), (output_types(eqn)[0].shape, places)]
        entries = math.prod(shape[axis] for shape, axes in shapes for axis in axes[2:])
        return 0 < entries <= _MOST_WINDOW_ENTRIES
    return True


def _cumulative(combine: Callable[..., Array], x: Array, *, axis: int, reverse: bool) -> Array:
    rows = jnp.moveaxis(x, axis, 0)
    rows = _running(combine, rows[::-1])[::-1] if reverse else _running(combine, rows)
    return jnp.moveaxis(rows, 0, axis)


def _running(combine: Callable[..., Array], rows: Array) -> Array:
    """A long run is taken in blocks, so that its rounding error grows slowly."""

    def step(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        total = lax.select(carry[0], combine(carry[1], row), row)
        return (jnp.bool_(True), total), total

    count, shape = len(rows), rows.shape[1:]
    if count <= _LONGEST_RUN:
        return lax.scan(step, (jnp.bool_(False), jnp.zeros(shape, rows.dtype)), rows)[1]
    padded = jnp.pad(rows, [(0, -count % _BLOCK), *[(0, 0)] * len(shape)])
    blocks = lax.map(partial(_running, combine), padded.reshape(-1, _BLOCK, *shape))
    later = combine(_running(combine, blocks[:-1, -1])[:, None], blocks[1:])
    return jnp.concatenate([blocks[:1], later]).reshape(-1, *shape)[:count]


def _apply_at(target: Array, places: Array, updates: Array, **params: Any) -> Array:
    """`target.at[places].apply(f)`, which applies f as often as a place is named."""
    ones, zeros = (lax.full_like(a, fill, np.int32) for a, fill in ((updates, 1), (target, 0)))
    counts = lax.scatter_add(zeros, places, ones, params["dimension_numbers"], mode=params["mode"])
    function = jnp.vectorize(lambda old: replay(params["update_jaxpr"], [old, old])[0])

    def once_more(number: Any, values: Array) -> Array:
        return lax.select(counts > number, function(values), values)

    if params["unique_indices"]:
        return once_more(0, target)
    return lax.fori_loop(0, jnp.max(counts, initial=0), once_more, target)


def _complex_power(z: Array, w: Array) -> Array:
    """As separate operations, so that the logarithm of a constant base is taken only once."""
    w = w.astype(z.dtype)
    return jnp.where(w == 0, 1, jnp.where((z == 0) & (w.real > 0), 0, jnp.exp(w * jnp.log(z))))


def _place_of(extreme: Callable[..., Array], x: Array, *, axes: Any, index_dtype: Any) -> Array:
    places = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
    found = (x == extreme(x, axes, keepdims=True)) | (x != x)
    return jnp.min(jnp.where(found, places, x.shape[axes[0]] - 1), axes)


def _sort(*arrays: Array, dimension: int, num_keys: int, is_stable: bool) -> list[Array]:
    """Each entry goes to the place that counts the entries before it. NaN comes last."""
    arrays = tuple(jnp.moveaxis(array, dimension, -1) for array in arrays)
    places = lax.iota(np.uint32, arrays[0].shape[-1])
    before = places < places[:, None]
    for key in arrays[:num_keys][::-1]:
        own, other = key[..., :, None], key[..., None, :]
        less, more = (other < own) | (own != own), (other > own) | (other != other)
        before = jnp.where(less == more, before, less)
    ranks = jnp.sum(before, -1, np.uint32)
    order = jnp.sum(jnp.where(ranks[..., None, :] == places[:, None], places, 0), -1, np.uint32)
    arrays = tuple(jnp.take_along_axis(array, order, -1, mode="clip") for array in arrays)
    return [jnp.moveaxis(array, -1, dimension) for array in arrays]


def _top_k(x: Array, *, k: int, axis: int = -1, is_stable: bool = True) -> list[Array]:
    keys = x = jnp.moveaxis(x, axis, -1)
    if jnp.issubdtype(x.dtype, jnp.floating):  # Unlike a sort, it goes by IEEE's total order.
        keys = lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))
        keys = jnp.where(keys < 0, keys ^ np.iinfo(keys.dtype).max, keys)
    # Sorting the mirror image upward leaves equal entries in their order when read downward.
    order = (x.shape[-1] - 1 - jnp.argsort(keys[..., ::-1], dtype=np.int32))[..., ::-1][..., :k]
    return [jnp.moveaxis(a, -1, axis) for a in (jnp.take_along_axis(x, order, -1), order)]


def _convolve(signal: Array, kernel: Array, **params: Any) -> Array:
    """The windows of the padded signal, gathered, times the kernel."""
    signal_axes, kernel_axes, output_axes = params["dimension_numbers"]
    signal, kernel = signal.transpose(signal_axes), kernel.transpose(kernel_axes)
    pairs = zip(params["padding"], params["lhs_dilation"], strict=True)
    widths = [(*ends, gap - 1) for ends, gap in pairs]
    signal = lax.pad(signal, np.zeros((), signal.dtype), [(0, 0, 0)] * 2 + widths)
    sizes, taps, gaps = signal.shape[2:], kernel.shape[2:], params["rhs_dilation"]
    places = np.arange(math.prod(sizes), dtype=np.uint32).reshape(sizes)
    spans = tuple((n - 1) * gap + 1 for n, gap in zip(taps, gaps, strict=True))
    windows = np.lib.stride_tricks.sliding_window_view(places, spans)
    windows = windows[tuple(slice(None, None, step) for step in (*params["window_strides"], *gaps))]
    table = windows.reshape(*windows.shape[: len(sizes)], -1)
    gathered = jnp.take(signal.reshape(*signal.shape[:2], -1), table, 2, mode="clip")
    kernel = kernel.reshape(*kernel.shape[:2], -1)
    summed, dtype = ((1, gathered.ndim - 1), (1, 2)), params["preferred_element_type"]
    output = lax.dot_general(gathered, kernel, (summed, ((), ())), preferred_element_type=dtype)
    return jnp.moveaxis(output, -1, 1).transpose(np.argsort(output_axes).tolist())


def _tile(x: Array, *, reps: tuple[int, ...]) -> Array:
    pairs = list(zip(reps, x.shape, strict=True))
    spread = lax.broadcast_in_dim(x, sum(pairs, ()), range(1, 2 * x.ndim, 2))
    return spread.reshape([count * size for count, size in pairs])


def _inner_program(*operands: Array, program: Program, batch: Batch) -> list[Array]:
    """A solve inside a solve is a loop like any other."""
    loop = as_loop(program, "cpu", lambda _: None)

    def member(number: Any) -> list[Array]:
        data = [operands[i][tuple(batch.position(number, i))] for i in loop.operands]
        return run_alone(loop, data)

    if not batch.sizes:
        return member(0)
    rows = lax.map(member, lax.iota(np.uint32, batch.count))
    return [row.reshape(*batch.sizes, *row.shape[1:]) for row in rows]


_REWRITES: dict[str, Callable[..., Any]] = {
    "cumsum": lambda x, **params: _cumulative(jnp.add, x + 0, **params),  # XLA starts from +0.
    "cumprod": partial(_cumulative, jnp.multiply),
    "cummax": partial(_cumulative, jnp.maximum),
    "cummin": partial(_cumulative, jnp.minimum),
    "cumlogsumexp": partial(_cumulative, jnp.logaddexp),
    "argmax": partial(_place_of, jnp.max),
    "argmin": partial(_place_of, jnp.min),
    "pow": _complex_power,
    "scatter": _apply_at,
    "sort": _sort,
    "top_k": _top_k,
    "conv_general_dilated": _convolve,
    "tile": _tile,
    "lu_pivots_to_permutation": _permutation,
    "jaxlm": _inner_program,
}
