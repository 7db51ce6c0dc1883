"""The covariance of any quantities at any solution of least squares."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._backends.limits import check_memory
from .._backends.lowering import compiled
from .._backends.primitive import apply
from .._derivatives import systems
from .._derivatives.modes import gated
from .._linear.arithmetic import norm, safe_divide
from .._linear.model import LinearSolver
from .._linear.residual import Residual
from .._problems.constraints import constrained, traced
from .._problems.equations import Equations, pose
from .._problems.inputs import as_start, value_layout
from .._problems.options import Options, modes_of
from .._solution import Solution
from .._sparse.solver import SparseSolver
from .._tracing.functions import Function, trace
from .._tracing.vectors import ravel
from .covariance import of_quantities, with_unknown

# A solve that leaves eps to this power of its right side has met the null space.
_LEFT_POWER = 0.4


def covariance(
    fn: Callable[..., Any],
    x: Any,
    args: tuple[Any, ...] = (),
    *,
    of: Callable[[Any], Any] | None = None,
    eq: Callable[..., Any] | None = None,
    manifold: Any = None,
    linear_solver: LinearSolver | None = None,
) -> Array:
    """G(JᵀJ)⁻¹Gᵀ, where J and G are the Jacobians of `fn(x, *args)` and `of(x)`, flattened.

    At a solution of `least_squares` it is the covariance of `of(x)`, if each residual has a
    variance of 1. If the noise is unknown, multiply by 2·cost / (residuals - unknowns). A quantity
    that the residuals don't determine has an infinite row and column, and all is NaN if `fn` or J
    isn't finite, or a sparse `pattern` misses an entry. It can be traced, batched and
    differentiated.

    Args:
        fn: the residuals, as for `least_squares`.
        x: the solution, an array or a pytree.
        args: more arguments for `fn`.
        of: a function of x that returns an array or a pytree. By default, all of x.
        eq: the equalities of `least_squares`, across which nothing varies.
        manifold: as in `least_squares`. Without `of`, the result is in its tangent coordinates.
        linear_solver: with `Sparse()` or `CG()`, each quantity costs a few solves, and no dense
            inverse is formed. A quantity whose solve fails counts as undetermined.

    Examples:
        >>> t = jnp.arange(4.0)
        >>> line = lambda p: (p[0] + p[1] * t - jnp.array([1.1, 2.9, 5.1, 6.9])) / 0.1
        >>> x = jaxlm.least_squares(line, jnp.zeros(2)).x
        >>> print(f"{jaxlm.covariance(line, x, of=lambda p: p[0] + 1.5 * p[1])[0, 0] ** 0.5:.3f}")
        0.050
    """
    if isinstance(x, Solution):
        raise TypeError("`x` is a `Solution`. Pass its `x`.")
    options, x = Options(linear_solver=linear_solver), as_start(x, "x")
    equations, x = pose(fn, x, args, options, needs_root=False, manifold=manifold)
    if eq is not None:
        if equations.settings.solver.matrix_free:
            raise ValueError("With `eq`, `covariance` needs a dense `linear_solver`: `Cholesky()`.")
        equations = constrained(equations, traced("eq", eq, x, args), None, None, Options())
    if equations.chart is not None:
        equations, x, of = _in_coordinates(equations, x, of)
    quantities = trace("of", (lambda x: x) if of is None else of, x)
    count = value_layout("of", quantities).size
    check_memory(24 * count**2, f"The covariance is {count} × {count}", "Pick fewer with `of`.")
    return _covariance(equations, quantities, x)


def _in_coordinates(equations: Equations, point: Any, of: Any) -> tuple[Equations, Array, Any]:
    """The chart is at the point itself, and moves with it when that is differentiated."""
    centred, x = equations.flattened(point)
    assert centred.chart is not None
    chart = replace(centred.chart, base=ravel(centred.chart.project(point), x.dtype))
    x = jnp.where(chart.mask, x, chart.x_of(chart.base))
    return replace(centred, chart=chart), x, of and (lambda x: of(chart.point(x)))


@compiled
def _covariance(equations: Equations, quantities: Function, x: Any) -> Array:
    equations, x = equations.flattened(x) if equations.chart is None else (equations, x)
    find = _by_solves if equations.settings.solver.matrix_free else _by_inverse
    return apply("covariance", find, equations, quantities, x, adapts=equations.adapts)


def on_vectors(quantities: Function, x: Array) -> Residual:
    modes = modes_of([quantities], len(x), quantities.code.values().size)
    return Residual(lambda x: ravel(quantities.at(x), x.dtype), modes)


def _by_inverse(equations: Equations, quantities: Function, x: Array) -> Array:
    norms, _ = lax.stop_gradient(equations).linearizable().correlations(lax.stop_gradient(x))
    usable = jnp.all(jnp.isfinite(norms))
    (quantities, at), _ = gated(usable, (quantities, x), [])
    return of_quantities(equations, x, usable, on_vectors(quantities, x).columns(at)[:-1].T)


def _by_solves(equations: Equations, quantities: Function, x: Array) -> Array:
    """One column at a time, so that nothing has a row for each unknown and a column for each."""
    fixed, at = lax.stop_gradient((equations, x))
    settings, residual = fixed.with_solver(), fixed.linearizable()
    scaling = systems.prepare(residual, at, jnp.ones(x.shape, bool), settings)
    solve = systems.solver(residual, at, scaling, replace(settings, needs_root=True))  # JᵀJ alone
    (scale, units, _), value = scaling, residual.fn(at)
    scale = jnp.max(scale)  # Every residual has the same weight.
    usable = jnp.all(jnp.isfinite(value) & jnp.isfinite(residual.operators(at)[0](units)))
    if getattr(settings.solver, "checks", False):
        usable &= settings.solver.is_sound(settings.solver.linearize(residual, at))
    (equations, quantities, x), _ = gated(usable, (equations, quantities, x), [])
    jvp, vjp = equations.linearizable().operators(x)
    if isinstance(settings.solver, SparseSolver):
        matrix = settings.solver.traced.matrix(jvp, vjp, x)
        jvp, vjp = matrix.jvp, matrix.vjp
    slopes = on_vectors(quantities, x)

    def multiply(v: Array) -> Array:
        return units * vjp(scale * (scale * jvp(units * v)))

    def column(place: Array) -> tuple[Array, Array]:
        side = units * slopes.vjp(x, (places == place).astype(x.dtype))
        size = norm(lax.stop_gradient(side))
        side = safe_divide(side, size)
        v = lax.custom_linear_solve(
            multiply, side, lambda _, b: solve(0 * value, b)[1], symmetric=True
        )
        left, length = lax.stop_gradient((norm(multiply(v) - side), norm(v)))
        is_unknown = ~(left <= settings.eps**_LEFT_POWER + 100 * settings.eps * length)
        return slopes.operators(x)[0](scale * units * v) * (scale * size), is_unknown

    places = jnp.arange(quantities.code.values().size)
    columns, unknown = lax.map(column, places)
    return with_unknown((columns + columns.T) / 2, unknown, usable)
