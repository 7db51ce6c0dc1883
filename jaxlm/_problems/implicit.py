"""Derivatives for a solution that another solver found."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backends.lowering import compiled
from .._backends.primitive import apply
from .._derivatives.rule import differentiable
from .._linear.cg import CG
from .._linear.model import LinearSolver
from .._solver.formulation import FlatSolution, Formulation
from .equations import pose
from .inputs import as_start
from .options import Options, explains_options


@explains_options()
def implicit(
    fn: Callable[..., Any],
    x: Any,
    args: tuple[Any, ...] = (),
    *,
    problem: str = "root",
    manifold: Any = None,
    linear_solver: LinearSolver | None = None,
) -> Any:
    """Return `x`, with the derivatives that it has as a solution of `fn(x, *args)`.

    `x` is trusted to be a solution, and any derivative that it already carries is dropped. If it
    or `fn` isn't finite, the derivatives are zero.

    Args:
        problem: "root" if fn(x, *args) = 0, or "least_squares" if x minimises ‖fn(x, *args)‖².
        manifold: that `x` lies on, as in `least_squares`.
        linear_solver: for the derivatives, as in `root`. By default it is picked by shape.

    Examples:
        >>> square_root = lambda c: jaxlm.implicit(lambda x: x**2 - c, 3.0)
        >>> print(f"{jax.grad(square_root)(9.0):.4f}")
        0.1667
    """
    if problem not in ("root", "least_squares"):
        raise ValueError(f'`problem` must be "root" or "least_squares", got {problem!r}.')
    x = jax.lax.stop_gradient(as_start(x, "x"))
    posed = partial(pose, fn, x, args, needs_root=problem == "root", manifold=manifold)
    try:
        return _attach(*posed(Options(linear_solver=linear_solver)))
    except MemoryError:
        if linear_solver is not None:
            raise
        return _attach(*posed(Options(linear_solver=CG())))


@compiled
def _attach(equations: Formulation, x: Any) -> Any:
    equations, x = equations.flattened(x)
    return equations.point(differentiable(partial(apply, "check", _accept), equations, x).x)


def _accept(equations: Formulation, x: Array) -> FlatSolution:
    usable = jnp.all(jnp.isfinite(x)) & jnp.all(jnp.isfinite(equations.residual(x)))
    return FlatSolution(x, jnp.zeros_like(x), usable, equations.outputs(x))
