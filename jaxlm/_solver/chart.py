"""Coordinates for unknowns that lie on manifolds.

A method sees a flat vector x. For a plain leaf that is its value. For a leaf on a manifold, it is a
tangent vector at the chart's `base`, plus the chart's `origin`. The chart moves with every accepted
step, so a Jacobian is always taken at its base.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.functions import Function
from .._tracing.vectors import Layout, ravel


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chart:
    retract: Function  # of (a point, the leaves of a move from it)
    locate: Function  # a point -> its plain leaves, and the sizes of the others' coordinates
    project: Function  # a point -> one that is on its manifolds
    is_curved: tuple[bool, ...] = field(metadata={"static": True})  # for each leaf
    base: Any = None  # a point, flattened
    origin: Any = None  # its x

    @property
    def points(self) -> Layout:
        return self.locate.code.input

    @property
    def coordinates(self) -> Layout:
        return self.locate.code.values()

    @property
    def mask(self) -> np.ndarray:
        sizes = [Layout(None, (leaf,)).size for leaf in self.coordinates.leaves]
        return np.repeat(self.is_curved, sizes)

    def x_of(self, base: Array) -> Array:
        """Where the coordinates of a new chart begin: at their sizes, as for any other unknown."""
        return ravel(self.locate.at(base), base.dtype)

    def centred(self, base: Array, origin: Array | None = None) -> "Chart":
        base = lax.stop_gradient(base)
        return replace(self, base=base, origin=self.x_of(base) if origin is None else origin)

    def point(self, x: Array) -> Any:
        """The user's pytree."""
        move = self.coordinates.unravel(x - jnp.where(self.mask, self.origin, 0))
        return self.retract((self.points.unravel(self.base), move))

    def flat_point(self, x: Array) -> Array:
        return ravel(self.point(x), x.dtype)

    def sizes(self, x: Array) -> Array:
        return jnp.abs(jnp.where(self.mask, self.x_of(self.base), x))
