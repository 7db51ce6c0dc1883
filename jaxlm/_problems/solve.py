"""A formulation, solved and made differentiable."""

from typing import Any

import jax

from .._backends.lowering import compiled
from .._derivatives.rule import differentiable
from .._engine.formulation import Formulation
from .._solution import Solution

_find = compiled(Formulation.find)  # so that the derivative rule reuses the trace


@compiled
def solve(formulation: Formulation, x0: Any) -> Solution:
    found = differentiable(_find, *formulation.flattened(x0))
    result, optimality, history = found.extras
    unravel = formulation.settings.unknowns.unravel
    return Solution(
        unravel(found.x),
        *found.outputs,
        status=result.status,
        success=result.success,
        optimality=optimality,
        steps=result.steps,
        nfev=result.nfev,
        njev=result.steps + 1,
        history=history and history._replace(x=jax.vmap(unravel)(history.x)),
    )
