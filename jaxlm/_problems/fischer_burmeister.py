"""φ(a, b) = √(a² + b²) - a - b, which is zero exactly where a ≥ 0, b ≥ 0 and a·b = 0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def _direction(a: Array, b: Array) -> tuple[Array, Array]:
    """(a, b) at unit length. The corner takes the diagonal, and an infinite entry its own axis."""
    size = jnp.maximum(jnp.abs(a), jnp.abs(b))
    a, b = (
        jnp.where(v == size, 1, jnp.where(v == -size, -1, v / jnp.where(size > 0, size, 1)))
        for v in (a, b)
    )
    inverse = lax.rsqrt(a * a + b * b)
    return a * inverse, b * inverse


@jax.custom_jvp
def fischer_burmeister(a: Array, b: Array) -> Array:
    small, large = jnp.minimum(a, b), jnp.maximum(a, b)
    sine, cosine = _direction(small, large)
    # With (small, large) = r·(sine, cosine), r - large is small·sine/(1 + cosine): no cancellation.
    rising = small * (sine / (1 + jnp.abs(cosine)) - 1)
    return jnp.where(large > 0, rising, small * (sine - 1) + large * (cosine - 1))


@fischer_burmeister.defjvp
def _(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    first, second = _direction(*primals)

    def slope(own: Array, other: Array) -> Array:
        return jnp.where(own > 0, -other * other / (1 + jnp.abs(own)), own - 1)

    change = slope(first, second) * tangents[0] + slope(second, first) * tangents[1]
    return fischer_burmeister(*primals), change


def in_box(value: Array, above_lower: Array, below_upper: Array) -> Array:
    """Zero exactly where lower ≤ x ≤ upper ⟂ value (Billups's form). Distances may be infinite."""
    return fischer_burmeister(above_lower, fischer_burmeister(below_upper, -value))
