"""The errors of a global fit, in time linear in the number of curves.

Let A and B be a curve's Jacobians for its own and for the shared parameters. Its own follow the
shared ones by -G, where G = A⁺B. The shared ones have the covariance S of the Jacobian B - AG of
all the curves, and a curve's own have (AᵀA)⁺ + G·S·Gᵀ.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.primitive import apply
from .._fitting.covariance import Factor, Uncertainty, factor_of, unscaled
from .._linear.arithmetic import nonzero_or_one, norm, safe_divide

# What is left of a column of B is rounding error below eps to this power of it.
_LEFT_POWER = 0.65
Parts = Sequence[Array]  # one for each batch of curves


class _Own(NamedTuple):
    factor: Factor
    follows: Array  # G, for the scaled own parameters
    lengths: Array  # of the columns of B


def uncertainties(
    rows: Parts, movable: Parts, points: Parts, places: np.ndarray, size: Array, absolute: bool
) -> tuple[list[Uncertainty], Array]:
    """For each batch of curves, from their `information`; and the global degrees of freedom.

    A curve with no `points` is left out. `size` is the norm of all the residuals.
    """
    usable = [count > 0 for count in points]
    eliminate = jax.vmap(partial(apply, "covariance", partial(_eliminated, places)))
    owns, lefts = zip(*map(eliminate, rows, movable, usable), strict=True)
    left = jnp.concatenate([part.swapaxes(0, 1).reshape(len(places), -1) for part in lefts], 1)
    lengths = norm(jax.lax.stop_gradient(jnp.concatenate([own.lengths for own in owns]).T))
    is_left = norm(jax.lax.stop_gradient(left)) > jnp.finfo(left.dtype).eps ** _LEFT_POWER * lengths
    allowed = [(m | ~u[:, None])[:, places] for m, u in zip(movable, usable, strict=True)]
    is_free = jnp.all(jnp.concatenate(allowed), 0)
    left = jnp.where(is_left[:, None], left, 0)
    shared = apply("covariance", factor_of, left, is_free, jnp.all(jnp.isfinite(left)))
    spare = [n.astype(jnp.int32) - own.factor.rank for n, own in zip(points, owns, strict=True)]
    dof = jnp.sum(jnp.concatenate(spare), dtype=jnp.int32) - shared.rank
    shared = shared._replace(misfit=size)

    def of_curve(own: _Own, usable: Array, spare: Array) -> Uncertainty:
        factor = _combined(own, shared, lengths, places)
        eps = float(jnp.finfo(left.dtype).eps)
        return unscaled(factor, dof, absolute, usable, eps)._replace(dof=spare)

    with jax.default_matmul_precision("highest"):
        return list(map(jax.vmap(of_curve), owns, usable, spare)), dof


def _eliminated(places: Any, rows: Array, movable: Array, usable: Array) -> tuple[_Own, Array]:
    """And (B - AG)ᵀ. The own parameters keep their places, among shared ones that can't move."""
    is_own = ~np.isin(np.arange(len(rows)), places)
    rows = jnp.where(usable, rows, 0)
    factor, left = factor_of(rows, movable & is_own, usable), rows[places]
    own, follows = rows * factor.units[:, None], jnp.zeros((len(rows), len(places)), rows.dtype)
    for _ in range(2):  # The second round removes the rounding error of the normal equations.
        change = factor.root @ (factor.root.T @ jnp.inner(own, left))
        follows, left = follows + change, left - change.T @ own
    return _Own(factor, follows, norm(jax.lax.stop_gradient(rows[places]))), left


def _combined(own: _Own, shared: Factor, lengths: Array, places: np.ndarray) -> Any:
    picks = np.eye(len(own.follows), dtype=lengths.dtype)[:, places]
    slopes = picks - own.follows * shared.units[None]
    # An own parameter is undetermined too if it follows a direction that the shared ones lack.
    null = (nonzero_or_one(lengths) * shared.units)[:, None] * shared.null
    null = safe_divide(null, norm(null.T)[None])
    share = jnp.max(safe_divide(own.lengths, lengths))
    follows = safe_divide(safe_divide(own.follows, lengths[None]), share)
    root = jnp.hstack([own.factor.root, slopes @ shared.root])
    units = jnp.where(picks.any(1), picks @ shared.units, own.factor.units)
    null = jax.lax.stop_gradient(jnp.hstack([own.factor.null, (picks - follows) @ null]))
    return shared._replace(root=root, units=units, null=null, rank=own.factor.rank + shared.rank)
