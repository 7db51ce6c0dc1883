"""Robust losses, as a change of the residual."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.functions import Function, is_traced, trace

# SciPy's ρ(z), for z = (residual / f_scale)², in forms free of cancellation.
_NAMED: dict[str, Callable[[Array], Array]] = {
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    function: Function
    f_scale: Any
    rows: bool = field(metadata={"static": True})  # SciPy's form: ρ, ρ′ and ρ″ stacked

    def rho(self, z: Array) -> Array:
        value = self.function(z)
        return (value[0] if self.rows else value).astype(z.dtype)

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        ones = jnp.ones_like(z)
        return jax.jvp(lambda z: jax.jvp(self.rho, (z,), (ones,))[1], (z,), (ones,))

    def squared(self, residual: Array) -> Array:
        return jnp.square(residual / jnp.asarray(self.f_scale, residual.dtype))

    def weights(self, residual: Array) -> tuple[Array, Array]:
        """What each residual counts for in the gradient of the cost, and in its Hessian."""
        z = self.squared(residual)
        slope, curvature = self.derivatives(z)
        return slope, slope + 2 * z * curvature

    def soften(self, residual: Array) -> Array:
        """A residual whose square is f_scale²·ρ(z), so the cost and its derivatives are exact."""
        z = self.squared(residual)
        tiny = z < jnp.finfo(z.dtype).eps ** 0.5
        safe = jnp.where(tiny, 1, z)
        slope, curvature = self.derivatives(jnp.zeros_like(z))
        ratio = jnp.where(tiny, slope + curvature * z / 2, self.rho(safe) / safe)  # ρ(z)/z
        return residual * jnp.sqrt(ratio)

    def valid(self) -> Array:
        return jnp.isfinite(self.f_scale) & (self.f_scale > 0)


def as_loss(loss: Any, f_scale: Any, size: int, dtype: Any) -> Loss | None:
    if np.ndim(f_scale) or not (is_traced(f_scale) or 0 < np.asarray(f_scale) < np.inf):
        raise ValueError(f"`f_scale` must be a positive, finite scalar, got {f_scale!r}.")
    if not callable(loss) and not (isinstance(loss, str) and loss in ("linear", *_NAMED)):
        raise ValueError(
            f"`loss` must be a function ρ(z) or one of {('linear', *_NAMED)}, got {loss!r}."
        )
    if loss == "linear":  # f_scale²·ρ(z) is the plain square, whatever the scale.
        return None
    function = trace("loss", loss if callable(loss) else _NAMED[loss], np.zeros(size, dtype))
    shape = getattr(function.code.output, "shape", None)
    if shape not in ((size,), (3, size)):
        raise ValueError(
            f"`loss` must return ρ(z) in the shape of z, {(size,)}, but returned {shape}."
        )
    return Loss(function, f_scale, shape == (3, size))
