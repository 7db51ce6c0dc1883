"""`sigma_x`: which x belong to which values of y, and the model as a function of those x."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._problems.equations import Equations
from .._tracing.functions import Repeatable, trace
from .data import Checks, Data, in_rows, point_axes
from .misfit import Misfit
from .orthogonal import Distances
from .predictors import Predictors, as_predictors
from .reading import as_numbers, columns_in, numbers_of

_FEW_OUTPUTS = 4
Shape = tuple[int, ...]


class Errors(NamedTuple):
    labels: tuple[str, ...]  # of the columns that have any
    points: Shape  # their shape, which is that of y without any axis of outputs
    rows: Any  # one for each predictor


def as_errors(
    sigma_x: Any, x: Predictors, shape: Shape, dtype: Any, checks: Checks, real: Any
) -> tuple[Errors, Any]:
    """And `real`, without the values of y whose x has no error given."""
    points = _points(list(x.numeric.values()), shape)
    columns = {label: values for label, values in x.numeric.items() if point_axes(values, points)}
    given = _by_label(sigma_x, x, columns)
    rows = [in_rows(_like(columns[label], part, points), points) for label, part in given.items()]
    xp = numbers_of(rows)
    rows = xp.concatenate(rows).astype(dtype)
    if checks.request.nan_policy == "omit":
        missing = xp.broadcast_to(xp.isnan(rows).any(0), in_rows(np.empty(shape), points).shape)
        present, rows = ~_from_rows(missing, shape, points), xp.where(xp.isnan(rows), 0, rows)
        real = present if real is None else present & real
    message = f"{checks.title('sigma_x')} must be finite and not negative. Give 0 for an exact x."
    checks.require((rows >= 0) & (rows < np.inf), message)
    return Errors(tuple(given), points, rows), real


def _points(columns: list[Any], shape: Shape) -> Shape:
    """A few rows of x beside as many of y may be predictors and outputs, so they move together."""
    fewer = sorted([shape[1:], shape[:-1]], reverse=len(shape) == 2) if len(shape) > 1 else []
    is_few = len(shape) == 2 and min(shape) <= _FEW_OUTPUTS < max(shape)
    is_few &= [column.shape for column in columns] == [shape]
    for points in fewer if is_few else [shape, *fewer]:
        if any(point_axes(column, points) for column in columns) and point_axes(
            np.empty(shape), points
        ):
            return points
    raise ValueError(f"`sigma_x` needs an x for each point of `ydata`, whose shape is {shape}.")


def _by_label(sigma_x: Any, x: Predictors, columns: dict[str, Any]) -> dict[str, Any]:
    if "xdata" in x.columns or np.isscalar(sigma_x) or getattr(sigma_x, "ndim", None) == 0:
        return dict.fromkeys(columns, sigma_x)
    if isinstance(sigma_x, list | tuple):
        given = {f"xdata[{i}]": part for i, part in enumerate(sigma_x)}
    else:
        parts, numbers = columns_in(sigma_x) or sigma_x, partial(as_numbers, "sigma_x")
        given = as_predictors(
            jax.tree.map(numbers, parts, is_leaf=lambda a: type(a) is list)
        ).columns
    if not given or not set(given) <= set(columns):
        raise ValueError(
            f"`sigma_x` must be a scalar, or have entries for some of {', '.join(columns)}."
        )
    return given


def _like(column: Any, given: Any, points: Shape) -> Any:
    """`given`, in the shape of the column. A sequence may have an entry for each predictor."""
    is_stack = column.ndim > len(points) and min(point_axes(column, points) or ()) > 0
    is_listed = isinstance(given, list | tuple) or np.ndim(given) == 1
    if is_stack and is_listed and len(given) == len(column):
        rows = [_like(row, part, points) for row, part in zip(column, given, strict=True)]
        return numbers_of(rows).stack(rows)
    given = as_numbers("sigma_x", given)
    try:
        return numbers_of(given).broadcast_to(given, column.shape)
    except ValueError:
        raise ValueError(
            f"`sigma_x` has shape {given.shape}, but must be a scalar, have the shape of `xdata`, "
            f"{column.shape}, or have an entry for each predictor."
        ) from None


def _from_rows(rows: Any, shape: Shape, points: Shape) -> Any:
    """The inverse of `in_rows`."""
    return (rows if shape[-len(points) :] == points else rows.T).reshape(shape)


def _in_parts(y: Any, points: Shape) -> Any:
    """In rows, with those of the imaginary part after those of the real part."""
    rows = in_rows(y, points)
    return numbers_of(y).concatenate([rows.real, rows.imag]) if y.dtype.kind == "c" else rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Moved(Repeatable):
    """The misfits and any aux, from the free parameters and the rows of x."""

    misfit: Misfit
    labels: tuple[str, ...] = field(metadata={"static": True})
    points: Shape = field(metadata={"static": True})

    def state(self) -> Hashable | None:
        shapes = tuple(self.misfit.model.x.columns[label].shape for label in self.labels)
        return (known := self.misfit.state()) and (known, shapes, self.points)

    def __call__(self, unknowns: tuple[Array, Array], data: Data, held: Any) -> tuple[Array, Any]:
        (free, rows), model, columns = unknowns, self.misfit.model, {}
        for label in self.labels:
            count = len(in_rows(column := model.x.columns[label], self.points))
            columns[label], rows = _from_rows(rows[:count], column.shape, self.points), rows[count:]
        output = replace(self.misfit, model=replace(model, x=model.x.having(columns)))(
            free, data, held
        )
        misfits, aux = output if self.misfit.has_aux else (output, None)
        return _in_parts(misfits, self.points), aux


def distances(
    exact: Equations, x0: Array, misfit: Misfit, data: Data, held: Any, errors: Errors
) -> Distances:
    """From the equations of the fit that takes x as exact."""
    refused = {
        "a `jac` function": exact.jac is not None,
        "a robust `loss`": exact.loss is not None,
        '`estimator="poisson"`': data.least_mean is not None,
        "a covariance matrix for `sigma`": data.factor is not None,
    }
    if clashes := [name for name, is_given in refused.items() if is_given]:
        raise ValueError(f"`sigma_x` can't be combined with {clashes[0]}. Leave one of them out.")
    labels, points, rows = errors
    columns, data = [misfit.model.x.columns[label] for label in labels], data._replace(x=None)
    x = numbers_of(columns).concatenate([in_rows(column, points) for column in columns])
    fn = trace("f", _Moved(misfit, labels, points), (x0, x), (data, held))
    sizes = [abs(part.y) / (1 if part.sigma is None else part.sigma) for part in data.parts]
    sizes = numbers_of(sizes).concatenate([in_rows(size, points) for size in sizes])
    # A value of y with an x of its own keeps its place among the residuals.
    is_like_y = columns[0].shape == data.y.shape and sizes.shape == x.shape
    shape = data.y.shape if is_like_y else points
    settings = replace(exact.settings, size=x.size + sizes.size)
    inherited = vars(exact) | {"fn": fn, "settings": settings}
    return Distances(
        **inherited, x=x, errors=rows.astype(x.dtype), sizes=sizes, shapes=(shape, points)
    )
