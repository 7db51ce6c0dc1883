"""The formulation behind `least_squares` and `root`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._engine.iteration import Result
from .._tracing.vectors import ravel
from .formulation import STATIC, Formulation, Outputs, Recipe, UserMap, recipe_for
from .inputs import as_bounds, as_start, trace_all
from .losses import Loss, as_loss
from .options import Options


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations(Formulation):
    loss: Loss | None
    sound: Any  # whether a caller's own checks of traced inputs passed
    needs_root: bool = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return self.user.values.size

    def residual(self, x: Array) -> Array:
        return self._softened(self.user(x))

    def conditions(self, x: Array, free: Array) -> Array:
        return self.without_jac().residual(x)

    def outputs(self, x: Array) -> Outputs:
        value, aux = self.user.with_aux(x)
        return Outputs(jnp.sum(jnp.square(self._softened(ravel(value, x.dtype)))) / 2, value, aux)

    def valid(self) -> Array:
        return super().valid() & self.sound & (self.loss is None or self.loss.valid())

    def sides(self, result: Result) -> Array:
        sides = super().sides(result)
        if self.bounds is None or not self.needs_root or self.size < len(sides):
            return sides
        # An isolated root that happens to lie on a bound follows its equations, not the bound.
        loose = result.success & (self.bounds[0] < self.bounds[1])
        return jnp.where(loose, 0, sides)

    def _softened(self, value: Array) -> Array:
        return value if self.loss is None else self.loss.soften(value)


def pose(
    fn: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    options: Options,
    *,
    needs_root: bool,
    bounds: Any = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    sound: Any = True,
) -> tuple[Recipe, Equations, Any]:
    """The arguments of `solve`."""
    x0 = as_start(x0)
    bounds = as_bounds(bounds, x0)
    jac = options.jac if callable(options.jac) else None
    x0, traced = trace_all(x0, args, (bounds, f_scale, sound), fn=fn, jac=jac)
    user = UserMap.of(x0, traced["fn"], traced["jac"], options)
    loss = as_loss(loss, f_scale, user.values.size, user.unknowns.real_dtypes[-1], x0)
    equations = Equations(user, bounds, loss, sound, needs_root)
    return recipe_for(equations, x0, options, needs_root), equations, x0
