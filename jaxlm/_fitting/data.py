"""Checking the data of a fit, and leaving out the points that are missing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._tracing.functions import is_traced
from .arrays import as_floats, as_numbers, numbers_of, rounding_warning, warn_caller
from .model import Model


class Data(NamedTuple):
    y: Any
    kept: Any  # None if every point is
    sigma: Any  # None, or errors that broadcast against y
    factor: Any  # None, or the Cholesky factor of a covariance matrix
    x: Any = None  # the only predictor, if the model takes it from here

    @property
    def points(self) -> Any:
        return self.y.size if self.kept is None else self.kept.sum()

    def whiten(self, misfit: Array) -> Array:
        if self.kept is not None:
            misfit = jnp.where(self.kept, misfit, 0)
        if self.factor is not None:
            return solve_triangular(self.factor, misfit.ravel(), lower=True).reshape(misfit.shape)
        return misfit if self.sigma is None else misfit / self.sigma


class TooFewPoints(TypeError, ValueError):
    """SciPy raises the first type, and jaxlm 0.1 the second."""


@dataclass
class Checks:
    """What the data must meet. Concrete data raise at once, and traced ones add to `sound`."""

    nan_policy: str | None
    check_finite: bool | None
    counts: bool
    shared: int = 0  # how many parameters other curves help to fit
    sound: Any = None

    def __post_init__(self) -> None:
        if self.nan_policy not in (None, "raise", "omit"):
            raise ValueError(
                f'`nan_policy` must be None, "raise" or "omit", got {self.nan_policy!r}.'
            )

    def require(self, condition: Any, message: str, error: type = ValueError) -> None:
        if is_traced(condition):
            self.sound = jnp.all(condition) & (self.sound is None or self.sound)
        elif not np.all(condition):
            raise error(message)

    def floats(self, name: str, values: Any, dtype: Any, matters: Callable[[], bool]) -> Any:
        if not values.size and matters():
            raise ValueError(f"`{name}` is empty. A fit needs data.")
        with np.errstate(over="ignore"):
            rounded = as_floats(values, dtype)
        # Traced NaN shows as the status NONFINITE.
        if not is_traced(values) and (fault := self._fault(values)) and matters():
            raise ValueError(f"`{name}` contains {fault}")
        if (warning := rounding_warning(name, values, rounded)) and matters():
            warn_caller(warning)
        return rounded

    def _fault(self, values: np.ndarray) -> str | None:
        unchecked = self.check_finite is not None and not self.check_finite
        if not unchecked and np.isinf(values).any():
            return "inf. Remove those points, or make them NaN and omit them."
        allowed = not self.check_finite if self.nan_policy == "omit" else unchecked
        if (self.nan_policy == "raise" or not allowed) and np.isnan(values).any():
            return (
                'NaN, or masked or missing values. Pass `nan_policy="omit"`, without '
                "`check_finite`, to leave those points out."
            )
        return None


def as_data(
    model: Model, f: Any, start: Any, y: Any, sigma: Any, checks: Checks, real: Any
) -> tuple[Model, Data]:
    """The model with its predictors as floats, and what it is compared with.

    Only the points that are `real` count, unless that is None.
    """
    dtype = start.dtype
    y = checks.floats("ydata", y, dtype, lambda: True)
    reads = partial(model.reads, f=f, start=start)
    columns = {k: checks.floats(k, a, dtype, partial(reads, k)) for k, a in model.x.numeric.items()}
    model = replace(model, x=model.x.having(columns))
    if y.size == 1:  # As in SciPy, one value stands for every point.
        shape = jax.tree.leaves(model.shapes(f, start))[0].shape
        y = numbers_of(y).broadcast_to(y.reshape(()), shape) if np.prod(shape) > 1 else y
    sigma = None if sigma is None else as_numbers("sigma", sigma).astype(y.dtype)
    kept = real
    if checks.nan_policy == "omit":
        model, present = _without_missing_x(model, f, start, y.shape)
        kept = present if real is None else present & real
        for values in [y, sigma] if np.shape(sigma) == y.shape and sigma is not None else [y]:
            kept = kept & ~numbers_of(values).isnan(values)
    if kept is not None:
        y = numbers_of(y, kept).where(kept, y, 1)
    if checks.counts:
        message = '`ydata` has negative counts, which `estimator="poisson"` can\'t explain.'
        checks.require(~(y < 0), f"{message} Fit the raw counts.")
    data, unknowns = Data(y, kept, None, None), max(len(model.parameters.free) - checks.shared, 1)
    fault = f"There are fewer data points than the {unknowns} free parameters."
    remedy = "Add data, or hold some with `fixed`."
    checks.require(data.points >= unknowns, f"{fault} {remedy}", TooFewPoints)
    return model, data if sigma is None else _weighted(data, sigma, checks)


def _weighted(data: Data, sigma: Any, checks: Checks) -> Data:
    y, xp = data.y, numbers_of(sigma, data.kept)
    if sigma.size == 1 or sigma.shape == y.shape:
        sigma = sigma.reshape(y.shape if sigma.size > 1 else ())
        sigma = sigma if data.kept is None else xp.where(data.kept, sigma, 1)
        checks.require(
            (sigma > 0) & (sigma < np.inf),
            "`sigma` must be positive and finite, and not masked. To drop a point, make it NaN "
            'and pass `nan_policy="omit"`.',
        )
        return data._replace(sigma=sigma)
    if sigma.shape != (y.size, y.size):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}, but must be a scalar, {y.shape} or "
            f"{(y.size, y.size)}."
        )
    if data.kept is not None:
        sigma = xp.where(xp.outer(data.kept, data.kept), sigma, np.eye(y.size, dtype=y.dtype))
    with jax.ensure_compile_time_eval():
        factor = jnp.linalg.cholesky(sigma)
        message = "A 2-D `sigma` is a covariance, and must be positive definite."
        checks.require(jnp.all(jnp.diagonal(factor) > 0), message)
    return data._replace(factor=factor)


def point_axes(column: Any, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """The axes along which a column has one entry for each point, if it has."""
    if shape and column.shape[max(column.ndim - len(shape), 0) :] == shape:
        return tuple(range(column.ndim - len(shape), column.ndim))
    return (0,) if len(shape) == 1 and column.shape[:1] == shape else None


def _without_missing_x(model: Model, f: Any, start: Any, shape: Any) -> tuple[Model, Any]:
    """A model that sees no NaN, and which points have every predictor that it reads."""
    axes = {label: point_axes(values, shape) for label, values in model.x.columns.items()}
    columns = {label: values for label, values in model.x.columns.items() if axes[label]}
    holed, present = {}, np.ones(shape, bool)
    for label, values in model.x.numeric.items():
        if label not in columns or not (is_traced(values) or np.isnan(values).any()):
            continue
        if model.reads(label, f, start):
            others = tuple(set(range(values.ndim)) - set(axes[label] or ()))
            holed[label], present = values, present & ~numbers_of(values).isnan(values).any(others)
    if not holed:
        return model, present

    def at(rows: Any, label: str) -> Any:
        values, first = columns[label], min(axes[label] or ())
        flat = values.reshape(*values.shape[:first], -1, *values.shape[first + len(shape) :])
        return numbers_of(flat, rows).take(flat, rows, first)

    if not is_traced(present) and present.any():
        rows = np.flatnonzero(present)
        shorter = Model(model.parameters, model.x.having({k: at(rows, k) for k in columns}), rows)
        if shorter.works(f, start):
            return shorter, present
    # Where shapes can't change, a point that is present stands in for those that aren't.
    xp = numbers_of(present)
    rows = xp.where(present.ravel(), np.arange(present.size), xp.argmax(present))
    filled = {label: at(rows, label).reshape(values.shape) for label, values in holed.items()}
    return replace(model, x=model.x.having(filled)), present
