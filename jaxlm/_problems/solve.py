"""A formulation, solved and made differentiable."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from .._backends.lowering import compiled
from .._derivatives.rule import Find, differentiable
from .._solution import Solution
from .._solver.formulation import FlatSolution, Formulation
from .._solver.lm import FIRST_DAMPING
from .._tracing.vectors import Layout
from .constrained import Constrained, Optimality


@compiled  # so that the derivative rule reuses the trace
def find(formulation: Formulation, x0: Any) -> FlatSolution:
    return formulation.find(x0)


@compiled
def solve(formulation: Formulation, x0: Any) -> Solution:
    return as_solution(formulation, solved(find, *formulation.flattened(x0)))


def solved(find: Find, formulation: Formulation, start: Any) -> FlatSolution:
    """`find(formulation, start)`, with its derivatives."""
    if not isinstance(formulation, Constrained):
        return differentiable(find, formulation, start)
    found = find(*jax.lax.stop_gradient((formulation, start)))
    is_idle = ~formulation.is_equality & (found.multipliers == 0)
    held = jnp.concatenate([found.active_set, -is_idle.astype(found.x.dtype)])
    conditions = Optimality.of(replace(formulation, scale=found.scale)).bounded(found.x)
    omega = jnp.concatenate([found.x, found.multipliers])
    given = FlatSolution(omega, held, found.usable, found.outputs)
    omega, _, _, outputs = differentiable(lambda _, given: given, conditions, given)[:4]
    x, multipliers = jnp.split(omega, [len(found.x)])
    return found._replace(x=x, outputs=outputs, multipliers=multipliers * found.scale * found.scale)


def as_solution(formulation: Formulation, found: FlatSolution) -> Solution:
    result, history = found.result, found.history
    unravel = formulation.settings.unknowns.unravel
    y = z = None
    if isinstance(formulation, Constrained):
        y, z = Layout.of(formulation.multipliers0).unravel(found.multipliers)
    return Solution(
        unravel(found.x),
        *found.outputs,
        eq_multipliers=y,
        ineq_multipliers=z,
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
