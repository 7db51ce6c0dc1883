"""`vmap` for batches of any size, on every core or device."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from tqdm import tqdm

from .._backends.debugging import float_tests
from .._backends.devices import chosen_device, committed_devices
from .._backends.limits import MOST_SCRATCH_BYTES
from .._backends.lowering import compiled
from .._backends.sharding import core_count
from .._tracing.functions import Code, Function, Repeatable, is_staged, is_traced, trace
from .._tracing.internals import is_eager
from .._tracing.jaxprs import is_key

# A chunk is long enough to hide its dispatch and its last, half-empty steps, and short enough to
# keep memory small and Ctrl-C prompt.
_CPU_CHUNK, _WIDE_CHUNK, _CHUNK_BYTES = 2**14, 2**20, 2**26


def batched(
    solve: Callable[..., Any],
    in_axes: Any = 0,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Callable[..., Any]:
    """Like `jax.vmap(solve, in_axes)`, for NumPy arrays and memory maps of any length.

    The batch streams through one compiled function in chunks, on every CPU core or local device,
    and the results come back as NumPy arrays. Under `jit`, `grad` or `vmap` there is nothing to
    stream, and it is plain `jax.vmap`.

    Args:
        solve: a function of one member.
        in_axes: as for `jax.vmap`.
        chunk_size: members in a chunk. By default it is picked from their size.
        devices: the devices to use. By default, those that the data are committed to, or else that
            of `jax.default_device`, or else all the local ones.
        progress: whether to show a progress bar.

    Examples:
        >>> square_roots = jaxlm.batched(lambda c: jaxlm.root(lambda x: x**2 - c, 1.0))
        >>> print(square_roots(np.linspace(1, 9, 50_000)))
        Solution of 50000 problems: 50000 SUCCESS
    """
    if not callable(solve):
        raise TypeError(f"`solve` must be a function of one member, got {type(solve).__name__}.")
    if chunk_size is not None and not (isinstance(chunk_size, Integral) and chunk_size >= 1):
        raise ValueError(f"`chunk_size` must be a positive integer or None, got {chunk_size!r}.")
    if devices is not None and not (
        isinstance(devices, Sequence)
        and devices
        and all(d in jax.local_devices(backend=getattr(d, "platform", None)) for d in devices)
    ):
        raise ValueError(f"`devices` must be a list from `jax.local_devices()`, got {devices!r}.")
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes

    def run(*args: Any) -> Any:
        if is_traced(args) or is_staged():
            return jax.vmap(solve, in_axes)(*args)
        columns, shared = _split(jax.tree.map(_in_one_place, args), in_axes)
        member, where = Partial(_solve_member, solve, shared), devices or committed_devices(args)
        with progress_bar(len(columns[0]), progress) as advance:
            return streamed(member, columns, advance, chunk_size, where)

    return run


def streamed(
    member: Callable[[list[Any]], Any],
    columns: Sequence[Any],
    advance: Callable[[int], Any],
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    state: Hashable | None = None,
) -> Any:
    """`vmap(member)(columns)`. A column needs only a length, and to give rows when indexed.

    With a `state`, which is all that `member` depends on, its trace serves later calls too.
    """

    def all_at_once() -> Any:
        return jax.vmap(member)([column[:] for column in columns])

    if is_staged() or is_traced(empty := [column[:0] for column in columns]):
        return all_at_once()
    if not jax.sharding.get_abstract_mesh().empty:
        if not is_eager():
            return all_at_once()
        with jax.set_mesh(None):  # Each chunk runs on one device.
            return streamed(member, columns, advance, chunk_size, devices, state)
    total, default = len(columns[0]), chosen_device()
    workers = _workers(devices or ([default] if default else jax.local_devices()))
    size = int(chunk_size or _chunk_size(columns, workers)) if total else 0
    size = min(size, max(_CPU_CHUNK, total))  # More would be only padding.
    example = [jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype) for a in map(jax.typeof, empty)]
    function = trace("solve", _Chunk(member, state), example, differentiated=False)
    # What `member` closes over may be differentiated, or belong to a mesh or to a device.
    if is_traced(function):
        return all_at_once()
    has_mesh = any(jax.typeof(array).sharding.mesh.explicit_axes for array in function.data)
    if has_mesh or float_tests():  # `jax_debug_nans` needs the Python function, on this thread.
        return jax.tree.map(_on_host, all_at_once())
    if not devices and (committed := committed_devices(function)):
        return streamed(member, columns, advance, chunk_size, committed, state)
    return _stream(function, columns, size, workers, advance)


@contextmanager
def progress_bar(total: int, is_shown: bool) -> Iterator[Callable[[int], Any]]:
    """Yields a function that counts finished solves."""
    if not is_shown:  # Even a disabled bar makes a lock, which fixes how processes are started.
        yield lambda _: None
        return
    with tqdm(total=total, unit=" solves", unit_scale=True) as bar:
        yield bar.update


def _in_one_place(leaf: Any) -> Any:
    """Chunks are cut without regard to the shards of an array, so those are gathered first."""
    has_mesh = isinstance(leaf, jax.Array) and not jax.typeof(leaf).sharding.mesh.empty
    return _on_host(leaf) if has_mesh else leaf


def _on_host(array: Any) -> Any:
    return _like(array, np.asarray(_numbers(array)))


def _numbers(array: Any) -> Any:
    """NumPy can hold the data of random keys, but not their type."""
    return jax.random.key_data(array) if is_key(array) else array


def _like(original: Any, numbers: Any) -> Any:
    """The inverse of `_numbers`."""
    if not is_key(original):
        return numbers
    kind = jax.random.key_impl(jnp.zeros((), original.dtype))
    return jax.random.wrap_key_data(numbers, impl=kind)


class _Mapped:
    """Marks where in the arguments a mapped array goes."""


def _split(args: tuple[Any, ...], in_axes: Any) -> tuple[list[Any], Any]:
    """The mapped arrays with their batch axes first, and the arguments without them."""
    columns = []

    def mark(axis: int, leaf: Any) -> type:
        if _is_sparse(leaf):
            raise TypeError(
                f"`batched` can't cut a {type(leaf).__name__} argument into chunks. Map over its "
                "`data` and `indices`, and build the matrix inside `solve`; or use `jax.vmap`."
            )
        if not -np.ndim(leaf) <= axis < np.ndim(leaf):
            raise ValueError(f"it maps axis {axis} of an argument of shape {np.shape(leaf)}")
        xp: Any = jnp if isinstance(leaf, jax.Array) else np
        columns.append(xp.moveaxis(xp.asarray(leaf), axis, 0))
        return _Mapped

    def take(axis: int | None, tree: Any) -> Any:
        return tree if axis is None else jax.tree.map(partial(mark, axis), tree, is_leaf=_is_sparse)

    try:
        shared = jax.tree.map(take, in_axes, args, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            f"`in_axes` {in_axes!r} doesn't match the {len(args)} arguments: {error}."
        ) from error
    if len(lengths := sorted({len(column) for column in columns})) != 1:
        raise ValueError(
            f"The mapped arguments must all have one length, got {lengths}. Check `in_axes`."
        )
    return columns, shared


def _is_sparse(node: Any) -> bool:
    return type(node).__module__.startswith("jax.experimental.sparse")


def _solve_member(solve: Callable[..., Any], shared: Any, values: list[jax.Array]) -> Any:
    supply = iter(values)
    return solve(*jax.tree.map(lambda leaf: next(supply) if leaf is _Mapped else leaf, shared))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Chunk(Repeatable):
    member: Callable[[list[Any]], Any]
    known: Hashable | None = field(metadata={"static": True})

    def __call__(self, chunk: list[jax.Array]) -> Any:
        return jax.vmap(lambda values: self.member(values))(chunk)

    def state(self) -> Hashable | None:
        return self.known


def _workers(devices: Sequence[Any]) -> list[Any]:
    """A device for each thread. One CPU device stands for all the cores."""
    if devices[0].platform != "cpu":
        return [*devices, *devices]  # The second thread copies while the first computes.
    return list(itertools.islice(itertools.cycle(devices), max(len(devices), core_count())))


def _chunk_size(columns: Sequence[Any], workers: list[Any]) -> int:
    member_bytes = max(1, sum(column[:1].nbytes for column in columns))
    most = _CPU_CHUNK if workers[0].platform == "cpu" else _WIDE_CHUNK
    most = min(most, _CHUNK_BYTES // member_bytes)
    share = -(-len(columns[0]) // len(workers))
    # Powers of two make few sizes, and so few compilations.
    return 1 << min((share - 1).bit_length(), max(most, 1).bit_length() - 1)


_call = compiled(Function.__call__)
_scratch_bytes = _call.scratch_bytes
_scratch_of: WeakKeyDictionary[Code, int] = WeakKeyDictionary()  # It takes a millisecond to ask.


def _stream(function: Function, columns: Any, size: int, workers: list, advance: Callable) -> Any:
    total, output, x64 = len(columns[0]), function.code.output, jax.config.read("jax_enable_x64")

    def blank(chunk: Any) -> np.ndarray:
        chunk = jax.eval_shape(_numbers, chunk) if is_key(chunk) else chunk
        return np.empty((total, *chunk.shape[1:]), chunk.dtype)

    try:
        results = jax.tree.map(blank, output)
    except MemoryError as error:
        raise MemoryError(
            f"The results of {total:,} solves don't fit in memory ({error}). Solve fewer in one "
            "call, or return less: with `history`, each has a row for each of `max_steps`."
        ) from None
    placed = {device: jax.device_put(function, device) for device in workers}
    if total > size and workers[0].platform == "cpu" and len(workers) > 1:
        # Each thread's call has scratch memory of its own, and all of it is the host's.
        if function.code not in _scratch_of:
            first = jax.device_put([column[:size] for column in columns], workers[0])
            _scratch_of[function.code] = max(1, _scratch_bytes(placed[workers[0]], first))
        workers = workers[: max(1, MOST_SCRATCH_BYTES // _scratch_of[function.code])]

    def work(start: int, device: Any) -> tuple[int, Any]:
        count = min(size, total - start)
        # The last chunk repeats members to keep its shape.
        rows = slice(start, start + size) if count == size else start + np.arange(size) % count
        with jax.enable_x64(x64):  # Settings made with `with` don't cross threads.
            chunk = jax.device_put([column[rows] for column in columns], device)
            outputs = _call(placed[device], chunk)
        for result, output in zip(jax.tree.leaves(results), jax.tree.leaves(outputs), strict=True):
            result[start : start + count] = np.asarray(_numbers(output))[:count]
        return count, device

    starts, pool = iter(range(0, total, max(size, 1))), ThreadPoolExecutor(len(workers))
    try:
        pairs = zip(workers, starts, strict=False)
        running = {pool.submit(work, start, device) for device, start in pairs}
        while running:
            finished, running = wait(running, timeout=0.1, return_when=FIRST_COMPLETED)
            for future in finished:
                count, device = future.result()
                advance(count)
                if (start := next(starts, None)) is not None:
                    running.add(pool.submit(work, start, device))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return jax.tree.map(_like, output, results)
