"""Reductions and matrix products: a term for each index, combined along some of the axes."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from functools import reduce as fold
from typing import Any

import numpy as np

from ...graph import Node
from ...unsupported import Unsupported
from ..code.arrays import Array, derived, filled, fitted, from_buffer, linked_axes, with_axes
from ..code.axes import FEW, FIXED, LOOPED, SHORT, along, most_unrolled, unrolled_indices
from ..code.emitter import Emitter, Term
from ..code.memory import Index, as_value, flat
from ..code.values import maximum, minimum, parts
from .pointwise import add, multiply

# The terms that are written out, for each entry that an operation may be unrolled into.
_TERMS = 8
# From this size on every side, only a blocked product keeps up with a BLAS library.
_LARGE_PRODUCT = 96
_COMBINE = {"sum": add, "prod": multiply, "max": maximum, "min": minimum}
_COMBINE |= {"or": lambda a, b: a | b, "and": lambda a, b: a & b, "xor": lambda a, b: a ^ b}
REDUCTIONS = [f"reduce_{name}" for name in _COMBINE]


def reduce(name: str, source: Array, axes: Sequence[int], output: Node) -> Array:
    order = [*(axis for axis in range(len(source.shape)) if axis not in axes), *axes]
    link = [order.index(axis) for axis in range(len(order))]
    shape, name = [source.shape[axis] for axis in order], name.removeprefix("reduce_")
    if name in ("max", "min") and source.dtype.kind == "c":
        raise Unsupported(f"it takes the {name} of complex numbers")
    identity = _identity(name, output.dtype)
    return _Contraction([source], [link], shape, output, _COMBINE[name], identity).run()


def _identity(name: str, dtype: Any) -> Any:
    if name not in ("max", "min"):
        return {"prod": 1, "and": -1}.get(name, 0)
    if dtype.kind in "iu":
        return int(np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max)
    return name == "min" if dtype.kind == "b" else -math.inf if name == "max" else math.inf


def dot(operands: Sequence[Array], dimensions: Any, output: Node) -> Array:
    summed, batch = dimensions
    rank, links, free = len(output.shape), [], itertools.count(len(batch[0]))
    for operand, own_summed, own_batch in zip(operands, summed, batch, strict=True):
        places = {axis: i for i, axis in enumerate(own_batch)}
        places |= {axis: rank + i for i, axis in enumerate(own_summed)}
        links.append([places[a] if a in places else next(free) for a in range(len(operand.shape))])
    if not all(np.can_cast(operand.dtype, output.dtype) for operand in operands):
        raise Unsupported(f"it has a matrix product that is narrowed to {output.dtype}")
    lengths = [operands[0].shape[axis] for axis in summed[0]]
    if rank >= 2 and min(math.prod(lengths), *sorted(output.shape)[-2:]) >= _LARGE_PRODUCT:
        raise Unsupported("it has a large matrix product that is complex or batched")
    return _Contraction(list(operands), links, [*output.shape, *lengths], output, add, 0).run()


@dataclass(frozen=True)
class _Contraction:
    """Its axes are those of the output, then those that are summed."""

    operands: Sequence[Array]
    links: Sequence[Sequence[int]]
    shape: Sequence[int]
    output: Node
    combine: Callable[[Any, Any], Any]
    identity: Any

    @property
    def emitter(self) -> Emitter:
        return self.operands[0].emitter

    @property
    def rank(self) -> int:
        return len(self.output.shape)

    def run(self) -> Array:
        emitter, shape, rank, output = self.emitter, self.shape, self.rank, self.output
        if 0 in shape:
            return filled(emitter, output.shape, emitter.constant(self.identity, output.dtype))
        kinds, most = self._kinds(), most_unrolled(emitter)

        def unrolled(axes: range) -> int:
            return math.prod(shape[axis] for axis in axes if kinds[axis] > LOOPED)

        def loop_longest(axes: range) -> None:
            kinds[max((a for a in axes if kinds[a] > LOOPED), key=lambda a: (shape[a], a))] = LOOPED

        kept, summed = range(rank), range(rank, len(shape))
        work = unrolled(kept) * unrolled(summed)
        if LOOPED not in kinds[rank:]:
            is_small = work <= _TERMS * most or work * self._density() <= _TERMS * most
            if is_small or unrolled(summed) == 1:
                return self._written_out(kinds)
            loop_longest(summed)
        while unrolled(summed) > 1 and unrolled(kept) * unrolled(summed) > most:
            loop_longest(summed)
        if LOOPED not in kinds[:rank] and unrolled(kept) <= most:
            return self._fitted(kinds)._in_registers(kinds)
        while unrolled(kept) > FEW + 3:
            loop_longest(kept)
            if self._is_symmetric:
                kinds[:rank] = [LOOPED] * rank
        return self._fitted(kinds)._in_buffer(kinds)

    def _kinds(self) -> list[int]:
        """Short loops are unrolled, except over what is long to compute."""
        shape, kinds = self.shape, linked_axes(self.operands, self.links, self.shape)
        pairs = zip(self.operands, self.links, strict=True)
        costly = {a for x, link in pairs if not x.is_cheap and x.count(LOOPED) > FEW for a in link}
        for axis, size in enumerate(shape):
            if size > 1 and not kinds[axis] and axis >= self.rank:
                kinds[axis] = LOOPED
            if kinds[axis] == LOOPED and size <= FEW and axis not in costly:
                kinds[axis] = SHORT
        return kinds

    def _density(self) -> float:
        return min(operand.density() for operand in self.operands)

    @property
    def _is_symmetric(self) -> bool:
        mirrored = [1 - axis if axis < 2 else axis for axis in self.links[-1]]
        is_square = self.rank == 2 and self.operands[0] is self.operands[-1]
        return is_square and mirrored == self.links[0]

    def _fitted(self, kinds: Sequence[int]) -> "_Contraction":
        ready = [fitted(*pair, kinds) for pair in zip(self.operands, self.links, strict=True)]
        return replace(self, operands=ready)

    def _partial(self, index: Any, kinds: Sequence[int], looped: Sequence[Any] = ()) -> Any:
        """The terms of an entry, combined along the summed axes that are unrolled."""
        rank, dtype = self.rank, self.output.dtype
        pairs = list(zip(self.operands, self.links, strict=True))

        def term(place: tuple[Any, ...]) -> Any:
            return fold(multiply, [x[[place[a] for a in link]].astype(dtype) for x, link in pairs])

        places = unrolled_indices(self.shape[rank:], kinds[rank:], looped)
        terms = [term((*index, *place)) for place in places]
        is_whole_sum = self.combine is add and len(terms) > 1 and not looped
        if is_whole_sum and not any(part.absent for term in terms for part in parts(term)):
            terms[0] = add(terms[0], terms[0].like(0))  # A sum of -0 and -0 is 0 to XLA.
        return fold(self.combine, terms)

    def _extents(self, kinds: Sequence[int]) -> tuple[int, ...]:
        """Of the loops of the sum."""
        return along(kinds[self.rank :], self.shape[self.rank :], LOOPED)

    def _written_out(self, kinds: Sequence[int]) -> Array:
        def entry(operands: Sequence[Array], index: tuple[Any, ...]) -> Any:
            return replace(self, operands=operands)._partial(index, kinds).rounded

        links = [[axis if axis < self.rank else None for axis in link] for link in self.links]
        cost = math.prod(self.shape[self.rank :])
        return derived(self.operands, links, self.output.shape, self.output.dtype, entry, cost)

    def _terms(self, indices: Sequence[Any], kinds: Sequence[int], looped: Any) -> dict[Any, Term]:
        sums = {index: self._partial(index, kinds, looped) for index in indices}
        return {index: Term(value, self.combine, self.identity) for index, value in sums.items()}

    def _in_registers(self, kinds: Sequence[int]) -> Array:
        """One loop, which others of its length share, with a running total for each entry."""
        shape, axes = self.output.shape, kinds[: self.rank]
        emitter, extents = self.emitter, self._extents(kinds)
        mirror = (lambda index: (max(index), min(index))) if self._is_symmetric else tuple
        indices = sorted(set(map(mirror, unrolled_indices(shape, axes))))
        registers = emitter.target.registers
        # The terms need registers too. But a few spills cost less than storing long operands.
        spare = 3 if all(operand.is_worth_a_loop for operand in self.operands) else 0
        if len(indices) + spare < registers or emitter.cold:
            after = max(operand.stage for operand in self.operands)
            stage, totals = emitter.later(after, extents, partial(self._terms, indices, kinds))
        else:  # Totals that don't fit in registers take several passes over stored operands.
            passes = -(-len(indices) // (registers - 5))
            stored, totals = replace(self, operands=[a.settled() for a in self.operands]), {}
            size = -(-len(indices) // passes)

            def in_passes(_: Any) -> None:
                for start in range(0, len(indices), size):
                    part = sorted(indices[start : start + size], key=lambda index: index[::-1])
                    totals.update(emitter.sweep(extents, partial(stored._terms, part, kinds)))

            stage, _ = emitter.later(max(a.stage for a in stored.operands), (), in_passes)
        array = Array(emitter, shape, self.output.dtype, axes, lambda i: totals[mirror(i)].rounded)
        array.stage, array.varying = stage, any(operand.varying for operand in self.operands)
        return array

    def _in_buffer(self, kinds: Sequence[int]) -> Array:
        """A loop for each tile of entries, which share what they load."""
        emitter, shape = self.emitter, self.output.shape
        axes = [kind or LOOPED for kind in kinds[: self.rank]]
        looped = [axis for axis, kind in enumerate(axes) if kind == LOOPED and shape[axis] > 1]
        outer, inner = [shape[a] for a in looped], self._extents(kinds)
        varying = any(operand.varying for operand in self.operands)
        buffer = emitter.allocate(math.prod(shape), self.output.dtype, varying)
        room = emitter.target.registers // 2
        room //= math.prod(along(axes, shape, SHORT, FIXED))
        tiled = not emitter.cold and all(operand.is_cheap for operand in self.operands)

        def every_tile(_: Any) -> None:
            along_sum = self._runs_along_sum(kinds, looped)
            symmetric = self._is_symmetric and len(looped) == 2 and along_sum
            side = max(1, min(4, math.isqrt(room) if len(looped) > 1 else room))
            last = looped[-2:] if tiled else []
            tiles = [_even_tile(shape[a], side) if a in last else 1 for a in looped]
            if not along_sum:  # Several vectors at once, so that no sum waits for the one before.
                side = max(1, min(4, room, outer[-1] // emitter.width))
                tiles = [*[1] * (len(looped) - 1), 1 if emitter.cold else side]
            counts = tuple(-(-n // tile) for n, tile in zip(outer, tiles, strict=True))

            def places(size: int, number: Any, tile: int) -> list[Any]:
                """The last tile overlaps the one before it."""
                if not along_sum:
                    part = -(-size // tile)
                    return [number + min(i * part, size - part) for i in range(tile)]
                start = number * tile
                if size % tile:
                    start = Index.of(minimum(as_value(emitter, start), size - tile))
                return [start + i for i in range(tile)]

            def one_tile(numbers: Sequence[Any]) -> None:
                ranges = dict(zip(looped, map(places, outer, numbers, tiles), strict=True))
                sides = (ranges.get(axis, range(n)) for axis, n in enumerate(shape))
                indices = list(itertools.product(*sides))
                totals = emitter.sweep(inner, lambda at: self._terms(indices, kinds, at), along_sum)
                for index, total in totals.items():
                    buffer.store(flat(index, shape), total)
                    if symmetric:
                        buffer.store(flat(index[::-1], shape), total)

            if not symmetric:
                emitter.sweep(counts, one_tile, not along_sum)
                return
            with emitter.count(counts[0]) as (_, i), emitter.count(i + 1) as (_, j):
                one_tile([Index.of(i), Index.of(j)])

        stage, _ = emitter.later(max(operand.stage for operand in self.operands), (), every_tile)
        kept = [FIXED if kind > LOOPED else kind for kind in axes]
        return with_axes(from_buffer(emitter, buffer, shape, stage), kept)

    def _runs_along_sum(self, kinds: Sequence[int], looped: Sequence[int]) -> bool:
        """Whether one member's vectors should lie along the sum, and not along the result."""
        emitter, shape = self.emitter, self.shape
        if not emitter.alone:
            return True
        summed = [axis for axis in range(self.rank, len(shape)) if kinds[axis] == LOOPED]
        inner, outer = ([a for a in axes if shape[a] >= emitter.width] for axes in (summed, looped))
        if not (inner and outer):
            return bool(inner) or not looped

        def cost(axis: int) -> int:
            pairs = zip(self.operands, self.links, strict=True)
            both = [(x, link) for x, link in pairs if inner[-1] in link and outer[-1] in link]
            return sum(operand.cost_along(link.index(axis)) for operand, link in both)

        along_sum, along_result = cost(inner[-1]), cost(outer[-1])
        if abs(along_sum - along_result) >= emitter.width:  # One of them is a load for each lane.
            return along_sum < along_result
        return max(shape[axis] for axis in inner) >= max(shape[axis] for axis in outer) // 4


def _even_tile(size: int, most: int) -> int:
    """The smallest side that needs no more tiles than `most` does."""
    return -(-size // -(-size // most))
