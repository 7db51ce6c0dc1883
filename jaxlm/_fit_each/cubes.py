"""Curves that lie along one axis of an array."""

from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Any

import jax
import numpy as np

from .._fitting.arrays import as_numbers, common_dtype, numbers_of
from .._fitting.model import Model
from .._fitting.predictors import Predictors, as_predictors
from .curves import Curves, Each, parameters_of
from .shapes import Shape, for_errors, with_parameters


def as_cube(arguments: Mapping[str, Any], axis: Any) -> Curves:
    y = arguments["ydata"]
    if isinstance(y, list | tuple) and len({np.shape(curve) for curve in y}) > 1:
        raise ValueError(
            "The curves have different lengths, so `xdata` must be a list with the x of each."
        )
    # A large array is converted a chunk at a time.
    y = y if isinstance(y, np.ndarray) and y.dtype.kind in "biuf" else as_numbers("ydata", y)
    if not isinstance(axis, Integral) or not -y.ndim <= int(axis) < y.ndim:
        raise ValueError(
            f"`axis` must be an axis of `ydata`, whose shape is {y.shape}. Got {axis!r}."
        )
    axis = int(axis) % y.ndim
    x, batch = as_predictors(arguments["xdata"]), y.shape[:axis] + y.shape[axis + 1 :]
    dtype = common_dtype(y, *x.numeric.values())
    arguments = with_parameters(arguments, batch, dtype)
    if not _is_common(arguments, x, y.shape, axis, dtype):
        x = x.having({label: _along(part, y.shape, axis) for label, part in x.numeric.items()})
    arguments |= {"xdata": x, "ydata": Each(numbers_of(y).moveaxis(y, axis, -1))}
    return Curves(with_errors(arguments, y.shape, axis), batch, dtype)


def with_errors(arguments: Mapping[str, Any], shape: Shape, axis: int) -> dict[str, Any]:
    """The arguments, with an `Each` for the errors that need one."""
    x, sigma_x = arguments["xdata"], arguments["sigma_x"]
    column: Any = x.columns.get("xdata") if isinstance(x, Predictors) else x
    rank = getattr(column, "ndim", 2)
    if isinstance(column, Each):
        rank = column.values.ndim - len(shape) + 1
    for_one = partial(for_errors, "sigma_x", shape=shape, axis=axis)
    if isinstance(sigma_x, Mapping):
        sigma_x = {key: for_one(part) for key, part in sigma_x.items()}
    elif rank > 1 and (isinstance(sigma_x, list | tuple) or getattr(sigma_x, "ndim", 0)):
        is_like_x = getattr(sigma_x, "shape", ()) == getattr(column, "shape", None)
        sigma_x = sigma_x if is_like_x else [for_one(part) for part in sigma_x]
    else:
        sigma_x = for_one(sigma_x)
    sigma = for_errors("sigma", arguments["sigma"], shape, axis)
    return {**arguments, "sigma": sigma, "sigma_x": sigma_x}


def _along(column: Any, shape: Shape, axis: int) -> Any:
    """For each curve, if the last axes are like those of the data. Predictors may be stacked."""
    if len(shape) == 1 or (stacked := column.ndim - len(shape)) < 0:
        return column
    found, batch = column.shape[stacked:], shape[:axis] + shape[axis + 1 :]
    if found[axis] not in (1, shape[axis]) or found[:axis] + found[axis + 1 :] != batch:
        return column
    others = [i for i in range(stacked, column.ndim) if i != stacked + axis]
    return Each(column.transpose(*others, *range(stacked), stacked + axis))


def _is_common(arguments: Mapping, x: Predictors, shape: Shape, axis: int, dtype: Any) -> bool:
    """Whether the model gives one curve from all of `xdata`, as from a stack of predictors."""
    if not any(isinstance(_along(part, shape, axis), Each) for part in x.numeric.values()):
        return True
    if len(shape) != 2:
        return False
    parameters = parameters_of(arguments, len(shape) - 1)

    def curve(start: Any, columns: dict[str, Any]) -> Any:
        return Model(parameters, x.having(columns))("f", arguments["f"], list(start))

    columns = {label: jax.ShapeDtypeStruct(part.shape, dtype) for label, part in x.numeric.items()}
    try:
        output = jax.eval_shape(curve, np.ones(len(parameters.names), dtype), columns)
    except Exception:  # It is for each curve, or else the fit will say what is wrong.
        return False
    return jax.tree.leaves(output)[0].shape == (shape[axis],)
