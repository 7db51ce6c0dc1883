"""The compiled part of a fit: the solve, its residual and its error bars."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.debugging import float_tests
from .._backends.lowering import compiled, has_kernel
from .._backends.primitive import apply, apply_fast_path
from .._derivatives.rule import differentiable
from .._linear.shapes import zeros_like_result
from .._problems.constrained import Constrained
from .._problems.equations import Equations
from .._problems.solve import as_solution, find, solve, solved
from .._solution import Solution, is_usable
from .._solver.formulation import FlatSolution
from .._solver.lm import DefaultSteps
from .._tracing.control import select
from . import intervals
from .covariance import Noise, Uncertainty, uncertainty
from .fit import Fit
from .orthogonal import Distances
from .parameters import Parameters
from .search import search
from .starts import sizes_of

_SMALL = 2**16  # entries of J


@jax.tree_util.register_static
@dataclass(frozen=True)
class Starts:
    count: int | None

    def solve(self, equations: Equations, x0: Array, hints: Any) -> tuple[Solution, Array | None]:
        """The solution, and how many starts reached its cost."""
        if self.count is None:
            return solve(equations, x0), None
        flat, x0 = equations.flattened(x0)
        sizes = sizes_of(x0.dtype, *jax.lax.stop_gradient(hints))
        found = solved(jax.jit(partial(search, self.count)), flat, (x0, sizes))
        return as_solution(equations, found), found.starts_agreeing

    def best(self, equations: Equations, x0: Array, hints: Any) -> Array:
        """A start for a larger problem."""
        inputs = jax.lax.stop_gradient((equations, x0, hints))
        return x0 if self.count is None else self.solve(*inputs)[0].x


def _is_small(equations: Equations) -> bool:
    """Whether a fit takes so much less than its compilation that it may be run twice."""
    settings = equations.settings
    is_plain = not (settings.history or settings.verbose or settings.solver.matrix_free)
    # The other methods, and a robust loss, need their rare branches in nearly every solve.
    is_plain &= settings.method == DefaultSteps() and equations.loss is None
    is_plain &= not isinstance(equations, Constrained)
    is_plain &= settings.derivative_modes.forward and settings.derivative_modes.reverse
    is_small = settings.size * settings.unknowns.size <= _SMALL
    # The outputs of a fit that gave up are void, and `jax_debug_nans` might object to them.
    return is_plain and is_small and has_kernel() and not float_tests()


@compiled
def whole_fit(parameters: Parameters, starts: Starts, *inputs: Any) -> Fit:
    return Fit(**_fields(parameters, starts, *inputs), _parameters=parameters, _starts=starts.count)


@compiled
def _fast_path_fit(parameters: Parameters, *inputs: Any) -> tuple[Fit, Array]:
    """Two thirds of a fit's code is for troubles that most fits never meet."""
    fields, gave_up = apply_fast_path("fit", _fields, parameters, *inputs)
    return Fit(**fields, _parameters=parameters), gave_up


def _fields(parameters: Parameters, starts: Starts, equations: Equations, *inputs: Any) -> Any:
    x0, start, noise, hints = inputs
    solution, reached = starts.solve(equations, x0, hints)
    equations, x = equations.flattened(solution.x)
    errors = apply("covariance", uncertainty, equations, x, is_usable(solution.status), noise)
    return fields_of(parameters, solution, start, equations.bounds, errors) | {"_reached": reached}


def fields_of(
    parameters: Parameters, solution: Solution, start: Array, bounds: Any, errors: Uncertainty
) -> dict[str, Any]:
    """Those of a `Fit`, from what is known of its free parameters."""
    x, (covariance, stderr, rank, dof, root) = solution.x, errors
    at_bound = jnp.zeros(x.shape, bool) if bounds is None else (x == bounds[0]) | (x == bounds[1])
    spread = partial(parameters.spread, rest=0)
    if parameters.held:
        covariance, root = (jax.vmap(spread, 1, 1)(a) for a in (jax.vmap(spread)(covariance), root))
    fields = dict(covariance=covariance, rank=rank, dof=dof, _at_bound=spread(at_bound))
    fields |= dict(solution=solution, success=solution.success, chi_square=2 * solution.cost)
    params, stderr = map(parameters.present, (parameters.spread(x, start), spread(stderr)))
    return fields | dict(params=params, stderr=stderr, _root=root)


def eager_fit(parameters: Parameters, starts: Starts, equations: Equations, *inputs: Any) -> Fit:
    """Outside any transformation, the first of two programs may serve, and the second is spared."""
    if _is_small(equations):
        fit, gave_up = _fast_path_fit(parameters, starts, equations, *inputs)
        if not np.asarray(gave_up).any():
            return fit
    return whole_fit(parameters, starts, equations, *inputs)


@compiled
def _from_either(distances: Distances, starts: tuple[Array, Array]) -> FlatSolution:
    """From the fit that takes x as exact, as a line of the wrong slope would turn to the vertical.

    If that fails, or ends above the cost of the user's start, that is tried too.
    """
    first, own = starts
    own_cost = distances.prepared(own).outputs_at(own).cost

    def attempt(best: Any, number: Array) -> tuple[FlatSolution, None]:
        is_done = best.result.success & ~(own_cost < best.outputs.cost)
        found = find(distances, jnp.where(number == 0, first, jnp.where(is_done, jnp.nan, own)))
        # A success is worth twice the cost of a failure.
        old, new = (a.outputs.cost * jnp.where(a.result.success, 1, 2) for a in (best, found))
        return select(
            (number == 0) | (found.usable & ~(best.usable & (old <= new))), found, best
        ), None

    blank = zeros_like_result(find, distances, own)
    return jax.lax.scan(attempt, blank, jnp.arange(2))[0]


@compiled
def orthogonal_fit(
    parameters: Parameters, starts: Starts, exact: Equations, distances: Distances, *inputs: Any
) -> Fit:
    x0, start, noise, hints = inputs
    flat, x0 = distances.flattened(x0)
    ordinary = starts.solve(*jax.lax.stop_gradient((exact.restarted(), x0, hints)))[0].x
    found = differentiable(_from_either, flat, (ordinary, x0))
    held, solution = distances.linearized(as_solution(distances, found))
    errors = apply("covariance", uncertainty, held, solution.x, is_usable(solution.status), noise)
    return Fit(
        **fields_of(parameters, solution, start, held.bounds, errors), _parameters=parameters
    )


@compiled
def with_intervals(fit: Fit, equations: Equations, noise: Noise) -> Fit:
    assert fit._level is not None
    parameters, (equations, x) = fit._parameters, equations.flattened(fit.solution.x)
    size = intervals.size_at(equations, x, fit.success)
    limit = intervals.threshold(size, fit.dof, fit._level, noise)
    stderr = jnp.where(fit.success, parameters.free_part(parameters.as_vector(fit.stderr)), jnp.nan)
    # Equalities may leave a parameter no freedom.
    is_set = isinstance(equations, Constrained) & (stderr == 0) & (limit.allowed > 0)
    stderr = jnp.where(is_set, jnp.nan, stderr)
    ends, fall = intervals.ends(equations, x, limit, np.arange(len(x)), stderr)
    return having_intervals(fit, jnp.where(is_set[None], x[None], ends), fall)


def having_intervals(fit: Fit, ends: Array, fall: Array) -> Fit:
    parameters, values = fit._parameters, fit._parameters.as_vector(fit.params)
    sides = tuple(parameters.present(parameters.spread(end, values)) for end in ends)
    return replace(fit, intervals=sides, _fall=fall)
