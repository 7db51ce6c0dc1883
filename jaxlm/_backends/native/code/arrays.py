"""Arrays in a kernel. Each is a function from an index to a number.

So a reshape, a slice or a broadcast costs nothing, and arithmetic runs in the loop that finally
stores or sums it. Short axes are unrolled, and an array with no other axes lives in registers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .axes import FEW, FIXED, LOOPED, SAME, SHORT, along, most_unrolled, unrolled_indices
from .emitter import Emitter
from .memory import Buffer, Contents, Index, as_value, embed, flat
from .values import Value, is_varying, joined, parts

# The most entries that are worth the time to look at for zeros, and the most others to unroll.
_MOST_INSPECTED, _MOST_NONZEROS = 4400, 81
# An array that takes no more instructions than this is computed again rather than stored.
_CHEAP = 2
# Evaluation recurses once for each link in a chain of arrays.
_LONGEST_CHAIN = 40
_FIRST_CACHE_BYTES = 2**14  # half of a core's first cache

Getter = Callable[[tuple[Any, ...]], Any]


class Array:
    def __init__(
        self,
        emitter: Emitter,
        shape: Sequence[int],
        dtype: Any,
        axes: Sequence[int],
        get: Getter,
        sources: Sequence["Array"] = (),
        cost: int = 0,
    ) -> None:
        self.emitter, self.shape, self.dtype, self._get = emitter, tuple(shape), dtype, get
        self.axes = tuple(SAME if n <= 1 else kind for n, kind in zip(shape, axes, strict=True))
        self.varying = any(source.varying for source in sources)  # from member to member
        self.is_tangent = any(source.is_tangent for source in sources)
        self.cost = cost + sum(source.cost for source in sources)  # of one entry
        self.chain = 1 + max((source.chain for source in sources), default=0)
        self.stage = max((source.stage for source in sources), default=0)  # when it can be read
        # The buffers that it reads when an entry is asked for, which must not change till then.
        self.reads: frozenset[Buffer] = frozenset().union(*(source.reads for source in sources))
        self._contents: Contents | None = None  # if it is just those, in row-major order
        self.entries: dict[tuple[Any, ...], Any] | None = None  # if it is in registers
        self._twin: Array | None = None  # a stored array has the zeros of its source
        self._samples: dict[Any, Any] = {}
        self._stored: dict[Any, Array] = {}

    def __getitem__(self, index: Sequence[Any]) -> Any:
        if SAME in self.axes:
            index = [i if kind else 0 for i, kind in zip(index, self.axes, strict=True)]
        index = tuple(index)
        if self.entries is not None:
            return self.entries[index]
        if self.emitter.probing:
            return self._sample(index)
        return self.emitter.memorised((self, index), self._get, index)

    @property
    def buffer(self) -> Buffer | None:
        """A buffer that holds exactly this array now, in row-major order."""
        return self._contents.buffer if self._contents and self._contents.are_current else None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_pending(self) -> bool:
        return self.stage > self.emitter.stage

    def count(self, *kinds: int) -> int:
        """The number of entries along the axes of the given kinds."""
        return math.prod(along(self.axes, self.shape, *kinds))

    @property
    def extents(self) -> tuple[int, ...]:
        return along(self.axes, self.shape, LOOPED)

    def indices(self, looped: Sequence[Any] | None = None) -> Iterator[tuple[Any, ...]]:
        return unrolled_indices(self.shape, self.axes, looped)

    @property
    def is_cheap(self) -> bool:
        return self.cost <= _CHEAP

    @property
    def is_worth_a_loop(self) -> bool:
        """Whether it is looped over, and short enough to be stored for a later loop at no cost."""
        emitter = self.emitter
        size = self.count(LOOPED, SHORT, FIXED) * self.dtype.itemsize
        size *= emitter.width if self.varying else 1
        return LOOPED in self.axes and size <= _FIRST_CACHE_BYTES and not emitter.cold

    def cost_along(self, axis: int) -> int:
        """The instructions for one vector along a looped axis: fewest if it is contiguous."""
        emitter, scope = self.emitter, self.emitter.open(hoists=False)
        anywhere = Index.of(Value(emitter, emitter.lane.dtype, "%anywhere", False, emitter.depth))
        index = [anywhere if kind == LOOPED else 0 for kind in self.axes]
        index[axis] += Index.of(emitter.lane)
        self[index]
        emitter.close()
        return len(scope.lines)

    def density(self) -> float:
        count = self.count(SHORT, FIXED)
        return self.nonzeros() / count if count <= _MOST_INSPECTED else 1

    def nonzeros(self) -> int:
        """How many of the unrolled entries may be other than zero."""
        with self.emitter.probe():
            return sum(not is_zero(self[index]) for index in self.indices())

    def _sample(self, index: tuple[Any, ...]) -> Any:
        key = tuple(i if kind > LOOPED else 0 for i, kind in zip(index, self.axes, strict=True))
        if key not in self._samples:
            unknown = self.emitter.constant(1, self.dtype)
            values = [Value(self.emitter, v.dtype, "%unknown", False, 0) for v in parts(unknown)]
            if self._twin is not None or not (self.is_pending and self.chain == 1):
                # A looped index stays unknown, so that its zeros are those of every pass.
                anywhere = Value(self.emitter, self.emitter.lane.dtype, "%anywhere", False, 0)
                pairs = zip(key, self.axes, strict=True)
                place = tuple(Index.of(anywhere) if k == LOOPED else i for i, k in pairs)
                found = self._get(place) if self._twin is None else self._twin[place]
                both = zip(parts(found), values, strict=True)
                values = [a if a.known == 0 else b for a, b in both]
            self._samples[key] = joined(values)
        return self._samples[key]

    def settled(self) -> "Array":
        """The same array, cheap to read any number of times."""
        return self if self.is_cheap and self.chain < _LONGEST_CHAIN else self.stored()

    def looped(self, axes: Sequence[int] | None = None) -> "Array":
        """The same array, cheap to read, and taking any index along `axes` (by default, all)."""
        axes = range(len(self.shape)) if axes is None else axes
        unrolled = frozenset(axis for axis in axes if self.axes[axis] > LOOPED)
        if unrolled and self.buffer:
            return from_buffer(self.emitter, self.buffer, self.shape, self.stage)
        return self.stored(unrolled) if unrolled else self.settled()

    def stored(self, loop: frozenset[int] = frozenset()) -> "Array":
        """A copy that reads no other array, in which the axes in `loop` are looped."""
        if self.entries is not None and not loop:
            return self
        key = (loop, self.emitter.scope)
        if key not in self._stored:
            self._stored[key] = _in_one_buffer(self, loop) if loop else _in_rows(self)
        return self._stored[key]

    def in_registers(self, kind: int = SHORT) -> "Array":
        """The same array, unrolled and computed now."""
        if self.entries is not None:
            return self
        axes = [kind if own == LOOPED else own for own in self.axes]
        return view(self, self.shape, axes, lambda index: index)

    def evaluated(self) -> "Array":
        """Compute the entries now, unless some axis is looped."""
        if LOOPED not in self.axes and self.entries is None:
            if self.is_pending:
                self.emitter.flush()
            self.entries = {index: self._get(index) for index in self.indices()}
            self.cost, self.chain, self.reads = 0, 0, frozenset()
        return self.stored() if self.chain >= _LONGEST_CHAIN else self

    def write(self, buffer: Buffer, place: Getter, mask: Value | None = None) -> int:
        """Ask for every entry to be stored at `place(index)`. Returns the stage of that job."""
        if not self.size:
            return 0
        few, pairs = self.count(SAME, SHORT, FIXED) <= FEW, zip(self.shape, self.axes, strict=True)
        axes = [kind or (SHORT if few or n == 1 else LOOPED) for n, kind in pairs]

        def body(looped: tuple[Any, ...]) -> None:
            for index in unrolled_indices(self.shape, axes, looped):
                buffer.store(place(index), self[index], mask)

        return self.emitter.later(self.stage, along(axes, self.shape, LOOPED), body)[0]

    def write_whole(self, buffer: Buffer, mask: Value | None = None) -> int:
        return self.write(buffer, lambda index: flat(index, self.shape), mask)

    def copied(self, varying: bool = False) -> "Array":
        """A copy in a row-major buffer of its own."""
        buffer = self.emitter.allocate(self.size, self.dtype, self.varying or varying)
        return from_buffer(self.emitter, buffer, self.shape, self.write_whole(buffer))


def is_zero(number: Any) -> bool:
    return all(part.known == 0 for part in parts(number))


def from_buffer(emitter: Emitter, buffer: Buffer, shape: Sequence[int], stage: int = 0) -> Array:
    """What the buffer holds now. It can't be read once that has been overwritten."""
    axes, contents = [LOOPED] * len(shape), Contents(buffer)
    array = Array(emitter, shape, buffer.dtype, axes, lambda i: contents.load(flat(i, shape)))
    array.varying, array.stage, array._contents = buffer.varying, stage, contents
    array.reads = frozenset([buffer])
    return array


