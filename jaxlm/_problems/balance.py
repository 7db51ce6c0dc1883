"""Scales that make the Fischer-Burmeister function compare like with like.

φ sets an unknown against a function value, and a multiplier against a constraint. If their units
differ by orders of magnitude, the solve crawls or fails.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import nonzero_or_one, norm, safe_divide
from .._linear.jacobian import Operator
from .._linear.residual import Residual

# Slopes within this factor of 1 are left as they are.
_TOLERATED = 10
# A steep start says little of the solution, so without multipliers only this slope is scaled down.
_STEEPEST = 1e6


class Balance(NamedTuple):
    weights: Array  # of the function's entries
    units: Array  # of the unknowns


def balance(function: Residual, omega: Array, primal: int, matrix_free: bool) -> Balance:
    """Scales from the starting slopes. Unknowns after the first `primal` are multipliers."""
    value, is_primal = function.fn(omega), jnp.arange(len(omega)) < primal
    value = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
    if matrix_free:
        slopes = Operator.at(function, omega)[1].term_sizes(is_primal.astype(omega.dtype))
    else:
        slopes = norm(function.repaired_columns(omega)[:primal].T)
    slope, force = jnp.max(slopes[:primal]), jnp.max(value[:primal])
    # A function that is flat at the start is judged by its value, over the likely length of a step.
    newton = jnp.where(slope > 0, force / nonzero_or_one(slope), 0)
    reach = nonzero_or_one(jnp.maximum(jnp.max(jnp.abs(omega[:primal])), newton))
    sizes, constrained = jnp.maximum(slopes, value / reach), primal < len(omega)
    if constrained:  # The multipliers tie the rows of `fn` to one scale.
        sizes = jnp.where(is_primal, jnp.maximum(slope, force / reach), sizes)
    sizes = jnp.where(jnp.isfinite(sizes), nonzero_or_one(sizes), 1)
    tolerated = jnp.clip(sizes, 1 / _TOLERATED, _TOLERATED)
    weights = safe_divide(tolerated, sizes)
    if not constrained:
        weights = jnp.where(sizes < _STEEPEST, jnp.maximum(weights, 1), weights)
    return Balance(weights, jnp.where(is_primal, 1, weights / weights[0]))
