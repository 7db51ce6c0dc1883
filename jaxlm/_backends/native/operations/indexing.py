"""Reading and writing at computed indices. Every index is clamped before it reaches memory."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import lax

from ...graph import Op
from ...unsupported import Unsupported
from ..code.arrays import Array, derived, from_buffer, from_entries, with_axes
from ..code.axes import FEW, FIXED, LOOPED, SHORT, along, most_unrolled, unrolled_indices
from ..code.memory import Buffer, Index, as_value, flat
from ..code.values import INDEX, Value, maximum, minimum, where
from .pointwise import add, multiply

_COMBINE = {
    "dynamic_update_slice": None,
    "scatter": None,
    "scatter-add": add,
    "scatter-sub": lambda old, new: old - new,
    "scatter-mul": multiply,
    "scatter-min": minimum,
    "scatter-max": maximum,
}
UPDATES = {*_COMBINE}


class _Windows(NamedTuple):
    """How an index into a set of windows leads into the array that they are cut from."""

    sizes: Sequence[int]  # of a window, along each axis of the array
    follows: list[int | None]  # for each axis of the array, the axis of the windows along it
    moved: Sequence[int]  # the axes of the array that have a computed start
    starts: list[Array]  # one for each of those, or one with them along its last axis
    link: list[int | None]  # from the axes of the starts to those of the windows

    def locate(self, shape: Any, starts: Sequence[Array], index: Any) -> tuple[list[Any], Value]:
        """The place in the array, and whether the window was inside without clamping."""
        place = [0 if axis is None else index[axis] for axis in self.follows]
        at = [index[axis] for axis in self.link if axis is not None]
        inside = starts[0].emitter.constant(True, bool)
        for number, axis in enumerate(self.moved):
            start = starts[0][(*at, number)] if self.link else starts[number][()]
            clamped = Index.clamped(start, shape[axis] - self.sizes[axis])
            inside &= start.astype(INDEX).eq(as_value(start.code, clamped))
            place[axis] += clamped
        return place, inside


def _one_window(sizes: Sequence[int], starts: Sequence[Array]) -> _Windows:
    return _Windows(sizes, list(range(len(sizes))), range(len(sizes)), list(starts), [])


def _many_windows(op: Op, starts: Array, shape: Sequence[int]) -> _Windows:
    """From the dimension numbers of a gather or a scatter, which list the same five things."""
    window_axes, collapsed, moved, batch_axes, batch_of_starts = op.params["dimension_numbers"]
    rank = len(op.inputs[0].shape)
    others = [axis for axis in range(len(shape)) if axis not in window_axes]
    spanned = [axis for axis in range(rank) if axis not in (*collapsed, *batch_axes)]
    follows = dict(zip(spanned, window_axes, strict=True))
    sizes = [shape[follows[axis]] if axis in follows else 1 for axis in range(rank)]
    follows |= {a: others[b] for a, b in zip(batch_axes, batch_of_starts, strict=True)}
    return _Windows(sizes, list(map(follows.get, range(rank))), moved, [starts], [*others, None])


def read(op: Op, inputs: Sequence[Array]) -> list[Array]:
    """A `gather` or a `dynamic_slice`."""
    source, (output,), filler = inputs[0], op.outputs, None
    if op.name == "gather":
        windows = _many_windows(op, inputs[1], output.shape)
        if op.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            filler = op.params["fill_value"]
    else:
        windows = _one_window(output.shape, inputs[1:])
    moved = [axis for axis in windows.moved if windows.sizes[axis] < source.shape[axis]]
    starts = [start.entries for start in windows.starts]
    known = all(own and all(v.known is not None for v in own.values()) for own in starts)
    if not known:
        # Selecting from a few registers beats a load for each lane.
        few = math.prod(source.shape[axis] for axis in moved) <= FEW
        source = source.settled() if few else source.looped(moved)

    def entry(operands: Sequence[Array], index: tuple[Any, ...]) -> Any:
        place, inside = windows.locate(source.shape, operands[1:], index)
        value = _pick(operands[0], place)
        return value if filler is None else where(inside, value, filler)

    links = [windows.follows, *[windows.link] * len(windows.starts)]
    return [derived([source, *windows.starts], links, output.shape, output.dtype, entry, 4)]


def _pick(source: Array, place: list[Any]) -> Any:
    for axis, (index, kind) in enumerate(zip(place, source.axes, strict=True)):
        if kind > LOOPED and isinstance(index, Index):
            places = ([*place[:axis], i, *place[axis + 1 :]] for i in range(source.shape[axis]))
            chosen, *others = (_pick(source, at) for at in places)
            for number, option in enumerate(others, 1):
                chosen = where(index.value().eq(number), option, chosen)
            return chosen
    return source[place]


class Update:
    """A `scatter` or a `dynamic_update_slice`."""

    def __init__(self, op: Op, inputs: Sequence[Array]) -> None:
        self.target, self.is_slice = inputs[0], op.name == "dynamic_update_slice"
        self.combine: Callable[..., Any] | None = _COMBINE[op.name]
        if op.name == "scatter" and op.params["update_jaxpr"] is not None:
            raise Unsupported("it uses `scatter` with a function of its own")
        if self.combine in (minimum, maximum) and self.target.dtype.kind == "c":
            raise Unsupported(f"it uses `{op.name}` on complex numbers")
        if self.is_slice:
            self.values, self.drops = inputs[1], False
            self.windows = _one_window(self.values.shape, inputs[2:])
        else:
            self.values, self.drops = inputs[2], op.params["mode"] != lax.GatherScatterMode.CLIP
            self.windows = _many_windows(op, inputs[1], self.values.shape)
        self.varying = any(array.varying for array in inputs)

    @property
    def is_small(self) -> bool:
        target, most = self.target, most_unrolled(self.target.emitter)
        reach = math.prod(target.shape[a] - self.windows.sizes[a] + 1 for a in self.windows.moved)
        short = max(target.shape, default=0) <= FEW or target.entries is not None
        return short and target.size <= most and self.values.size * reach <= 4 * most

    def _merged(self, old: Any, new: Any, wanted: Value) -> Any:
        return where(wanted, new if self.combine is None else self.combine(old, new), old)

    def in_registers(self) -> Array:
        target, emitter, starts = self.target, self.target.emitter, self.windows.starts
        entries = {index: target[index] for index in itertools.product(*map(range, target.shape))}
        for index in itertools.product(*map(range, self.values.shape)):
            place, inside = self.windows.locate(target.shape, starts, index)
            pairs = zip(place, target.shape, strict=True)
            options = [range(n) if isinstance(i, Index) else [i] for i, n in pairs]
            for option in itertools.product(*options):
                wanted = inside | (not self.drops)
                for i, number in zip(place, option, strict=True):
                    wanted &= as_value(emitter, i).eq(number)
                entries[option] = self._merged(entries[option], self.values[index], wanted)
        return from_entries(emitter, target.shape, list(entries.values()))

    def in_buffer(self, buffer: Buffer, live: Value) -> Array:
        """Change the live lanes of a buffer that holds the target, and that no array reads."""
        emitter, shape, windows = self.target.emitter, self.values.shape, self.windows
        values = self.values if self.values.count(SHORT, FIXED) <= FEW else self.values.looped()
        starts = [s.looped(range(len(s.shape) - 1)) for s in windows.starts]
        axes = [max(kind, LOOPED) * (n > 1) for n, kind in zip(shape, values.axes, strict=True)]
        emitter.flush()

        def body(looped: tuple[Any, ...]) -> None:
            for index in unrolled_indices(shape, axes, looped):
                place, inside = windows.locate(self.target.shape, starts, index)
                offset, wanted = flat(place, self.target.shape), (inside | (not self.drops)) & live
                new = values[index]
                new = new if self.combine is None else self.combine(buffer.load(offset), new)
                buffer.store(offset, new, None if wanted.known else wanted)

        # The windows of a scatter may overlap, so they go one at a time.
        emitter.sweep(along(axes, shape, LOOPED), body, vectors=self.is_slice)
        kinds = [LOOPED if a in windows.moved else kind for a, kind in enumerate(self.target.axes)]
        return with_axes(from_buffer(emitter, buffer, self.target.shape), kinds)
