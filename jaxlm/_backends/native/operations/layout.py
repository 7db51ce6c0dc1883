"""Operations that rearrange entries. Most of them emit nothing."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import Any

from ...._tracing.shapes import matching_axes
from ..code.arrays import Array, derived, fitted, from_buffer, linked_axes, view, with_axes
from ..code.axes import FEW, FIXED, LOOPED, SAME, SHORT, most_unrolled
from ..code.memory import Index, as_value, flat, unflat
from ..code.values import where


def broadcast(source: Array, shape: Sequence[int], kept: Sequence[int]) -> Array:
    kinds = dict(zip(kept, source.axes, strict=True))
    axes = [kinds.get(axis, SAME) for axis in range(len(shape))]
    return view(source, shape, axes, lambda index: [index[axis] for axis in kept])


def transpose(source: Array, order: Sequence[int]) -> Array:
    back = sorted(range(len(order)), key=order.__getitem__)
    return broadcast(source, [source.shape[axis] for axis in order], back)


def strided(source: Array, shape: Sequence[int], starts: Any, steps: Sequence[int]) -> Array:
    """A slice. A negative step reverses."""
    moves = zip(source.axes, source.shape, shape, steps, strict=True)
    if any(k == LOOPED and new > 1 and (new, step) != (old, 1) for k, old, new, step in moves):
        source = source.settled()  # Slices that overlap would each compute it.

    def place(index: Sequence[Any]) -> list[Any]:
        return [start + i * step for i, start, step in zip(index, starts, steps, strict=True)]

    return view(source, shape, source.axes, place)


def row(source: Array, place: Any, axis: int = 0) -> Array:
    """`source` at one place along an axis, without that axis."""
    shape, axes = (values[:axis] + values[axis + 1 :] for values in (source.shape, source.axes))
    return view(source, shape, axes, lambda index: (*index[:axis], place, *index[axis:]))


def reshape(source: Array, shape: Sequence[int]) -> Array:
    emitter, groups = source.emitter, matching_axes(source.shape, shape)
    if source.buffer and not source.count(SHORT, FIXED) > 1:
        return from_buffer(emitter, source.buffer, shape, source.stage).evaluated()
    axes, looped, divides, most = [SAME] * len(shape), [], False, most_unrolled(emitter)
    for old, new in groups:
        kinds, size = {source.axes[axis] for axis in old}, math.prod(shape[axis] for axis in new)
        kind, regrouped = max(kinds), len(old) + len(new) > 2
        if regrouped and kind > LOOPED and size > (FEW if LOOPED in kinds else most):
            kind, looped = LOOPED, looped + old
        divides |= kind == LOOPED and len(old) > 1
        for axis in new:
            axes[axis] = kind
    if divides and emitter.alone:  # A vector of quotients would turn every load into a gather.
        return with_axes(reshape(source.copied(), shape), axes).evaluated()
    source = source.looped(looped) if looped else source

    def entry(index: Sequence[Any]) -> Any:
        place: list[Any] = [0] * len(source.shape)
        for old, new in groups:
            offset = flat([index[axis] for axis in new], [shape[axis] for axis in new])
            for axis, i in zip(old, unflat(offset, [source.shape[a] for a in old]), strict=True):
                place[axis] = i
        return source[place]

    return Array(emitter, shape, source.dtype, axes, entry, [source], int(divides)).evaluated()


def concatenate(pieces: Sequence[Array], axis: int) -> Array:
    first, *rest = pieces = [piece for piece in pieces if piece.size]
    if not rest:
        return first
    emitter, starts = first.emitter, [0, *itertools.accumulate(p.shape[axis] for p in pieces)]
    shape = (*first.shape[:axis], starts[-1], *first.shape[axis + 1 :])
    link = [None if own == axis else own for own in range(len(shape))]
    kinds = linked_axes(pieces, [link] * len(pieces), shape)

    def shifted(index: Sequence[Any], distance: int) -> tuple[Any, ...]:
        return (*index[:axis], index[axis] + distance, *index[axis + 1 :])

    short = all(piece.axes[axis] > LOOPED or piece.shape[axis] <= FEW for piece in pieces)
    if short and (starts[-1] <= most_unrolled(emitter) or LOOPED not in kinds):
        pieces = [fitted(piece, link, kinds) for piece in pieces]

        def entry(index: tuple[Any, ...]) -> Any:
            number = bisect.bisect(starts, index[axis]) - 1
            return pieces[number][shifted(index, -starts[number])]

        kinds[axis] = FIXED
        array = Array(emitter, shape, first.dtype, kinds, entry, pieces)
        array.cost = max(piece.cost for piece in pieces)
        return array.evaluated()

    buffer = emitter.allocate(math.prod(shape), first.dtype, any(p.varying for p in pieces))
    stage = max(
        piece.write(buffer, lambda index, start=start: flat(shifted(index, start), shape))
        for piece, start in zip(pieces, starts, strict=False)
    )
    return with_axes(from_buffer(emitter, buffer, shape, stage), kinds)


def stack(pieces: Sequence[Array], axis: int) -> Array:
    shape = pieces[0].shape
    return concatenate([reshape(p, (*shape[:axis], 1, *shape[axis:])) for p in pieces], axis)


def pad(source: Array, filler: Array, shape: Sequence[int], widths: list[list[int]]) -> Array:
    emitter, padded = source.emitter, [axis for axis, width in enumerate(widths) if any(width)]
    # A short padded axis is unrolled, so that its zeros fold away.
    short = {a for a in padded if shape[a] <= (FEW if source.shape[a] > 1 else 4 * FEW)}
    source = source.looped([axis for axis in padded if axis not in short])
    least = [FIXED if a in short else LOOPED if a in padded else SAME for a in range(len(shape))]

    def entry(operands: Sequence[Array], index: tuple[Any, ...]) -> Any:
        inside, place = emitter.constant(True, bool), list(index)
        for axis in padded:
            low, step = widths[axis][0], widths[axis][2] + 1
            offset, last = as_value(emitter, index[axis] + -low), (source.shape[axis] - 1) * step
            clamped = Index.clamped(offset, last)
            place[axis] = clamped // step
            inside &= offset.eq(as_value(emitter, place[axis] * step))
        if inside.known is False:
            return operands[1][()]
        return where(inside, operands[0][place], operands[1][()])

    return derived([source, filler], [range(len(shape)), ()], shape, source.dtype, entry, 2, least)
