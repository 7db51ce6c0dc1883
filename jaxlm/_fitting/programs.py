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
from .._problems.equations import Equations
from .._problems.solve import as_solution, solve
from .._solution import Solution, is_usable
from .._solver.lm import DefaultSteps
from . import intervals, orthogonal
from .covariance import Noise, Uncertainty, uncertainty
from .fit import Fit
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
        found = differentiable(jax.jit(partial(search, self.count)), flat, (x0, sizes))
        return as_solution(equations, found), found.starts_agreeing

    def best(self, equations: Equations, x0: Array, hints: Any) -> Array:
        """A start for a larger problem."""
        return x0 if self.count is None else _searched(self, equations, x0, hints)


@compiled
def _searched(starts: Starts, *inputs: Any) -> Array:
    return starts.solve(*jax.lax.stop_gradient(inputs))[0].x


def _is_small(equations: Equations) -> bool:
    """Whether a fit takes so much less than its compilation that it may be run twice."""
    settings = equations.settings
    is_plain = not (settings.history or settings.verbose or settings.solver.matrix_free)
    # The other methods, and a robust loss, need their rare branches in nearly every solve.
    is_plain &= settings.method == DefaultSteps() and equations.loss is None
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
    x, (covariance, stderr, rank, dof) = solution.x, errors
    at_bound = jnp.zeros(x.shape, bool) if bounds is None else (x == bounds[0]) | (x == bounds[1])
    spread = partial(parameters.spread, rest=0)
    if parameters.held:
        covariance = jax.vmap(spread, 1, 1)(jax.vmap(spread)(covariance))
    fields = dict(covariance=covariance, rank=rank, dof=dof, _at_bound=spread(at_bound))
    fields |= dict(solution=solution, success=solution.success, chi_square=2 * solution.cost)
    params, stderr = map(parameters.present, (parameters.spread(x, start), spread(stderr)))
    return fields | dict(params=params, stderr=stderr)


def eager_fit(parameters: Parameters, starts: Starts, equations: Equations, *inputs: Any) -> Fit:
    """Outside any transformation, the first of two programs may serve, and the second is spared."""
    if _is_small(equations):
        fit, gave_up = _fast_path_fit(parameters, starts, equations, *inputs)
        if not np.asarray(gave_up).any():
            return fit
    return whole_fit(parameters, starts, equations, *inputs)


@compiled
def orthogonal_fit(
    parameters: Parameters, equations: Equations, x0: Any, start: Array, noise: Noise
) -> tuple[Fit, Any]:
    """The fit, and all the unknowns of its equations."""
    solution = solve(equations, x0)
    reduced, shown = orthogonal.projected(equations, solution)
    errors = apply("covariance", uncertainty, reduced, shown.x, is_usable(shown.status), noise)
    fields = fields_of(parameters, shown, start, reduced.bounds, errors)
    return Fit(**fields, _parameters=parameters), solution.x


@compiled
def with_intervals(fit: Fit, equations: Equations, x: Any, noise: Noise) -> Fit:
    """The free parameters are the first of the unknowns x."""
    assert fit._level is not None
    parameters, (equations, x) = fit._parameters, equations.flattened(x)
    size = intervals.size_at(equations, x, fit.success)
    limit = intervals.threshold(size, fit.dof, fit._level, noise.absolute)
    stderr = jnp.where(fit.success, parameters.free_part(parameters.as_vector(fit.stderr)), jnp.nan)
    ends = intervals.ends(equations, x, limit, np.arange(len(stderr)), stderr)
    return having_intervals(fit, ends)


def having_intervals(fit: Fit, ends: Array) -> Fit:
    parameters, values = fit._parameters, fit._parameters.as_vector(fit.params)
    sides = tuple(parameters.present(parameters.spread(end, values)) for end in ends)
    return replace(fit, intervals=sides)
