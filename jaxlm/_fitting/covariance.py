"""The covariance of fitted parameters, from the exact Jacobian.

It is held as a factor R, with R·Rᵀ = (JᵀJ)⁺. Quantities with the Jacobian G have the factor G·R,
whose error follows the condition number of J. That of G·(JᵀJ)⁺·Gᵀ would follow its square.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._derivatives.inverse import invert
from .._derivatives.modes import both_ways, gated, masked
from .._linear.arithmetic import diagonal, nonzero_or_one, norm, reciprocal, safe_divide
from .._linear.residual import Modes, Residual
from .._problems.constrained import Constrained
from .._problems.equations import Equations, pose
from .._problems.options import Options
from .._tracing.changes import jvp_along, nonzero_tangents, zero_tangent
from .._tracing.functions import Function

_SEED = 2.0**-8
_SET_POWER = 0.75  # Equalities that leave eps to this power of an error have set that unknown.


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
    root: Array  # of the correlations


class _Inputs(NamedTuple):
    equations: Equations
    stabilised: Function | None
    x: Array
    stiffness: Array | None = None  # the weight of each equality

    def weighted(self, modes: Modes) -> Residual:
        """A residual whose JᵀJ is the information about the parameters.

        Equalities get rows too, whose values are zero. They may determine what the data don't.
        """
        plain, equations, stiffness = self._of_data(modes), self.equations, self.stiffness
        if stiffness is None or not isinstance(equations, Constrained):
            return plain

        def with_equalities(x: Array) -> Array:
            rows = stiffness * equations.equalities(x)
            return jnp.concatenate([plain.fn(x), rows - lax.stop_gradient(rows)])

        return replace(plain, fn=with_equalities)

    def _of_data(self, modes: Modes) -> Residual:
        value, loss = self.equations.value, self.equations.loss
        residual = partial(Residual, modes=modes, bounds=self.equations.bounds)
        if self.stabilised is not None:
            return residual(self.stabilised)
        if loss is None:
            return residual(value)
        _, curvatures = loss.weights(value(self.x))  # as SciPy has it
        weights = jnp.sqrt(jnp.maximum(curvatures, jnp.finfo(curvatures.dtype).eps))
        return residual(lambda x: weights * value(x))


class Factor(NamedTuple):
    """R, for F/scale and x/units."""

    root: Array
    misfit: Array  # ‖F‖/scale
    units: Array
    scale: Array
    null: Array  # how each row moves along the null space of J
    rank: Array

    def propagated(self, slopes: Array) -> "Factor":
        """G·R. A quantity may be determined where the unknowns in it are not."""
        slopes = slopes * self.units[None]
        units = norm(lax.stop_gradient(slopes))
        slopes = safe_divide(slopes, units[:, None])
        return self._replace(root=slopes @ self.root, units=units, null=slopes @ self.null)


def uncertainty(equations: Equations, x: Array, usable: Array, noise: Noise) -> Uncertainty:
    factor = _within_equalities(_Inputs(equations, noise.stabilised, x), usable)
    dof = jnp.asarray(noise.points, jnp.int32) - factor.rank
    return unscaled(factor, dof, noise.absolute, usable, equations.settings.eps)


def information(equations: Equations, x: Array, noise: Noise) -> Array:
    """A row for each unknown. Their inner products are the inverse of the covariance."""
    inputs = _Inputs(equations.without_jac(), noise.stabilised, x)
    return inputs.weighted(equations.settings.derivative_modes).repaired_columns(x)[:-1]


def factor_of(rows: Array, free: Array, usable: Array) -> Factor:
    """Of the Jacobian that has these rows for its columns. Its `scale` is 1."""
    zeros = jnp.zeros(len(rows), rows.dtype)
    bounds = jnp.where(free, -jnp.inf, zeros), jnp.where(free, jnp.inf, zeros)
    linear, _ = pose(jnp.matmul, zeros, (rows,), Options(), needs_root=False, bounds=bounds)
    linear, zeros = linear.flattened(zeros)
    return _factor(_Inputs(linear, None, zeros), usable)


def unscaled(factor: Factor, dof: Any, absolute: bool, usable: Array, eps: float) -> Uncertainty:
    unknown, scatter = jnp.any(jnp.abs(factor.null) > eps**0.5, 1), 1 / factor.scale
    if not absolute:  # Without a spare point, the scatter says nothing of the noise.
        scatter = factor.misfit / jnp.sqrt(jnp.maximum(dof, 1).astype(factor.misfit.dtype))
        unknown |= (factor.units > 0) & (dof <= 0)
    inverse = jnp.inner(factor.root, factor.root)
    sizes, variances = factor.units * scatter, diagonal(inverse)
    lengths = jnp.sqrt(jnp.where(variances <= 0, 1, variances))
    stderr = jnp.where(variances <= 0, 0, sizes * lengths)
    covariance = with_unknown(inverse * sizes[:, None] * sizes[None], unknown, usable)
    stderr = jnp.where(usable, jnp.where(unknown, jnp.inf, stderr), jnp.nan)
    return Uncertainty(covariance, stderr, factor.rank, dof, factor.root / lengths[:, None])


def of_quantities(equations: Equations, x: Array, usable: Array, slopes: Array) -> Array:
    """G(JᵀJ)⁺Gᵀ."""
    factor = _within_equalities(_Inputs(equations, None, x), usable).propagated(slopes)
    covariance = unscaled(factor, None, True, usable, equations.settings.eps).covariance
    return covariance / 2 + covariance.T / 2


def with_unknown(covariance: Array, unknown: Array, usable: Array) -> Array:
    covariance = jnp.where(unknown[:, None] | unknown[None], jnp.inf, covariance)
    return jnp.where(usable, covariance, jnp.nan)


def _within_equalities(inputs: _Inputs, usable: Array) -> Factor:
    """R·Rᵀ = Z·(ZᵀJᵀJZ)⁺·Zᵀ, where Z spans the moves that the equalities allow."""
    equations, x = inputs.equations, inputs.x
    if not isinstance(equations, Constrained) or not equations.is_equality.any():
        return _factor(inputs, usable)
    (equations, x), _ = gated(usable, (equations, x), [])
    modes, eps = equations.settings.derivative_modes, equations.settings.eps
    slopes = masked(usable, Residual(equations.equalities, modes).columns(x)[:-1].T)
    fixed, fixed_slopes = lax.stop_gradient((inputs, slopes))
    columns = norm(fixed.weighted(modes).repaired_columns(fixed.x)[:-1])
    stiffness = 1 / nonzero_or_one(norm(fixed_slopes * reciprocal(columns)[None]))
    factor = _factor(inputs._replace(stiffness=stiffness), usable)
    slopes = stiffness[:, None] * slopes * (factor.units / factor.scale)[None]

    def remove(root: Array, row: Array) -> tuple[Array, Array]:
        """One step of Gram and Schmidt's. A row that depends on earlier ones removes nothing."""
        along = row @ root
        is_new = along @ along > eps * jnp.sum(jnp.square(row @ factor.root))
        along = jnp.where(is_new, along, 0) / jnp.sqrt(jnp.where(is_new, along @ along, 1))
        return root - jnp.outer(root @ along, along), is_new

    root, are_new = lax.scan(remove, factor.root, slopes)
    is_set = norm(root) <= eps**_SET_POWER * norm(factor.root)
    rank = factor.rank - jnp.sum(are_new, dtype=jnp.int32)
    return factor._replace(root=jnp.where(is_set[:, None], 0, root), rank=rank)


