"""The covariance of fitted parameters, from the exact Jacobian."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._derivatives.inverse import invert
from .._derivatives.modes import both_ways, gated, masked, perturbed, still
from .._linear.kernels import matmul, matvec, norm, positive
from .._linear.residual import Plan, Residual
from .._problems.equations import Equations
from .._problems.formulation import Recipe
from .._tracing.functions import Function
from .._tracing.members import blockwise


class _Inputs(NamedTuple):
    equations: Equations
    stabilised: Function | None  # for counts
    x: Array

    def weighted(self, plan: Plan) -> Residual:
        """A residual whose JᵀJ is the information about the parameters."""
        user, loss = self.equations.user, self.equations.loss
        if self.stabilised is not None:
            return Residual(self.stabilised, plan)
        if loss is None:
            return Residual(user, plan)
        z = loss.squared(user(self.x))  # SciPy's weights: the curvature of the loss.
        slope, bend = loss.derivatives(z)
        weights = jnp.sqrt(jnp.maximum(slope + 2 * z * bend, jnp.finfo(z.dtype).eps))
        return Residual(lambda x: weights * user(x), plan)


class _Scaled(NamedTuple):
    inverse: Array  # (JᵀJ)⁺, for F/scale and x/units
    misfit: Array  # ‖F‖/scale
    units: Array
    scale: Array
    undetermined: Array
    rank: Array


def uncertainty(
    recipe: Recipe,
    equations: Equations,
    stabilised: Function | None,
    x: Array,
    usable: Array,
    points: Any,
    absolute: bool,
) -> tuple[Array, Array, Array, Array]:
    """The covariance, the standard errors, the rank and the degrees of freedom."""
    scaled = _scaled(recipe, _Inputs(equations, stabilised, x), usable)
    dof = jnp.asarray(points, jnp.int32) - scaled.rank
    noise = (
        1 / scaled.scale
        if absolute
        else scaled.misfit / jnp.sqrt(jnp.maximum(dof, 1).astype(x.dtype))
    )
    # Without a spare point, the scatter says nothing of the noise.
    unknown = scaled.undetermined | ((scaled.units > 0) & (dof <= 0) & (not absolute))
    sizes, variances = scaled.units * noise, jnp.diagonal(scaled.inverse)
    stderr = jnp.where(variances > 0, sizes * jnp.sqrt(positive(variances)), 0)
    covariance = jnp.where(
        unknown[:, None] | unknown[None], jnp.inf, scaled.inverse * sizes[:, None] * sizes[None]
    )
    stderr = jnp.where(unknown, jnp.inf, stderr)
    return (
        jnp.where(usable, covariance, jnp.nan),
        jnp.where(usable, stderr, jnp.nan),
        scaled.rank,
        dof,
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scaled(recipe: Recipe, inputs: _Inputs, usable: Array) -> _Scaled:
    def compute(inputs: _Inputs, usable: Array) -> _Scaled:
        equations, _, x = inputs
        free = (
            jnp.ones(x.shape, bool)
            if equations.bounds is None
            else equations.bounds[0] < equations.bounds[1]
        )
        inverse = invert(inputs.weighted(recipe.plan), x, free, False, recipe.eps)
        rank = jnp.sum(inverse.signs, dtype=jnp.int32) - jnp.sum(~free, dtype=jnp.int32)
        matrix = jax.vmap(partial(matvec, inverse.root))(inverse.root)
        plain = equations.loss is None
        misfit = (inverse.size if plain else norm(equations.residual(x))) / inverse.scale
        # A failed member's NaN would reach the cotangents of its neighbours' shared inputs.
        parts = (
            jnp.where(usable, part, 1) for part in (matrix, misfit, inverse.units, inverse.scale)
        )
        return _Scaled(*parts, inverse.undetermined, jnp.where(usable, rank, 0))  # pyright: ignore

    return blockwise(compute, recipe.plan.footprint(inputs.x.dtype.itemsize), inputs, usable)


@partial(_scaled.defjvp, symbolic_zeros=True)
def _(recipe: Recipe, primals: tuple[_Inputs, Array], tangents: Any) -> tuple[_Scaled, _Scaled]:
    scaled, (inputs, usable), plan = _scaled(recipe, *primals), primals, recipe.derivative_plan
    leaves, structure = jax.tree.flatten(inputs)

    def information(units: Array, scale: Array, *leaves: Array) -> Array:
        """JᵀJ and ‖F‖², scaled, in one vector."""
        inputs = structure.unflatten(leaves)
        inputs = inputs._replace(equations=inputs.equations.without_jac())
        rows = inputs.weighted(plan).rows(inputs.x)[:-1] / scale * units[:, None]
        squares = jnp.sum(jnp.square(inputs.equations.residual(inputs.x) / scale))
        return jnp.append(matmul(rows, rows.T), squares)

    leaves, directions = gated(usable, leaves, jax.tree.leaves(tangents[0]))
    fixed = lax.stop_gradient([scaled.units, scaled.scale])
    function = both_ways(information, plan, matrix_free=False)
    change = jax.jvp(*perturbed(function, [*fixed, *leaves], [*map(still, fixed), *directions]))[1]
    change, inverse = masked(usable, change), scaled.inverse
    return scaled, jax.tree.map(still, scaled)._replace(
        inverse=-matmul(inverse, matmul(change[:-1].reshape(inverse.shape), inverse)),
        misfit=change[-1] / (2 * positive(scaled.misfit)),
    )