def with_axes(stored: Array, kinds: Sequence[int]) -> Array:
    """An array from a buffer, with the FIXED ones among `kinds` unrolled again if they are few."""
    axes = [FIXED if kind == FIXED else LOOPED for kind in kinds]
    count = math.prod(along(axes, stored.shape, FIXED))
    if FIXED not in axes or count > (FEW if LOOPED in axes else most_unrolled(stored.emitter)):
        return stored
    array = Array(stored.emitter, stored.shape, stored.dtype, axes, stored.__getitem__, [stored])
    array._contents = stored._contents
    return array


def from_entries(emitter: Emitter, shape: Any, entries: Sequence[Any], kind: int = FIXED) -> Array:
    """A small array in registers, from its entries in row-major order."""
    axes, dtype = [kind] * len(shape), entries[0].dtype
    array = Array(emitter, shape, dtype, axes, lambda index: entries[flat(index, shape)])
    array.varying = is_varying(*entries)
    return array.evaluated()


def filled(emitter: Emitter, shape: Sequence[int], number: Any) -> Array:
    array = Array(emitter, shape, number.dtype, [SAME] * len(shape), lambda _: number)
    array.varying = is_varying(number)
    return array.evaluated()


def constant(emitter: Emitter, value: np.ndarray) -> Array:
    if value.size <= 1 or value.tobytes() == value.flat[0].tobytes() * value.size:
        number = value.flat[0].item() if value.size else 0
        return filled(emitter, value.shape, emitter.constant(number, value.dtype))
    buffers: list[Buffer] = []

    def get(index: tuple[Any, ...]) -> Any:
        if isinstance(place := flat(index, value.shape), int):
            return emitter.constant(value.flat[place].item(), value.dtype)
        buffers[:] = buffers or [embed(emitter, value)]
        return buffers[0].load(place)

    return Array(emitter, value.shape, value.dtype, [LOOPED] * value.ndim, get)