@jax.custom_jvp
def _factor(inputs: _Inputs, usable: Array) -> Factor:
    equations, x = inputs.equations, inputs.x
    settings, bounds = equations.settings, equations.bounds
    free = jnp.ones(x.shape, bool) if bounds is None else bounds[0] < bounds[1]
    # In the unknowns x/seed, no slope overflows on its way unless a value nearly does.
    plain, box = inputs.weighted(settings.modes), bounds and (bounds[0] / _SEED, bounds[1] / _SEED)
    residual = replace(plain, fn=lambda scaled: plain.fn(_SEED * scaled), bounds=box)
    inverse = invert(residual, x / _SEED, free, False, settings.eps)
    rank = jnp.sum(inverse.signs, dtype=jnp.int32) - jnp.sum(~free, dtype=jnp.int32)
    misfit = inverse.size if equations.loss is None else norm(equations.residual(x))
    parts = inverse.root, misfit / inverse.scale, _SEED * inverse.units, inverse.scale
    # A failed member's NaN would reach the cotangents of its neighbours' shared inputs.
    parts = [jnp.where(usable, part, 1) for part in parts]
    return Factor._make([*parts, inverse.null, jnp.where(usable, rank, 0)])


@partial(_factor.defjvp, symbolic_zeros=True)
def _(primals: tuple[_Inputs, Array], tangents: Any) -> tuple[Factor, Factor]:
    factor, (inputs, usable) = _factor(*primals), primals
    modes, structure = inputs.equations.settings.derivative_modes, jax.tree.structure(inputs)

    def products(units: Array, scale: Array, *leaves: Array) -> Array:
        """JᵀJ and ‖F‖², scaled, in one vector."""
        inputs = structure.unflatten(leaves)
        inputs = inputs._replace(equations=inputs.equations.without_jac())
        rows = inputs.weighted(modes).columns(inputs.x)[:-1] / scale * units[:, None]
        squares = jnp.sum(jnp.square(inputs.equations.residual(inputs.x) / scale))
        return jnp.append(jnp.inner(rows, rows), squares)

    inputs, directions = gated(usable, inputs, nonzero_tangents(tangents[0]))
    fixed = lax.stop_gradient([factor.units, factor.scale])
    function = both_ways(products, modes, matrix_free=False)
    _, change = jvp_along(function, [*fixed, *jax.tree.leaves(inputs)], [None, None, *directions])
    change, root = masked(usable, change), factor.root
    # With H = JᵀJ, dR = -½·R·Rᵀ·dH·R gives d(R·Rᵀ) = -H⁺·dH·H⁺, and only R·Rᵀ is ever returned.
    return factor, jax.tree.map(zero_tangent, factor)._replace(
        root=-root @ (root.T @ change[:-1].reshape(root.shape) @ root) / 2,
        misfit=change[-1] / (2 * nonzero_or_one(factor.misfit)),
    )
