"""Nonlinear equations."""

from collections.abc import Callable
from typing import Any

from jax import Array

from .._linear.model import LinearSolver
from .._solution import Solution
from .._solver.method import Method
from .equations import pose
from .options import Jacobian, Number, Options, explains_options
from .solve import solve


@explains_options()
def root(
    fn: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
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

    >>> cube_root = lambda c: jaxlm.root(lambda x: x**3 - c, 1.0).x
    >>> print(f"{cube_root(8.0):.4f} {jax.grad(cube_root)(8.0):.4f}")
    2.0000 0.0833
    """
    options = Options.among(locals())
    return solve(*pose(fn, x0, args, options, needs_root=True, bounds=bounds))