def iota(emitter: Emitter, shape: Sequence[int], dtype: Any, axis: int) -> Array:
    axes = [LOOPED if own == axis else SAME for own in range(len(shape))]
    array = Array(emitter, shape, dtype, axes, lambda i: as_value(emitter, i[axis]).astype(dtype))
    return array.evaluated()


def view(source: Array, shape: Sequence[int], axes: Sequence[int], place: Getter) -> Array:
    """The entries of `source`, rearranged."""
    if 0 in shape:
        return filled(source.emitter, shape, source.emitter.constant(0, source.dtype))
    array = Array(source.emitter, shape, source.dtype, axes, lambda i: source[place(i)], [source])
    return array.evaluated()


# For each axis of an operand, the axis of the result that it runs along, or None.
Link = Sequence[int | None]


def derived(
    operands: Sequence[Array],
    links: Sequence[Link],
    shape: Sequence[int],
    dtype: Any,
    entry: Callable[[Sequence[Array], tuple[Any, ...]], Any],
    cost: int = 1,
    axes: Sequence[int] | None = None,
) -> Array:
    """The array of `entry(operands, index)`, unrolled as far as pays, and at least as `axes`."""
    emitter = operands[0].emitter

    def build(operands: Sequence[Array], axes: Sequence[int]) -> Array:
        return Array(emitter, shape, dtype, axes, lambda i: entry(operands, i), operands, cost)

    kinds = linked_axes(operands, links, shape, axes)
    if math.prod(n for n, kind in zip(shape, kinds, strict=True) if kind) <= FEW:
        return build(operands, [SHORT if kind == LOOPED else kind for kind in kinds]).evaluated()
    loop = axes_to_loop(build(operands, kinds))
    kinds = [LOOPED if axis in loop else kind for axis, kind in enumerate(kinds)]
    ready = [fitted(*pair, kinds) for pair in zip(operands, links, strict=True)]
    return build(ready, kinds).evaluated()


def linked_axes(
    operands: Sequence[Array], links: Sequence[Link], shape: Sequence[int], least: Any = None
) -> list[int]:
    kinds = list(least or [SAME] * len(shape))
    for operand, link in zip(operands, links, strict=True):
        for kind, axis in zip(operand.axes, link, strict=True):
            if axis is not None and kind > kinds[axis]:
                kinds[axis] = kind
    return [kind if n > 1 else SAME for n, kind in zip(shape, kinds, strict=True)]


