"""`minimize`, and `least_squares` with constraints."""

from collections.abc import Callable
from typing import Any

from jax import Array

from .._linear.model import LinearSolver
from .._solution import Solution
from .constraints import constrained, pose_objective, traced
from .options import Number, Options, explains_options
from .solve import solve


@explains_options()
def minimize(
    fn: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    bounds: Any = None,
    multipliers0: tuple[Any, Any] | None = None,
    manifold: Any = None,
    linear_solver: LinearSolver | None = None,
    xtol: Number | None = None,
    ftol: Number | None = None,
    gtol: Number = 0,
    max_steps: int | Array = 1000,
    damping0: Number | None = None,
    has_aux: bool = False,
    history: bool = False,
    verbose: bool = False,
) -> Solution:
    """Find a local minimum of the scalar fn(x, *args), with eq = 0 and ineq ≥ 0.

    Success means that x is feasible and stationary, and that the constraints allow no direction of
    negative curvature. `x`, `cost` and the multipliers are differentiable. The functions need
    second derivatives. The other arguments are those of `least_squares`.

    Args:
        x0: the start, which need not be feasible.
        eq: `eq(x, *args)` must be zero. Its multipliers are returned as `eq_multipliers`.
        ineq: `ineq(x, *args)` must not be negative. Its multipliers are `ineq_multipliers`.
        bounds: `(lower, upper)`, which unlike `ineq` hold at every evaluation.
        multipliers0: the two kinds of multiplier of an earlier solution, for a warm start.
        linear_solver: `Sparse()`, for a long chain of stages, as in a control problem.
        ftol: stop when a step would lower the cost by less than this fraction. Off by default.
        gtol: stop at a feasible point where the gradient of the Lagrangian is this small.

    Examples:
        >>> sol = jaxlm.minimize(lambda x: x.sum(), jnp.ones(2), eq=lambda x: x @ x - 2)
        >>> print(sol.x.round(4), f"{sol.cost:.4f} {sol.eq_multipliers:.4f}")
        [-1. -1.] -2.0000 0.5000
    """
    options = Options.among(locals() | {"method": None, "jac": None, "atol": 0})
    terms = dict(bounds=bounds, manifold=manifold)
    return solve_constrained(fn, x0, args, options, eq, ineq, multipliers0, True, **terms)


def solve_constrained(
    fn: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    options: Options,
    eq: Any,
    ineq: Any,
    multipliers0: Any,
    is_scalar: bool,
    **terms: Any,
) -> Solution:
    objective, x0 = pose_objective(fn, x0, args, options, **terms)
    values = objective.fn.code.values(options.has_aux)
    if is_scalar and values.size != 1:
        raise TypeError(
            f"`fn` must return one real number, but returned {values.size}. For residuals, use "
            "`least_squares`, which takes constraints too."
        )
    eq, ineq = traced("eq", eq, x0, args), traced("ineq", ineq, x0, args)
    return solve(constrained(objective, eq, ineq, multipliers0, options, is_scalar), x0)
