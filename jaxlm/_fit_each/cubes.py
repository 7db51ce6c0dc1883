"""Curves that lie along some axes of an array."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .._fitting.model import Model
from .._fitting.predictors import Predictors, as_predictors
from .._fitting.reading import as_numbers, common_dtype
from .._fitting.request import Request
from .curves import Curves, Each, parameters_of
from .shapes import Cube, for_errors, with_parameters


def as_cube(request: Request, axis: Any) -> Curves:
    y = request.ydata
    if isinstance(y, list | tuple) and len({np.shape(curve) for curve in y}) > 1:
        raise ValueError(
            "The curves have different lengths, so `xdata` must be a list with the x of each."
        )
    # A large array is converted a chunk at a time.
    y = y if isinstance(y, np.ndarray) and y.dtype.kind in "biufc" else as_numbers("ydata", y)
    try:
        axes = normalize_axis_tuple(axis, y.ndim)
    except (TypeError, ValueError):
        raise ValueError(
            f"`axis` must be one or more axes of `ydata`, whose shape is {y.shape}. Got {axis!r}."
        ) from None
    x, cube = as_predictors(request.xdata), Cube(y.shape, axes)
    dtype = common_dtype(y, *x.numeric.values())
    request = with_parameters(request, cube.batch, dtype)
    if not _is_common(request, x, cube, dtype):
        x = x.having({label: _along(part, cube) for label, part in x.numeric.items()})
    request = replace(request, xdata=x, ydata=Each(cube.by_curve(y)))
    return Curves(with_errors(request, cube), cube.batch, dtype)


def with_errors(request: Request, cube: Cube) -> Request:
    """With an `Each` for the errors that need one."""
    x, sigma_x = request.xdata, request.sigma_x
    column: Any = x.columns.get("xdata") if isinstance(x, Predictors) else x
    rank = getattr(column, "ndim", len(cube.axes) + 1)
    if isinstance(column, Each):
        rank = column.values.ndim - len(cube.batch)
    for_one = partial(for_errors, "sigma_x", cube=cube)
    if isinstance(sigma_x, Mapping):
        sigma_x = {key: for_one(part) for key, part in sigma_x.items()}
    elif rank > len(cube.axes) and (
        isinstance(sigma_x, list | tuple) or getattr(sigma_x, "ndim", 0)
    ):
        is_like_x = getattr(sigma_x, "shape", ()) == getattr(column, "shape", None)
        sigma_x = sigma_x if is_like_x else [for_one(part) for part in sigma_x]
    else:
        sigma_x = for_one(sigma_x)
    return replace(request, sigma=for_errors("sigma", request.sigma, cube), sigma_x=sigma_x)


def _along(column: Any, cube: Cube) -> Any:
    """For each curve, if the last axes are like those of the data. Predictors may be stacked."""
    if not cube.batch or (stacked := column.ndim - len(cube.shape)) < 0:
        return column
    found = Cube(column.shape[stacked:], cube.axes)
    if found.batch != cube.batch or any(
        n not in (1, m) for n, m in zip(found.points, cube.points, strict=True)
    ):
        return column
    return Each(
        Cube(column.shape, (*range(stacked), *(stacked + i for i in cube.axes))).by_curve(column)
    )


def _is_common(request: Request, x: Predictors, cube: Cube, dtype: Any) -> bool:
    """Whether the model gives one curve from all of `xdata`, as from a stack of predictors."""
    if not any(isinstance(_along(part, cube), Each) for part in x.numeric.values()):
        return True
    if len(cube.batch) != 1:
        return False
    parameters = parameters_of(request, 1)

    def curve(start: Any, columns: dict[str, Any]) -> Any:
        return Model(parameters, x.having(columns))("f", request.f, list(start))

    columns = {label: jax.ShapeDtypeStruct(part.shape, dtype) for label, part in x.numeric.items()}
    try:
        output = jax.eval_shape(curve, np.ones(len(parameters.names), dtype), columns)
    except Exception:  # It is for each curve, or else the fit will say what is wrong.
        return False
    return jax.tree.leaves(output)[0].shape == cube.points