def fitted(operand: Array, link: Link, kinds: Sequence[int]) -> Array:
    """`operand`, ready to be read in the loops of a result whose axes are of these kinds."""
    looped = [own for own, axis in enumerate(link) if axis is not None and kinds[axis] == LOOPED]
    followed = sum(operand.axes[own] == LOOPED for own in looped)
    # Along a loop that it doesn't follow, it would be computed again at every pass.
    return operand if followed == kinds.count(LOOPED) else operand.looped(looped)


def axes_to_loop(array: Array) -> set[int]:
    """The unrolled axes that must be loops, for the code of `array` to stay short."""
    # An image has several short axes, and much arithmetic for each entry.
    short = [axis for axis, kind in enumerate(array.axes) if kind == SHORT]
    loop = set(short) if len(short) > 1 and array.count(SHORT) > FEW + 3 else set()
    count, most = array.count(SHORT, FIXED), most_unrolled(array.emitter)
    is_short = count <= most
    if not loop and (is_short or (count <= _MOST_INSPECTED and array.nonzeros() <= _MOST_NONZEROS)):
        return loop
    left = [axis for axis, kind in enumerate(array.axes) if kind > LOOPED and axis not in loop]
    left.sort(key=lambda axis: (-array.axes[axis], array.shape[axis], axis))
    while math.prod(array.shape[axis] for axis in left) > most:
        loop.add(left.pop())
    return loop


def _in_rows(source: Array) -> Array:
    """Store a row for each unrolled entry, except one that is constant or repeats another."""
    emitter, unrolled = source.emitter, source.count(SHORT, FIXED)
    if unrolled > FEW + 3 and 4 * source.nonzeros() > 3 * unrolled:  # as a product will want it
        return source.looped() if emitter.cold else _also_unrolled(source)
    extents, size, depth = source.extents, source.count(LOOPED), emitter.depth
    rows: dict[Any, Any] = {}

    def body(looped: tuple[Any, ...]) -> None:
        buffers: dict[Any, Buffer] = {}
        for index in source.indices(looped):
            value, key = source[index], along(source.axes, index, SHORT, FIXED)
            # A row that fills exactly one vector has no loop around it, yet isn't constant.
            along_row = emitter.alone and is_varying(value)
            if max(part.depth for part in parts(value)) <= depth and not along_row:
                rows[key] = value
                continue
            if parts(value) not in buffers:
                buffers[parts(value)] = emitter.allocate(size, source.dtype, source.varying)
                buffers[parts(value)].store(flat(looped, extents), value)
            rows[key] = buffers[parts(value)]

    def get(index: tuple[Any, ...]) -> Any:
        row = rows[along(source.axes, index, SHORT, FIXED)]
        place = along(source.axes, index, LOOPED)
        return row.load(flat(place, extents)) if isinstance(row, Buffer) else row

    array = Array(emitter, source.shape, source.dtype, source.axes, get)
    array.varying, array._twin = source.varying, source
    array.stage = emitter.later(source.stage, extents, body)[0]
    return array


def _also_unrolled(source: Array) -> Array:
    """A stored copy with the axes of `source`, which needs no second copy to be looped over."""
    every = frozenset(axis for axis, kind in enumerate(source.axes) if kind > LOOPED)
    dense = source.stored(every)
    array = view(dense, source.shape, source.axes, lambda index: index)
    array._stored[every, source.emitter.scope] = dense
    return array


def _in_one_buffer(source: Array, loop: frozenset[int]) -> Array:
    emitter = source.emitter
    compact = [n if kind else 1 for n, kind in zip(source.shape, source.axes, strict=True)]
    buffer = emitter.allocate(math.prod(compact), source.dtype, source.varying)
    # The looped axes come last, so that a vector along them is contiguous.
    order = sorted(range(len(compact)), key=lambda axis: source.axes[axis] == LOOPED)
    unrolled, after = source.count(SHORT, FIXED), source.stage

    def place(index: tuple[Any, ...]) -> Any:
        return flat([index[axis] for axis in order], [compact[axis] for axis in order])

    if sparse := unrolled > _MOST_NONZEROS and 2 * source.nonzeros() < unrolled:
        zero = filled(emitter, [math.prod(compact)], emitter.constant(0, source.dtype))
        after = max(after, zero.write_whole(buffer))

    def body(looped: tuple[Any, ...]) -> None:
        for index in source.indices(looped):
            if not (sparse and is_zero(source[index])):
                buffer.store(place(index), source[index])

    axes = [LOOPED if axis in loop else kind for axis, kind in enumerate(source.axes)]
    array = Array(emitter, source.shape, source.dtype, axes, lambda i: buffer.load(place(i)))
    array.varying, array.stage = source.varying, emitter.later(after, source.extents, body)[0]
    return array
