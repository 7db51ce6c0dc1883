"""The formulation behind `least_squares` and `root`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._linear.residual import Residual
from .._linear.robust import RobustResidual
from .._solver.formulation import Formulation, Outputs
from .._solver.lm import DefaultSteps
from .._solver.reports import Result
from .._tracing.vectors import Layout, ravel
from .charts import as_chart, in_coordinates
from .inputs import as_bounds, as_start, trace_user
from .losses import Loss, Losses, as_losses
from .options import Options
from .patterns import with_structure


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations(Formulation):
    loss: Loss | Losses | None
    sound: Any  # whether a caller's own checks of traced inputs passed, or None

    def residual(self, x: Array) -> Array:
        return self._softened(self.value(x))

    def linearizable(self) -> Residual:
        modes = self.settings.modes
        if self.loss is None:
            return super().linearizable()
        plain = Residual(self.value, modes, bounds=self.bounds)
        scale = jnp.asarray(self.loss.f_scale, self.settings.dtype)
        weights = self.loss.weights
        return RobustResidual(self.residual, modes, plain, scale, weights, strong_zeros=True)

    def conditions(self, x: Array, free: Array) -> Array:
        return self.without_jac().residual(x)

    def outputs(self, x: Array) -> Outputs:
        value, aux = self.with_aux(x)
        return Outputs(jnp.sum(jnp.square(self._softened(ravel(value, x.dtype)))) / 2, value, aux)

    def valid(self) -> Array:
        valid = super().valid() & (self.sound is None or self.sound)
        return valid & (self.loss is None or self.loss.valid())

    def summary(self, result: Result) -> tuple[Array, Outputs, Array]:
        active_set, settings = result.active_set, self.settings
        isolated = self.fn.code.values(settings.has_aux).size >= len(active_set)
        if self.bounds is not None and settings.needs_root and isolated:
            # A root that happens to lie on a bound follows its equations, not the bound.
            follows = result.success & (self.bounds[0] < self.bounds[1])
            active_set = jnp.where(follows, 0, active_set)
        # The iteration's own cost spares a caller who ignores `residual` its evaluation.
        outputs = self.outputs_at(result.x)._replace(cost=result.norm**2 / 2)
        return active_set, outputs, result.grad_norm

    def pinned(self, which: Any, values: Array) -> Self:
        """A flat problem with some unknowns held by equal bounds, for a quiet solve by `LM()`."""
        sides = self.bounds or (-jnp.inf, jnp.inf)
        bounds = tuple(jnp.where(which, values, side) for side in sides)
        return replace(self.restarted(method=DefaultSteps()), bounds=bounds)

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
    sound: Any = None,
    solves: bool = True,
    manifold: Any = None,
    loss_axis: Any = None,
) -> tuple[Equations, Any]:
    """The arguments of `solve`. Unless it `solves` them as they are, they need no linear solver."""
    x0 = as_start(x0)
    bounds = as_bounds(bounds, x0)
    chart = as_chart(manifold, x0, bounds)
    unknowns = Layout.of(x0) if chart is None else chart.coordinates
    bounds = in_coordinates(chart, bounds) if chart and bounds else bounds
    function, jac, preconditioner = trace_user(fn, x0, args, options)
    values = function.code.values(options.has_aux)
    loss = as_losses(loss, f_scale, loss_axis, values, unknowns.dtype)
    others = [chart and chart.retract, *(loss.functions if loss else ())]
    shape = unknowns, values.size
    settings = options.settings(function, others, *shape, needs_root, bool(bounds), solves=solves)
    equations = Equations(function, jac, preconditioner, bounds, settings, loss, sound, chart=chart)
    return with_structure(options.attached(equations)), x0
