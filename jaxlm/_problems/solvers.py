"""The solvers of residuals and equations: their signatures and their documentation."""

import math
from collections.abc import Callable
from typing import Any

from jax import Array

from .._linear.model import LinearSolver
from .._solution import Solution
from .._solver.method import Method
from .constraints import as_multipliers
from .equations import pose
from .minimize import solve_constrained
from .options import Jacobian, Number, Options, explains_options
from .solve import solve
from .variational import solve_variational


@explains_options()
def least_squares(
    fn: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    bounds: Any = None,
    multipliers0: tuple[Any, Any] | None = None,
    manifold: Any = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    loss_axis: Any = None,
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
    """Minimise ½‖fn(x, *args)‖².

    The solution is differentiable with respect to `args`, whatever `fn` closes over, `bounds` and
    `f_scale`. Under `jax.vmap`, each member stops by itself and has its own status.

    Args:
        fn: a pure JAX function that returns the residuals, as an array or a pytree.
        x0: the start, an array or a pytree. The solution has its structure and dtype.
        args: more arguments for `fn`. Leaves that are neither arrays nor numbers are static.
        eq: constraints `eq(x, *args)` = 0, as in `minimize`.
        ineq: constraints `ineq(x, *args)` ≥ 0.
        bounds: `(lower, upper)`, each a scalar or a pytree prefix of `x0`.
        multipliers0: those of the constraints in an earlier solution, for a warm start.
        manifold: a pytree prefix of `x0`, whose leaves are None or a `Manifold` such as `Sphere()`.
            jaxlie's groups need none.
        loss: "linear", "soft_l1", "huber", "cauchy", "arctan", or a function ρ(z) with ρ(0) = 0.
            The cost is ½·f_scale²·Σρ(z), where z = (residual / f_scale)².
        f_scale: the size of residual at which a robust loss starts to discount.
        loss_axis: the loss acts on the squared norm along this axis of each leaf of the residual.
            It, `loss` and `f_scale` may be pytree prefixes of the residual.
        method: `LM()` by default, or `GradientLM()`, `TwoStepLM()`, `LineSearchLM()` or
            `InteriorLM()`.
        linear_solver: `Cholesky()`, `QR()`, `CG()` or `Sparse()`; for `root`, also `GMRES()`. By
            default it is picked by shape.
        jac: "fwd", "rev", or a function `jac(x, *args)`. By default the mode is picked by shape.
        xtol: stop when an undamped step would change every unknown by less than this fraction.
        ftol: stop when an undamped step would lower the cost by less than this fraction. Both
            default to near the dtype's precision, and 0 turns a test off.
        gtol: stop when the gradient's 2-norm is this small.
        atol: stop when the residual's 2-norm is this small.
        max_steps: the most trial steps, rejected ones included. It and the tolerances may be
            traced.
        damping0: the damping of the first step. `Solution.damping` resumes a solve.
        has_aux: whether `fn` returns `(residual, aux)`.
        history: whether to record every step in `Solution.history`.
        verbose: whether to print a line for every step.

    Examples:
        >>> t = jnp.linspace(0, 4, 9)
        >>> decay = lambda p, y: p[0] * jnp.exp(-p[1] * t) - y
        >>> sol = jaxlm.least_squares(decay, jnp.ones(2), (2 * jnp.exp(-0.7 * t),))
        >>> print(sol.success, "{:.3f} {:.3f}".format(*sol.x))
        True 2.000 0.700
    """
    options = Options.among(locals())
    terms = dict(bounds=bounds, manifold=manifold, loss=loss, f_scale=f_scale, loss_axis=loss_axis)
    if eq is None and ineq is None:
        as_multipliers(None, None, multipliers0, None)
        return solve(*pose(fn, x0, args, options, needs_root=False, **terms))
    return solve_constrained(fn, x0, args, options, eq, ineq, multipliers0, False, **terms)


@explains_options()
def root(
    fn: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    manifold: Any = None,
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
    """Solve fn(x, *args) = 0, with any number of equations and unknowns.

    The arguments are those of `least_squares`. Success means that the equations hold: a minimum
    of ‖fn‖ that isn't zero ends `NOT_A_ROOT`. So `gtol` gives success only once the residual is
    below it too.

    Examples:
        >>> cube_root = lambda c: jaxlm.root(lambda x: x**3 - c, 1.0).x
        >>> print(f"{cube_root(8.0):.4f} {jax.grad(cube_root)(8.0):.4f}")
        2.0000 0.0833
    """
    options = Options.among(locals())
    return solve(*pose(fn, x0, args, options, needs_root=True, bounds=bounds, manifold=manifold))


@explains_options()
def complementarity(
    fn: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = (0.0, math.inf),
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
    """Find lower ≤ x ≤ upper with fn ≥ 0 where x is at `lower`, ≤ 0 at `upper`, and 0 in between.

    `fn(x, *args)` returns a pytree shaped like x, and is only evaluated inside the bounds, which
    may be infinite. The other arguments are those of `least_squares`.

    Examples:
        >>> sol = jaxlm.complementarity(lambda x: x - jnp.array([2.0, -1.0]), jnp.ones(2))
        >>> print(sol.success, sol.x.round(4))
        True [2. 0.]
    """
    options = Options.among(locals())
    return solve_variational(fn, x0, args, options, bounds)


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

    It is for variational inequalities and games. To minimise an objective, use `minimize`: a KKT
    point may be a saddle or a maximum. The other arguments are those of `least_squares`.

    Args:
        eq: `eq(x, *args)` must be zero. Its multipliers y are returned as `eq_multipliers`.
        ineq: `ineq(x, *args)` must not be negative. Its multipliers z are `ineq_multipliers`.
        bounds: simple bounds on x, which hold at every evaluation and need no multipliers.
        multipliers0: `(y, z)` to start from, as from an earlier solution. Either may be None.

    Examples:
        >>> sol = jaxlm.kkt(lambda x: x - 2, jnp.zeros(2), ineq=lambda x: 2 - x.sum())
        >>> print(sol.x.round(4), f"{sol.ineq_multipliers:.4f}")
        [1. 1.] 1.0000
    """
    options = Options.among(locals())
    return solve_variational(fn, x0, args, options, bounds, eq, ineq, multipliers0)
