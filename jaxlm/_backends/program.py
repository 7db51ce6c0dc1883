"""What a back end is given: a traced step for one member, and the shape of the batch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._tracing.hardware import Hardware, hardware
from .._tracing.jaxprs import replay
from .devices import default_platform
from .traces import Trace


class StepIndex(NamedTuple):
    """Where a step stands."""

    number: Array  # 0 at a member's first step, when the state is that of some other member
    member: Array  # its place in the batch, or -1 without one


class Outcome(NamedTuple):
    """What a step returns."""

    finished: Any
    state: Any
    result: Any  # kept from a member's last step
    row: Any = None  # kept from every step


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A loop for one member. A plain function is one that has no state, and finishes at once."""

    name: str
    step: Trace  # (*data, *state, *index) -> (finished, *state, *outputs)
    state_count: int
    is_row: tuple[bool, ...]  # for each output
    most_steps: int  # the length of a record of rows. Those never reached are NaN or 0.
    kept: tuple[int, ...]  # the outputs that are wanted
    retries: bool = False  # whether outputs that aren't finite get a second try, with strong zeros
    is_fast_path: bool = False  # If so, its last output is made nonzero where a back end gives up.

    @classmethod
    def trace(
        cls,
        name: str,
        step: Callable[..., Outcome],
        data: Sequence[Any],
        blank_state: Callable[[], Any] | None = None,
        most: int = 1,
        adapts: bool = False,
    ) -> tuple["Program", Any]:
        """Trace `step(data, state, index)` on types. Also returns the structure of its outputs."""
        hardware = Hardware.of(default_platform()) if adapts else None
        trace = Trace(step, partial(_input_types, list(data), blank_state), hardware)
        parts = trace.structure.children()
        states, results, rows = (part.num_leaves for part in parts[1:])
        is_row = (False,) * results + (True,) * rows
        program = cls(name, trace, states, is_row, most, tuple(range(len(is_row))))
        return program, jax.tree_util.treedef_tuple(parts[2:])

    def on(self, hardware: Hardware) -> "Program":
        return replace(self, step=self.step.on(hardware))

    @property
    def jaxpr(self) -> Any:
        return self.step.jaxpr

    @property
    def types(self) -> list[Any]:
        """Of one member's outputs, or of one row of them."""
        return self.wanted(self.step.outputs)

    @property
    def lengths(self) -> list[tuple[int, ...]]:
        """The axis, if any, that a record adds to each output."""
        return [(self.most_steps,) if self.is_row[i] else () for i in self.kept]

    def wanted(self, outputs: Sequence[Any]) -> list[Any]:
        return [outputs[1 + self.state_count + i] for i in self.kept]

    def __call__(self, *data: Any) -> list[Any]:
        """Run a plain function."""
        return self.wanted(replay(self.on(hardware()).jaxpr, [*data, np.int32(0), np.int32(-1)]))

    def __repr__(self) -> str:
        return self.name


def _input_types(data: list[Any], blank_state: Callable[[], Any] | None) -> tuple[Any, ...]:
    index = StepIndex(*[jax.ShapeDtypeStruct((), np.int32)] * 2)  # pyright: ignore
    return data, blank_state and blank_state(), index


@dataclass(frozen=True)
class Batch:
    """The members of nested `vmap`s, in one row. Nothing is copied to put them there."""

    sizes: tuple[int, ...]  # outermost first
    mapped: tuple[tuple[bool, ...], ...]  # for each operand, the levels that it has an axis for

    @property
    def count(self) -> int:
        return math.prod(self.sizes)

    def position(self, member: Any, operand: int) -> list[Any]:
        """Where a member is along the leading axes of an operand."""
        indices = []
        for size in self.sizes[:0:-1]:
            indices, member = [member % size, *indices], member // size
        pairs = zip([member, *indices], self.mapped[operand], strict=False)
        return [index for index, has in pairs if has]

    def of(self, operands: Sequence[int]) -> "Batch":
        return Batch(self.sizes, tuple(self.mapped[i] for i in operands))
