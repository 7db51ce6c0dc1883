"""A formulation, solved and made differentiable."""

from typing import Any

import jax
import jax.numpy as jnp

from .._backends.lowering import compiled
from .._derivatives.rule import differentiable
from .._solution import Solution
from .._solver.formulation import FlatSolution, Formulation
from .._solver.lm import FIRST_DAMPING

find = compiled(Formulation.find)  # so that the derivative rule reuses the trace


@compiled
def solve(formulation: Formulation, x0: Any) -> Solution:
    return as_solution(formulation, differentiable(find, *formulation.flattened(x0)))


def as_solution(formulation: Formulation, found: FlatSolution) -> Solution:
    result, history = found.result, found.history
    unravel = formulation.settings.unknowns.unravel
    return Solution(
        unravel(found.x),
        *found.outputs,
        status=result.status,
        success=result.success,
        optimality=found.optimality,
        steps=result.steps,
        nfev=result.nfev,
        njev=result.steps + 1,
        # It must be fit to pass back as `damping0`, whatever happened.
        damping=jnp.where(jnp.isfinite(result.damping), result.damping, FIRST_DAMPING),
        history=history and history._replace(x=jax.vmap(unravel)(history.x)),
    )
