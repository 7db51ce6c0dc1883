"""Scales that make the Fischer-Burmeister function compare like with like.

φ sets an unknown against a function value, and a multiplier against a constraint. If their units
differ by orders of magnitude, the solve crawls or fails.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import norm, positive
from .._linear.cg import column_norms
from .._linear.residual import Residual

# Slopes within this factor of 1 are left as they are.
_TOLERATED = 10


class Balance(NamedTuple):
    weights: Array  # of the function's entries
    units: Array  # of the unknowns


def balance(function: Residual, omega: Array, primal: int, matrix_free: bool) -> Balance:
    """Scales from the starting slopes. Unknowns after the first `primal` are multipliers."""
    value, is_primal = function.fn(omega), jnp.arange(len(omega)) < primal
    value = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
    if matrix_free:
        push, _ = function.operators(omega)
        slopes = column_norms(lambda probe: push(jnp.where(is_primal, probe, 0)), omega, value)
    else:
        slopes = norm(function.rows(omega)[:primal].T)
    slope, force = jnp.max(slopes[:primal]), jnp.max(value[:primal])
    # A function that is flat at the start is judged by its value, over the likely length of a step.
    reach = positive(
        jnp.maximum(
            jnp.max(jnp.abs(omega[:primal])),
            force / positive(slope) * (slope > 0).astype(force.dtype),
        )
    )
    sizes = jnp.where(
        is_primal, jnp.maximum(slope, force / reach), jnp.maximum(slopes, value / reach)
    )
    sizes = jnp.where(jnp.isfinite(sizes), positive(sizes), 1)
    # A steep start says little of the solution, so only multipliers justify scaling `fn` down.
    steepest = _TOLERATED if primal < len(omega) else jnp.inf
    weights = jnp.clip(sizes, 1 / _TOLERATED, steepest) / sizes
    return Balance(weights, jnp.where(is_primal, 1, weights / weights[0]))
