"""Scratch memory, and the loops over arrays.

A loop isn't written when it is asked for, but when its results are needed. So loops of the same
shape that don't depend on each other become one, and share the numbers that they compute.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from .instructions import Code
from .memory import Buffer, Index
from .target import OUTSIDE, Target
from .values import INDEX, POINTER, Value, is_varying, joined, minimum, parts, where

ALIGNMENT = 64
# A longer sum is taken in blocks, so that its rounding error grows slowly.
_LONGEST_PLAIN_SUM = 256


class Term(NamedTuple):
    """What one pass of a loop adds to a reduction."""

    value: Any
    combine: Callable[[Any, Any], Any]
    identity: Any


# A loop's body gets an index for each extent. It may store, and returns the terms of its sums.
Body = Callable[[tuple[Any, ...]], dict[Any, Term] | None]


class _Job(NamedTuple):
    stage: int
    extents: tuple[int, ...]
    body: Body
    totals: dict[Any, Any]


class Emitter(Code):
    def __init__(self, target: Target, width: int, alone: bool, is_dense: bool) -> None:
        super().__init__(target, width)
        self.alone = alone  # whether the lanes run along one member's arrays, not across members
        self.is_dense = is_dense  # whether most of its time goes to products of large matrices
        self.cold = False  # whether this code seldom runs, and should be short rather than fast
        self.exit: Buffer | None = None  # where each lane has left the kernel, if one may
        self.probing = False
        self.stage = 0  # Jobs up to this stage have been written.
        self.scratch_bytes = self._used = 0
        self._scratch = Value(self, POINTER, "%scratch", False, 0)
        self._jobs: list[_Job] = []

    def allocate(self, size: int, dtype: Any, varying: bool) -> Buffer:
        buffer = Buffer(self._scratch, self._used, dtype, varying)
        length = size * dtype.itemsize * (self.width if varying else 1)
        lines = -(-length // ALIGNMENT)
        # An odd number of cache lines keeps the rows of a matrix out of each other's cache sets.
        self._used += ALIGNMENT * (lines | (lines > 8))
        self.scratch_bytes = max(self.scratch_bytes, self._used)
        return buffer

    def outside(self, name: str) -> Value:
        """The address of a function that `runtime/symbols.py` finds."""
        symbol = f"@{OUTSIDE}{name}"
        self.declarations[symbol] = f"{symbol} = dso_local global ptr null"
        return self.new(POINTER, f"load ptr, ptr {symbol}")

    def on_stack(self, size: int) -> Value:
        """Some bytes that belong to one call of a procedure."""
        assert not self.depth
        return self.new(POINTER, f"alloca [{size} x i8], align {ALIGNMENT}")

    def run_tasks(self, task: str, argument: Value, count: Value, may_share: Value) -> None:
        """Call `task(argument, number)` for each number, perhaps on several threads."""
        arguments = f"ptr {task}, {argument.typed}, {count.typed}, {may_share.astype(INDEX).typed}"
        self.say(f"call void %run_tasks(ptr %job, {arguments})")

    @contextmanager
    def temporaries(self) -> Iterator[None]:
        """What is allocated inside is free again afterwards."""
        used = self._used
        yield
        assert not self._jobs
        self._used = used

    @contextmanager
    def probe(self) -> Iterator[None]:
        """Code that is thrown away: all that counts is which of its values are zero."""
        self.probing = True
        self.open(hoists=False)
        yield
        self.close()
        self.probing = False

    def later(self, after: int, extents: tuple[int, ...], body: Body) -> tuple[int, dict[Any, Any]]:
        """Ask for a loop that needs stage `after`. Returns its stage, and its totals to come."""
        self._jobs.append(_Job(max(after, self.stage) + 1, extents, body, {}))
        return self._jobs[-1].stage, self._jobs[-1].totals

    @property
    def waiting(self) -> set[tuple[int, ...]]:
        """The extents of the loops that have been asked for."""
        return {job.extents for job in self._jobs}

    def flush(self) -> None:
        groups: dict[Any, list[_Job]] = {}
        for job in sorted(self._jobs, key=lambda job: job.stage):
            groups.setdefault((job.stage, job.extents), []).append(job)
        self._jobs = []
        for (stage, extents), jobs in groups.items():

            def body(index: tuple[Any, ...], jobs: list[_Job] = jobs) -> dict[Any, Term]:
                terms = [job.body(index) or {} for job in jobs]
                return {(i, key): term for i, own in enumerate(terms) for key, term in own.items()}

            for (i, key), total in self.sweep(extents, body).items():
                jobs[i].totals[key] = total
            self.stage = stage

    def sweep(self, extents: tuple[int, ...], body: Body, vectors: bool = True) -> dict[Any, Any]:
        """Write nested loops now. With `vectors`, a pass may be repeated, and passes reordered."""
        long = [axis for axis, size in enumerate(extents) if size >= self.width]
        vector_axis = long[-1] if long and vectors and self.alone else None

        def nest(index: tuple[Any, ...]) -> dict[Any, Term]:
            if len(index) == len(extents):
                return body(index) or {}
            run = self._along_lanes if len(index) == vector_axis else self._repeat
            return run(extents[len(index)], lambda i: nest((*index, i)))

        terms = nest(())
        if vector_axis is not None:
            terms = self._each_once(terms, self.across_lanes)
        return {key: term.value for key, term in terms.items()}

    def _repeat(self, count: int, body: Callable[[Any], dict[Any, Term]]) -> dict[Any, Term]:
        if count == 1:
            return body(0)
        if count <= _LONGEST_PLAIN_SUM:
            return self._accumulate(0, count, body)
        block = min(math.isqrt(count), _LONGEST_PLAIN_SUM)

        def one_block(number: Index) -> dict[Any, Term]:
            start = number.value() * block
            return self._accumulate(start, minimum(start + block, count), body)

        return self._repeat(-(-count // block), one_block)

    def _accumulate(self, start: Any, stop: Any, body: Callable[..., Any]) -> dict[Any, Term]:
        with self.count(stop, start) as (loop, index):

            def add(term: Term) -> Any:
                total = loop.carry(term.value.like(term.identity), is_varying(term.value))
                loop.update(total, new := term.combine(total, term.value))
                return new

            return self._each_once(body(Index.of(index)), add)

    def _along_lanes(self, size: int, body: Callable[[Any], dict[Any, Term]]) -> dict[Any, Term]:
        def one_vector(number: Any) -> dict[Any, Term]:
            start, fresh = number * self.width, self.constant(True, bool)
            if size % self.width:  # The last vector overlaps the one before it.
                wanted = start.value()
                last = minimum(wanted, size - self.width)
                start, fresh = Index.of(last), self.lane >= wanted - last

            def counted(term: Term) -> Any:
                if fresh.known and all(part.varying for part in parts(term.value)):
                    return term.value
                return self.spread(where(fresh, term.value, term.identity))

            return self._each_once(body(start + Index.of(self.lane)), counted)

        return self._repeat(-(-size // self.width), one_vector)

    def across_lanes(self, term: Term) -> Any:
        value, span = term.value, self.width
        while (span := span // 2) > 0:
            order = [lane ^ span for lane in range(self.width)]
            value = term.combine(value, joined([self.shuffle(v, order) for v in parts(value)]))
        return joined([self.in_lane(part, self.lane.like(0)) for part in parts(value)])

    @staticmethod
    def _each_once(terms: dict[Any, Term], change: Callable[[Term], Any]) -> dict[Any, Term]:
        """Change each distinct term that counts, so that a symmetric product is summed once."""
        changed: dict[Any, Term] = {}
        for term in terms.values():
            if (key := (*parts(term.value), term.combine)) not in changed:
                idle = all(part.known == 0 for part in parts(term.value))
                changed[key] = term if idle else term._replace(value=change(term))
        return {key: changed[*parts(term.value), term.combine] for key, term in terms.items()}
