"""KKT systems of variational inequalities and of constrained optimisation."""

from collections.abc import Callable
from typing import Any

from jax import Array

from .._linear.model import LinearSolver
from .._solution import Solution
from .._solver.method import Method
from .options import Jacobian, Number, Options, explains_options
from .variational import solve_variational


@explains_options()
def kkt(
    fn: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    bounds: Any = None,
    multipliers0: tuple[Any, Any] | None = None,
    method: Method | None = None,
    linear_solver: LinearSolver | None = None,
    jac: Jacobian = None,
    xtol: Number | None = None,
    ftol: Number | None = None,
    gtol: Number = 0,
    atol: Number = 0,
    max_steps: int | Array = 1000,
    damping0: Number | None = None,
    has_aux: bool = False,
    history: bool = False,
    verbose: bool = False,
) -> Solution:
    """Solve fn + ∇eqᵀ·y - ∇ineqᵀ·z = 0, with eq = 0 and 0 ≤ z ⟂ ineq ≥ 0.

    To minimise an objective, pass `fn = jax.grad(objective)`. Unless the problem is convex, a KKT
    point may be a saddle or a maximum. The other arguments are those of `least_squares`.

    Args:
        eq: `eq(x, *args)` must be zero. Its multipliers y are returned as `eq_multipliers`.
        ineq: `ineq(x, *args)` must not be negative. Its multipliers z are `ineq_multipliers`.
        bounds: simple bounds on x, which hold at every evaluation and need no multipliers.
        multipliers0: `(y, z)` to start from, as from an earlier solution. Either may be None.

    >>> sol = jaxlm.kkt(lambda x: x - 2, jnp.zeros(2), ineq=lambda x: 2 - x.sum())
    >>> print(sol.x.round(4), f"{sol.ineq_multipliers:.4f}")
    [1. 1.] 1.0000
    """
    options = Options.among(locals())
    return solve_variational(fn, x0, args, options, bounds, eq, ineq, multipliers0)
