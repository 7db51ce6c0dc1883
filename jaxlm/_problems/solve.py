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
    if formulation.chart is None and not isinstance(formulation, Constrained):
        return differentiable(find, formulation, start)
    # The conditions that are differentiated depend on what was found.
    found = find(*jax.lax.stop_gradient((formulation, start)))
    formulation, x = formulation.centred(found.x)
    if isinstance(formulation, Constrained):
        found = _with_multipliers(formulation, found._replace(x=x))
    else:
        found = _as_it_stands(formulation, found._replace(x=x))
    chart = formulation.chart
    return found if chart is None else found._replace(x=chart.flat_point(found.x))


def _as_it_stands(formulation: Formulation, found: FlatSolution) -> FlatSolution:
    given = differentiable(lambda _, given: given, formulation, FlatSolution(*found[:4]))
    return found._replace(x=given.x, outputs=given.outputs)


def _with_multipliers(problem: Constrained, found: FlatSolution) -> FlatSolution:
    is_idle = ~problem.is_equality & (found.multipliers == 0)
    held = jnp.concatenate([found.active_set, -is_idle.astype(found.x.dtype)])
    conditions = Optimality.of(replace(problem, scale=found.scale)).bounded(found.x)
    omega = jnp.concatenate([found.x, found.multipliers])
    both = _as_it_stands(conditions, found._replace(x=omega, active_set=held))
    x, multipliers = jnp.split(both.x, [len(found.x)])
    multipliers = multipliers * found.scale * found.scale
    return found._replace(x=x, outputs=both.outputs, multipliers=multipliers)


def as_solution(formulation: Formulation, found: FlatSolution) -> Solution:
    result, history = found.result, found.history
    chart = formulation.chart
    unravel = (chart.points if chart else formulation.settings.unknowns).unravel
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
