"""The covariance of fitted parameters, from the exact Jacobian."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._derivatives.inverse import invert
from .._derivatives.modes import both_ways, gated, jvp_along, masked, moves, still
from .._linear.arithmetic import diagonal, nonzero_or_one, norm, safe_divide
from .._linear.residual import Modes, Residual
from .._problems.equations import Equations, pose
from .._problems.options import Options
from .._tracing.functions import Function


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Noise:
    """What is known of the scatter of the data."""

    stabilised: Function | None  # for counts: a model whose scatter is 1
    points: Any
    absolute: bool = field(metadata={"static": True})  # whether its size is known


class Uncertainty(NamedTuple):
    covariance: Array
    stderr: Array
    rank: Array
    dof: Array


class _Inputs(NamedTuple):
    equations: Equations
    stabilised: Function | None
    x: Array

    def weighted(self, modes: Modes) -> Residual:
        """A residual whose JᵀJ is the information about the parameters."""
        value, loss = self.equations.value, self.equations.loss
        residual = partial(Residual, modes=modes, bounds=self.equations.bounds)
        if self.stabilised is not None:
            return residual(self.stabilised)
        if loss is None:
            return residual(value)
        _, curvatures = loss.weights(value(self.x))  # as SciPy has it
        weights = jnp.sqrt(jnp.maximum(curvatures, jnp.finfo(curvatures.dtype).eps))
        return residual(lambda x: weights * value(x))


class Scaled(NamedTuple):
    inverse: Array  # (JᵀJ)⁺, for F/scale and x/units
    misfit: Array  # ‖F‖/scale
    units: Array
    scale: Array
    null: Array
    rank: Array


def uncertainty(equations: Equations, x: Array, usable: Array, noise: Noise) -> Uncertainty:
    scaled = _scaled(_Inputs(equations, noise.stabilised, x), usable)
    dof = jnp.asarray(noise.points, jnp.int32) - scaled.rank
    return unscaled(scaled, dof, noise.absolute, usable, equations.settings.eps)


def information(equations: Equations, x: Array, noise: Noise) -> Array:
    """A row for each unknown. Their inner products are the inverse of the covariance."""
    inputs = _Inputs(equations.without_jac(), noise.stabilised, x)
    return inputs.weighted(equations.settings.derivative_modes).repaired_columns(x)[:-1]


def inverse_of(rows: Array, free: Array, usable: Array) -> Scaled:
    """Of the inner products of some rows. Its `scale` is 1."""
    zeros = jnp.zeros(len(rows), rows.dtype)
    bounds = jnp.where(free, -jnp.inf, zeros), jnp.where(free, jnp.inf, zeros)
    linear, _ = pose(jnp.matmul, zeros, (rows,), Options(), needs_root=False, bounds=bounds)
    linear, zeros = linear.flattened(zeros)
    return _scaled(_Inputs(linear, None, zeros), usable)


def unscaled(scaled: Scaled, dof: Array, absolute: bool, usable: Array, eps: float) -> Uncertainty:
    unknown = jnp.any(jnp.abs(scaled.null) > eps**0.5, 1)
    if absolute:
        scatter = 1 / scaled.scale
    else:  # Without a spare point, the scatter says nothing of the noise.
        scatter = scaled.misfit / jnp.sqrt(jnp.maximum(dof, 1).astype(scaled.misfit.dtype))
        unknown |= (scaled.units > 0) & (dof <= 0)
    sizes, variances = scaled.units * scatter, diagonal(scaled.inverse)
    stderr = jnp.where(variances <= 0, 0, sizes * jnp.sqrt(jnp.where(variances <= 0, 1, variances)))
    covariance = with_unknown(scaled.inverse * sizes[:, None] * sizes[None], unknown, usable)
    stderr = jnp.where(usable, jnp.where(unknown, jnp.inf, stderr), jnp.nan)
    return Uncertainty(covariance, stderr, scaled.rank, dof)


def of_quantities(equations: Equations, x: Array, usable: Array, slopes: Array) -> Array:
    """G(JᵀJ)⁺Gᵀ. A quantity may be determined where the unknowns in it are not."""
    scaled = _scaled(_Inputs(equations, None, x), usable)
    slopes = slopes * scaled.units[None]
    sizes = norm(lax.stop_gradient(slopes))
    slopes, sizes = safe_divide(slopes, sizes[:, None]), sizes / scaled.scale
    unknown = jnp.any(jnp.abs(slopes @ scaled.null) > equations.settings.eps**0.5, 1)
    covariance = jnp.inner(slopes @ scaled.inverse, slopes) * sizes[:, None] * sizes[None]
    return with_unknown((covariance + covariance.T) / 2, unknown, usable)


def with_unknown(covariance: Array, unknown: Array, usable: Array) -> Array:
    covariance = jnp.where(unknown[:, None] | unknown[None], jnp.inf, covariance)
    return jnp.where(usable, covariance, jnp.nan)


@jax.custom_jvp
def _scaled(inputs: _Inputs, usable: Array) -> Scaled:
    equations, _, x = inputs
    settings, bounds = equations.settings, equations.bounds
    free = jnp.ones(x.shape, bool) if bounds is None else bounds[0] < bounds[1]
    inverse = invert(inputs.weighted(settings.modes), x, free, False, settings.eps)
    rank = jnp.sum(inverse.signs, dtype=jnp.int32) - jnp.sum(~free, dtype=jnp.int32)
    misfit = inverse.size if equations.loss is None else norm(equations.residual(x))
    parts = (jnp.inner(inverse.root, inverse.root), misfit / inverse.scale)
    # A failed member's NaN would reach the cotangents of its neighbours' shared inputs.
    parts = [jnp.where(usable, part, 1) for part in (*parts, inverse.units, inverse.scale)]
    return Scaled._make([*parts, inverse.null, jnp.where(usable, rank, 0)])


@partial(_scaled.defjvp, symbolic_zeros=True)
def _(primals: tuple[_Inputs, Array], tangents: Any) -> tuple[Scaled, Scaled]:
    scaled, (inputs, usable) = _scaled(*primals), primals
    modes, structure = inputs.equations.settings.derivative_modes, jax.tree.structure(inputs)

    def products(units: Array, scale: Array, *leaves: Array) -> Array:
        """JᵀJ and ‖F‖², scaled, in one vector."""
        inputs = structure.unflatten(leaves)
        inputs = inputs._replace(equations=inputs.equations.without_jac())
        rows = inputs.weighted(modes).columns(inputs.x)[:-1] / scale * units[:, None]
        squares = jnp.sum(jnp.square(inputs.equations.residual(inputs.x) / scale))
        return jnp.append(jnp.inner(rows, rows), squares)

    directions = [t if moves(t) else None for t in jax.tree.leaves(tangents[0])]
    inputs, directions = gated(usable, inputs, directions)
    fixed = lax.stop_gradient([scaled.units, scaled.scale])
    function = both_ways(products, modes, matrix_free=False)
    change = jvp_along(function, [*fixed, *jax.tree.leaves(inputs)], [None, None, *directions])
    change, inverse = masked(usable, change), scaled.inverse
    return scaled, jax.tree.map(still, scaled)._replace(
        inverse=-inverse @ change[:-1].reshape(inverse.shape) @ inverse,
        misfit=change[-1] / (2 * nonzero_or_one(scaled.misfit)),
    )
