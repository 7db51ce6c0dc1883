"""The pseudo-inverse of the Hessian H = JᵀJ + S, where S = Σ Fᵢ∇²Fᵢ.

Cholesky serves the well-conditioned case. The rest goes through the SVD of J, so that the rank is
known and the accuracy follows the condition number of J, not its square.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import diagonal, diagonal_matrix, nonzero_or_one, norm
from .._linear.direct import Triangular
from .._linear.jacobian import probe
from .._linear.residual import Residual
from .._linear.square import LU
from .._tracing.control import basis, rarely, with_strong_zeros
from .._tracing.tangents import transposed_matrix

# Cholesky's error is eps times the condition number of H. Past eps to the first of these powers a
# solve is refined; past the second, one refinement isn't enough.
_REFINE_POWER, _SVD_POWER = -0.4, -0.65
# Singular values of the scaled J below eps to this power are rounding error.
RANK_POWER = 0.75


class Inverse(NamedTuple):
    """H⁺ = root·diag(signs)·rootᵀ, for the residual F/scale and the unknowns x/units."""

    root: Array
    signs: Array  # 0 for each direction of the null space
    units: Array  # 0 for an unknown that isn't free
    scale: Array
    size: Array  # ‖F‖
    null: Any  # a unit vector along each direction of the null space, in a column; or else zeros
    second: Array | None  # S
    ill_conditioned: Array  # whether a solve needs refining
    is_lu: Array | None = None  # whether `root` holds the LU factors of a square J instead

    def apply(self, vector: Array) -> Array:
        def by_root() -> Array:
            return self.root @ (self.signs * (vector @ self.root))

        if self.is_lu is None:
            return by_root()
        return rarely(~self.is_lu, by_root, LU(self.root).solve(vector))


def units_of(columns: Array, size: Array, x: Array, free: Array) -> tuple[Array, Array]:
    """A scale for F, and a unit for each unknown that gives its column of J length one."""
    scale = nonzero_or_one(size + jnp.sum(jnp.where(free, columns * jnp.abs(x), 0)))
    units = jnp.where(columns > 0, scale / columns, nonzero_or_one(jnp.abs(x)))
    return scale, jnp.where(free, units, 0)


def invert(residual: Residual, x: Array, free: Array, second_order: bool, eps: float) -> Inverse:
    norms, cosines = residual.correlations(x)
    scale, units = units_of(norms[:-1], norms[-1], x, free)
    both_free = free[:, None] & free[None]
    hessian, second, noise = jnp.where(both_free, cosines[:-1, :-1], 0), None, 0.0
    if second_order:
        second = jnp.where(both_free, _second_order(residual, x, scale, units), 0)
        hessian = hessian + second
        # Along a curved set of minima, S vanishes only as far as the gradient has.
        gradient = jnp.max(jnp.where(free, jnp.abs(cosines[-1, :-1]), 0)) * norms[-1] / scale
        noise = jnp.clip(100 * gradient, eps**RANK_POWER, eps**0.4)
    identity = diagonal_matrix(jnp.ones_like(x)) if residual.modes.packs else basis(len(x), x.dtype)
    root = Triangular.by_cholesky(jnp.where(both_free, hessian, identity)).divide(identity)
    stiffness = jnp.maximum(diagonal(hessian), 1)
    condition = jnp.max(stiffness * jnp.sum(jnp.square(root), axis=1))
    regular = (condition < eps**_SVD_POWER) & (condition * noise < 0.1)
    finite = jnp.all(jnp.isfinite(hessian))

    def by_svd() -> tuple[Array, Array, Array]:
        jacobian = jnp.where(free[None], residual.strong_columns(x).T / scale * units[None], 0)
        return _pseudo_inverse(jacobian, second, units, noise, eps)

    usual = (root, jnp.ones_like(x), jnp.zeros((len(x), len(x)), x.dtype))
    root, signs, null = rarely(finite & ~regular, by_svd, usual)
    root = jnp.where(finite & free[:, None], root, 0)
    ill_conditioned = finite & ~(condition < eps**_REFINE_POWER)
    return Inverse(root, signs, units, scale, norms[-1], null, second, ill_conditioned)


def invert_square(residual: Residual, x: Array, eps: float) -> Inverse:
    """For equations without bounds, by one LU factorisation."""
    norms, rows = residual.unit_columns(x)
    scale, units = units_of(norms[:-1], norms[-1], x, jnp.ones(x.shape, bool))
    factor, _ = LU.of(rows[:-1])
    # One step of inverse iteration, from a vector with no pattern, estimates the condition number.
    condition = jnp.max(jnp.abs(factor.solve(probe(x, 0))))
    regular, finite = condition < eps**_SVD_POWER, jnp.all(jnp.isfinite(norms))

    def by_svd() -> tuple[Array, Array, Array]:
        jacobian = jnp.where(finite, rows[:-1].T, 0)
        root, signs, null = _pseudo_inverse(jacobian, None, units, 0.0, eps)
        return jnp.where(finite, root, 0), signs, null

    usual = (factor.transposed, jnp.ones_like(x), jnp.zeros((len(x), len(x)), x.dtype))
    root, signs, null = rarely(~regular, by_svd, usual)
    ill_conditioned = finite & ~(condition < eps**_REFINE_POWER)
    return Inverse(root, signs, units, scale, norms[-1], null, None, ill_conditioned, regular)


def _second_order(residual: Residual, x: Array, scale: Array, units: Array) -> Array:
    weights = residual.fn(x) / scale

    def slope(step: Array) -> Array:
        return units * residual.vjp(x + units * step, weights) / scale

    def hvp(direction: Array) -> Array:
        if residual.modes.forward:
            return jax.jvp(slope, (jnp.zeros_like(x),), (direction,))[1]
        return jax.vjp(slope, jnp.zeros_like(x))[1](direction)[0]

    @jax.jit
    def hvps() -> Array:
        if residual.modes.packs and residual.modes.forward:
            return transposed_matrix(jax.linearize(slope, jnp.zeros_like(x))[1], x)
        return jax.vmap(hvp)(basis(len(x), x.dtype))

    second = hvps()
    second = rarely(~jnp.all(jnp.isfinite(second)), with_strong_zeros(hvps), second)
    return (second + second.T) / 2


def _pseudo_inverse(
    jacobian: Array, second: Array | None, units: Array, noise: Array | float, eps: float
) -> tuple[Array, Array, Array]:
    size, free = len(units), units > 0
    fixed = jnp.diag(jnp.where(free, 0, 1).astype(units.dtype))
    _, values, rows = jnp.linalg.svd(jnp.concatenate([jacobian, fixed]), full_matrices=False)
    axes, null = rows.T, values <= eps**RANK_POWER * values[0]
    if second is None:
        root = axes / jnp.where(null, 1, values)[None]
        signs = jnp.where(null, 0, jnp.ones_like(values))
    else:
        # In the singular basis JᵀJ is exactly diagonal, and scaling removes its conditioning.
        turned = rows @ second @ axes
        null &= jnp.max(jnp.abs(turned), axis=1) <= noise + 100 * eps * jnp.max(jnp.abs(turned))
        turned = jnp.where(null[:, None] | null[None], 0, turned + jnp.diag(jnp.square(values)))
        lengths = jnp.maximum(values, jnp.sqrt(jnp.abs(diagonal(turned))))
        couplings = jnp.max(jnp.abs(turned), axis=1) / values[0].clip(1)
        lengths = jnp.where(null, 1, jnp.maximum(lengths, couplings))
        curvatures, vectors = jnp.linalg.eigh(turned / lengths[:, None] / lengths[None])
        null = jnp.abs(curvatures) <= 10 * size * eps * jnp.max(jnp.abs(curvatures))
        widths = jnp.sqrt(jnp.where(null, 1, jnp.abs(curvatures)))
        root = (axes / lengths[None]) @ vectors / widths[None]
        signs = jnp.where(null, 0, jnp.sign(curvatures))

    root, spanning = without_null_space(root, null, units, eps)
    return root, signs, spanning


def without_null_space(root: Array, null: Array, units: Array, eps: float) -> tuple[Array, Array]:
    """The columns that aren't `null`, at right angles in the user's units to those that are.

    That is where minimum norm is meant. The null ones are returned too, with length 1.
    """
    size = len(units)
    spanning = jnp.where(null[None], root / nonzero_or_one(norm(root.T))[None], 0)
    directions = jnp.where(jnp.abs(spanning) > eps**0.5, spanning, 0)
    stretch = nonzero_or_one(units / nonzero_or_one(jnp.max(units)))[:, None]
    places = jnp.where(null, jnp.cumsum(null) - 1, size - jnp.cumsum(~null))  # null ones first
    order = jnp.zeros_like(places).at[places].set(jnp.arange(size, dtype=places.dtype))
    unitary = jnp.linalg.qr((stretch * directions)[:, order])[0]
    undetermined = jnp.any(directions != 0, axis=1)
    unitary = jnp.where(null[order][None] & undetermined[:, None], unitary, 0)
    root = root - unitary @ (unitary.T @ (stretch * root)) / stretch
    return jnp.where(null[None], 0, root), spanning
