"""What one step hands to the next."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._linear.model import Point
from .._solution import History
from .attempts import Attempts
from .method import Proposal
from .path import Path
from .roots import Approach, Misfits
from .settings import Settings
from .weights import Weights


class Result(NamedTuple):
    x: Array
    norm: Array
    grad_norm: Array
    side: Array  # -1 or 1 for an unknown held by its lower or upper bound, else 0
    status: Array
    success: Array  # stored too, so that a caller who wants only this needs no memory for `status`
    steps: Array
    nfev: Array


class State(NamedTuple):
    point: Point
    proposal: Proposal
    memory: Any
    path: Path
    attempts: Attempts
    weights: Weights | None  # of equations, like the next two
    misfits: Misfits | None
    approach: Approach | None
    result: Result  # what to return if the solve ends here
    row: History


def blank_state(settings: Settings) -> State:
    """The shapes of a state. A field that isn't named is one real number."""
    size, dtype = settings.unknowns.size, settings.unknowns.real_dtypes[-1]
    x, rows, real, flag, count = (
        jax.ShapeDtypeStruct(*kind)
        for kind in [
            ((size,), dtype),
            ((settings.size,), dtype),
            ((), dtype),
            ((), bool),
            ((), np.int32),
        ]
    )

    def record(kind: Any, flags: str = "", **fields: Any) -> Any:
        return kind(
            **dict.fromkeys(kind._fields, real) | dict.fromkeys(flags.split(), flag) | fields
        )

    point = record(
        Point, x=x, column_norms=x, scaled_gradient=x, curvature=settings.solver.blank_curvature(x)
    )
    return State(
        point=point,
        proposal=record(
            Proposal, "undamped exhausted regular negligible", x=x, move=x, evaluations=count
        ),
        memory=jax.eval_shape(settings.method.init, point),
        path=record(Path, "regular", column_norms=x, sizes=x, earlier_sizes=x),
        attempts=record(Attempts, "begins failed", stage=count, x=x, status=count),
        weights=record(Weights, "renew at_rest", values=rows, retries=count)
        if settings.weighs_rows
        else None,
        misfits=record(Misfits, "hold at_rounding roughly_hold outweighed")
        if settings.needs_root
        else None,
        approach=record(Approach, "converging arrived") if settings.needs_root else None,
        result=record(Result, "success", x=x, side=x, status=count, steps=count, nfev=count),
        row=record(History, "accepted", x=x),
    )
