"""Telling from its shape whether an option is common to the curves or given for each."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._fitting.reading import as_numbers, numbers_of
from .._fitting.request import Request
from .._tracing.functions import is_traced
from .curves import Each

Shape = tuple[int, ...]


class Cube(NamedTuple):
    shape: Shape  # of all the data
    axes: Shape  # along which one curve lies

    @property
    def points(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def batch(self) -> Shape:
        return tuple(size for axis, size in enumerate(self.shape) if axis not in self.axes)

    def by_curve(self, array: Any) -> Any:
        return array.transpose(*(i for i in range(array.ndim) if i not in self.axes), *self.axes)


def spread(values: Any, batch: Shape, rest: Shape = ()) -> Each | None:
    """For each curve, if the shape is that of the batch and then `rest`. Axes of 1 are repeated."""
    shape, axes = values.shape, len(batch)
    if shape[axes:] != rest or len(shape) != axes + len(rest):
        return None
    if shape[:axes] == batch:
        return Each(values)
    if all(size in (1, full) for size, full in zip(shape, batch, strict=False)):
        return Each(numbers_of(values).broadcast_to(values, batch + rest))
    return None


def with_parameters(request: Request, batch: Shape, dtype: Any) -> Request:
    """With an `Each` for the starts, bounds and fixed values that need one."""
    p0, bounds, fixed = request.p0, request.bounds, request.fixed
    if isinstance(bounds, list | tuple) or getattr(bounds, "ndim", 0):
        bounds = tuple(_for_parameters("bounds", side, batch, dtype) for side in bounds)
    if isinstance(fixed, Mapping):
        fixed = _for_parameters("fixed", fixed, batch, dtype)
    p0 = _for_parameters("p0", p0, batch, dtype)
    return replace(request, p0=p0, bounds=bounds, fixed=fixed)


def _for_parameters(name: str, given: Any, batch: Shape, dtype: Any) -> Any:
    def for_one(value: Any) -> Any:
        if isinstance(value, Each) or value is None or np.ndim(value) == 0:
            return value
        if (each := spread(numbers(value), batch)) is None:
            raise refusal(f"has an entry of shape {np.shape(value)}")
        return each

    def numbers(value: Any) -> Any:
        is_plain = all(type(entry) in (int, float) for entry in jax.tree.leaves(value))
        return as_numbers(name, value).astype(dtype) if is_plain else as_numbers(name, value)

    def refusal(found: str) -> ValueError:
        return ValueError(
            f"`{name}` {found}, and the curves have shape {batch}. Give a scalar or an array of "
            "that shape for each parameter, or one array with a last axis for the parameters."
        )

    if isinstance(given, Mapping):
        return {key: for_one(value) for key, value in given.items()}
    if isinstance(given, list | tuple):
        if given and all(isinstance(entry, Mapping) for entry in given):
            return {key: for_one([entry[key] for entry in given]) for key in given[0]}
        shapes = {None if isinstance(entry, Each) else np.shape(entry) for entry in given}
        is_by_curve = (len(given),) == batch[:1] and len(shapes) == 1 and not shapes & {(), None}
        if is_by_curve and shapes == {batch}:
            raise ValueError(
                f"`{name}` is ambiguous: its entries could be curves or parameters. Give a dict "
                "by name, or one array with a last axis for the parameters."
            )
        if not is_by_curve:
            return [for_one(entry) for entry in given]
    if isinstance(given, Each) or given is None or np.ndim(given) <= 1:
        return given
    if (each := spread(numbers(given), batch, np.shape(given)[-1:])) is None:
        raise refusal(f"has shape {np.shape(given)}")
    return each


def for_errors(name: str, given: Any, cube: Cube) -> Any:
    """`sigma`, or one predictor's `sigma_x`."""
    if isinstance(given, Each) or given is None:
        return given
    given, shape, points, batch = as_numbers(name, given), cube.shape, cube.points, cube.batch
    if given.size == 1:
        return given.reshape(())
    meanings, ones = {}, (1,) * len(batch)
    square = 2 * points if name == "sigma" and len(points) == 1 else None
    if given.ndim == len(shape):
        moved = cube.by_curve(given)
        meanings["an error for each point of each curve"] = spread(moved, batch, points)
        meanings["one error for each curve"] = spread(moved, batch, (1,) * len(points))
    elif given.shape == batch:
        meanings["one error for each curve"] = Each(given)
    if given.shape == points and batch:
        meanings["an error for each point"] = given
    if square and given.shape == batch + square:
        meanings["a covariance matrix for each curve"] = Each(given)
    elif square and given.shape == ones + square:
        meanings["a covariance matrix"] = given.reshape(square)
    meanings = {meaning: value for meaning, value in meanings.items() if value is not None}
    if given.shape == square and batch and (not meanings or _is_covariance(given)):
        meanings["a covariance matrix"] = given
    if len(meanings) == 1 or (meanings and points == (1,)):
        return meanings.popitem()[1]
    common = tuple(size if axis in cube.axes else 1 for axis, size in enumerate(shape))
    by_curve = tuple(1 if axis in cube.axes else size for axis, size in enumerate(shape))
    found = f"is ambiguous: it could be {' or '.join(meanings)}" if meanings else "doesn't fit"
    matrix = f", or {ones + square} for a covariance" if square else ""
    raise ValueError(
        f"`{name}`, of shape {given.shape}, {found}. Give it the shape of `ydata`, {shape}; or "
        f"{common} for each point, {by_curve} for each curve{matrix}."
    )


def _is_covariance(matrix: Any) -> bool:
    if is_traced(matrix) or not np.isfinite(matrix).all():
        return False
    if not np.allclose(matrix, matrix.T, atol=0):
        return False
    values = np.linalg.eigvalsh(matrix.real.astype(float))
    return bool(values[0] > 1e-12 * values[-1])
