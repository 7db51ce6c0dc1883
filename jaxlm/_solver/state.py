"""What one step hands to the next."""

from typing import Any, NamedTuple

import jax
from jax import Array

from .._linear.shapes import blank
from .._solution import History
from .attempts import Attempts
from .equilibration import RowWeights
from .fits import Minimum
from .method import Proposal
from .path import Path
from .problem import Point
from .reports import Result
from .roots import Misfits, Root
from .settings import Settings


class State(NamedTuple):
    point: Point  # the last that was accepted
    proposal: Proposal  # the step from there that is to be tried
    memory: Any  # the method's own
    path: Path
    goal: Minimum | Root  # the tests for the end, and what they remember

    def trying(self, x: Array) -> "State":
        return self._replace(proposal=self.proposal._replace(x=x))


class LoopState(NamedTuple):
    state: State
    attempts: Attempts | None
    result: Result  # what to return if the solve ends here
    row: History


def blank_state(settings: Settings) -> LoopState:
    """The shapes of a state."""
    dtype = settings.unknowns.real_dtypes[-1]
    x, rows, scalar = (
        jax.ShapeDtypeStruct(shape, dtype)
        for shape in [(settings.unknowns.size,), (settings.size,), ()]
    )
    goal, misfits = Minimum(), None
    if settings.needs_root:
        weights = blank(RowWeights, x, values=rows) if settings.scales_rows else None
        goal, misfits = blank(Root, x, weights=weights), blank(Misfits, x)
    point = blank(Point, x, solver_data=settings.solver.blank_data(x), misfits=misfits)
    memory = jax.eval_shape(settings.method.init, point)
    return LoopState(
        state=State(point, blank(Proposal, x), memory, blank(Path, x), goal),
        attempts=blank(Attempts, x) if settings.second_attempt else None,
        result=blank(Result, x),
        row=History._make([x, scalar, scalar, scalar, jax.ShapeDtypeStruct((), bool)]),
    )
