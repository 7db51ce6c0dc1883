"""Mixed complementarity problems."""

import math
from collections.abc import Callable
from typing import Any

from jax import Array

from .._linear.model import LinearSolver
from .._solution import Solution
from .._solver.method import Method
from .options import Jacobian, Number, Options, explains_options
from .variational import solve_variational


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

    >>> sol = jaxlm.complementarity(lambda x: x - jnp.array([2.0, -1.0]), jnp.ones(2))
    >>> print(sol.success, sol.x.round(4))
    True [2. 0.]
    """
    options = Options.among(locals())
    return solve_variational(fn, x0, args, options, bounds)
