"""Sets that an unknown must stay on, each given by a way to move along it."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import nonzero_or_one, norm


@dataclass(frozen=True)
class Manifold:
    """A set with a retraction. Its points are the last `ndim` axes of an array.

    Args:
        retract: `retract(point, delta)` moves one point by `size` numbers, and must return it as it
            is for `delta` = 0. It is mapped over any leading axes, and must be smooth at 0.
        size: the dimension of the set.
        ndim: the number of axes of one point.

    Examples:
        >>> positive = jaxlm.Manifold(lambda x, delta: x * jnp.exp(delta[0]), size=1, ndim=0)
        >>> print(f"{jaxlm.root(lambda x: jnp.log(x) + 2, 50.0, manifold=positive).x:.4f}")
        0.1353
    """

    retract: Callable[[Array, Array], Array]
    size: int
    ndim: int = 1

    def __post_init__(self) -> None:
        if not callable(self.retract):
            raise TypeError(f"Manifold: `retract` must be a function, got {self.retract!r}.")
        for name, least in (("size", 1), ("ndim", 0)):
            if not isinstance(value := getattr(self, name), Integral) or value < least:
                raise ValueError(f"Manifold: `{name}` must be an integer ≥ {least}, got {value!r}.")

    def _project(self, point: Array) -> Array:
        return point

    def _sizes(self, point: Array) -> Array:
        """Of each coordinate: about the move that would change the point by its own size."""
        zero = jnp.zeros(self.size, point.dtype)
        slopes = jax.jacrev(lambda delta: jnp.ravel(self.retract(point, delta)))(zero)
        return nonzero_or_one(norm(point.ravel()) / nonzero_or_one(norm(slopes.T)))


class _OfAngles(Manifold):
    """One whose size follows from the shape of its points."""

    def __init__(self) -> None:
        pass

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(type(self))


class Sphere(_OfAngles):
    """Vectors of length 1 along the last axis, such as directions and quaternions.

    A start of any other length is divided by it.

    Examples:
        >>> depth = lambda x: -x @ jnp.array([3, 4])
        >>> sol = jaxlm.minimize(depth, jnp.ones(2), manifold=jaxlm.Sphere())
        >>> print("{:.3f} {:.3f}".format(*sol.x))
        0.600 0.800
    """

    def retract(self, point: Array, delta: Array) -> Array:  # pyright: ignore
        """The tangents are the other axes, reflected so that the first lies along the point."""
        axis = point.at[0].add(jnp.where(point[0] < 0, -1, 1).astype(point.dtype))
        moved = point + jnp.pad(delta, (1, 0)) - axis * (axis[1:] @ delta / jnp.abs(axis[0]))
        return moved / jnp.sqrt(moved @ moved)

    def _project(self, point: Array) -> Array:
        return point / norm(point)

    def _sizes(self, point: Array) -> Array:
        if len(point) < 2:
            raise ValueError("A point of a `Sphere` needs at least 2 entries on its last axis.")
        return jnp.ones(len(point) - 1, point.dtype)


class Rotation(_OfAngles):
    """Rotation matrices, 2 × 2 or 3 × 3, on the last two axes.

    To first order, a move δ gives R·exp([δ]ₓ). The columns of a start are made orthonormal in turn.
    If its first two are parallel, the solve ends as `NONFINITE`.

    Examples:
        >>> turned = lambda R: R @ jnp.array([1, 0]) - jnp.array([0.6, 0.8])
        >>> R = jaxlm.root(turned, jnp.eye(2), manifold=jaxlm.Rotation()).x
        >>> print("{:.3f} {:.3f}".format(*R[0]))
        0.600 -0.800
    """

    ndim = 2

    def retract(self, point: Array, delta: Array) -> Array:  # pyright: ignore
        """Cayley's transform, which has no special case at zero."""
        w = (delta if len(delta) == 3 else jnp.pad(delta, (2, 0))) / 2
        zero = jnp.zeros_like(w[0])
        cross = jnp.array([[zero, -w[2], w[1]], [w[2], zero, -w[0]], [-w[1], w[0], zero]])
        change = 2 * (cross + cross @ cross) / (1 + w @ w)
        # A step of Newton and Schulz removes the rounding of the last move, so that none adds up.
        point = point + (point - point @ (point.T @ point)) / 2
        return point + point @ change[: len(point), : len(point)]

    def _project(self, point: Array) -> Array:
        first = point[:, 0] / norm(point[:, 0])
        if len(point) == 2:
            return jnp.array([[first[0], -first[1]], [first[1], first[0]]])
        second = point[:, 1] / norm(point[:, 1])
        for _ in range(2):  # The second pass removes the rounding of the first.
            second = second - (second @ first) * first
            is_parallel = norm(second) < jnp.finfo(point.dtype).eps ** 0.5
            second = jnp.where(is_parallel, jnp.nan, second / norm(second))
        return jnp.stack([first, second, jnp.cross(first, second)], 1)

    def _sizes(self, point: Array) -> Array:
        if point.shape not in ((2, 2), (3, 3)):
            raise ValueError(f"A `Rotation` is 2 × 2 or 3 × 3, but `x0` has one of {point.shape}.")
        return jnp.ones(2 * len(point) - 3, point.dtype)


class LieGroup(_OfAngles):
    """One of jaxlie's, as the array of its parameters, with its right-hand retraction."""

    def __init__(self, group: Any) -> None:
        object.__setattr__(self, "group", group)

    group: Any

    def retract(self, point: Array, delta: Array) -> Array:  # pyright: ignore
        return (self.group(point) @ self.group.exp(delta)).normalize().parameters()

    def _project(self, point: Array) -> Array:
        return self.group(point).normalize().parameters()

    def _sizes(self, point: Array) -> Array:
        """A translation comes first, and has its own size. An angle has the size 1."""
        element, ones = self.group(point), jnp.ones(self.group.tangent_dim, point.dtype)
        if not hasattr(element, "translation"):
            return ones
        shift = element.translation()
        return ones.at[: len(shift)].set(norm(shift))


def is_lie_group(node: Any) -> bool:
    is_theirs = any(kind.__module__.partition(".")[0] == "jaxlie" for kind in type(node).__mro__)
    return is_theirs and hasattr(node, "tangent_dim")
