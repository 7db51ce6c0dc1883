"""Starts for parameters of which nothing is known, from the sizes and ranges of the data.

A parameter is usually a height, a place, a width, a rate, a slope or a pure number. Each entry of
each start is drawn as one of those, or else over many orders of magnitude.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.arithmetic import nonzero_or_one, norm
from .._tracing.vectors import ravel
from .data import Data, in_rows, point_axes
from .model import Model

_MOST_PREDICTORS = 8
_NEGATIVE = 0.2  # the share of the sizes that are drawn with this sign


class Sizes(NamedTuple):
    x: Array  # a row for each predictor: its least and greatest value, and where y is extreme
    y: Array  # its least and greatest value
    points: Array
    norm: Array  # of y over its errors


def predictor_rows(model: Model, shape: tuple[int, ...]) -> list[Any]:
    """The values of each predictor at the points that the model sees."""
    shape = shape if model.rows is None else model.rows.shape
    columns = [values for values in model.x.numeric.values() if point_axes(values, shape)]
    rows = [row for values in columns for row in in_rows(values, shape)[:_MOST_PREDICTORS]]
    return rows[:_MOST_PREDICTORS]


def sizes_of(dtype: Any, rows: list[Array], data: Data, seen: Any) -> Sizes:
    y = abs(data.y) if data.y.dtype.kind == "c" else data.y
    y = jnp.ravel(y if data.kept is None else jnp.where(data.kept, y, jnp.nan))
    y = y if seen is None else y[seen]
    x = jnp.stack([row.astype(dtype) for row in rows] or [jnp.arange(len(y), dtype=dtype)])
    features = [jnp.nanmin(x, 1), jnp.nanmax(x, 1), x[:, jnp.nanargmin(y)], x[:, jnp.nanargmax(y)]]
    extremes = jnp.stack([jnp.nanmin(y), jnp.nanmax(y)]).astype(dtype)
    size = norm(ravel(data.whiten(data.y), dtype))
    points = jnp.asarray(data.points, dtype)
    return Sizes(jnp.nan_to_num(jnp.stack(features, 1)), extremes, points, size)


def draw(sizes: Sizes, bounds: Any, chance: Array) -> Array:
    """One start, from five rows of numbers between 0 and 1."""
    kind, u, sign, which, inside = chance
    low, high, at_least, at_most = sizes.x[(which * len(sizes.x)).astype(int)].T
    span, reach = map(nonzero_or_one, (high - low, jnp.maximum(jnp.abs(low), jnp.abs(high))))
    height, rise = map(nonzero_or_one, (jnp.max(jnp.abs(sizes.y)), sizes.y[1] - sizes.y[0]))
    sign = jnp.where(sign < _NEGATIVE, -1, 1).astype(u.dtype)

    def around(size: Any, first: float, last: float) -> Array:
        return sign * size * jnp.exp(math.log(10) * (first + u * (last - first)))

    extreme = jnp.where(sign < 0, at_least, at_most)
    kinds = [  # each with its weight
        (3, around(1, -1, 0.7)),
        (2, around(1, -6, 6)),
        (2, around(rise, -0.7, 0.3)),
        (1, sizes.y[0] + u * (sizes.y[1] - sizes.y[0])),
        (2, low + u * span),
        (1, extreme + (u - 0.5) * span / 20),
        (2, around(span, -1.7, 0.3)),
        (2, around(1 / span, -0.5, 1.5)),
        (1, u * np.pi * sizes.points / span / 2),
        (1, around(reach, -1, 1.5)),
        (1, around(height / reach, -2, 1)),
        (1, around(1 / reach, -1, 0.5) * (1 / reach) ** jnp.floor(3 * inside)),
    ]
    weights, values = zip(*kinds, strict=True)
    edges = (np.cumsum(weights) / sum(weights)).tolist()
    start = jnp.select([kind < edge for edge in edges[:-1]], values[:-1], values[-1])
    return start if bounds is None else _within(start, u, inside, *bounds)


def _within(start: Array, u: Array, inside: Array, lower: Array, upper: Array) -> Array:
    """Half the draws for a finite range are even over it, and so is any that fell outside."""
    below, above = jnp.isfinite(lower), jnp.isfinite(upper)
    outside = (start < lower) | (start > upper)
    reflected = jnp.where(below, lower + jnp.abs(start), upper - jnp.abs(start))
    start = jnp.where(outside, reflected, start)
    even = below & above & ((inside < 0.5) | (start > upper))
    return jnp.clip(jnp.where(even, (1 - u) * lower + u * upper, start), lower, upper)
