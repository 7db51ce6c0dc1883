"""Checking the data of a fit, and leaving out the points that are missing."""

import math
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
from .model import Model
from .poisson import least_mean
from .reading import as_floats, as_numbers, numbers_of, rounding_warning, title_of, warn_caller
from .request import Request


class Data(NamedTuple):
    y: Any
    kept: Any  # None if every point is
    sigma: Any  # None, or errors that broadcast against y
    factor: Any  # None, or the Cholesky factor of a covariance matrix
    x: Any = None  # the only predictor, if the model takes it from here
    least_mean: Any = None  # for counts; see `poisson.py`

    @property
    def parts(self) -> list["Data"]:
        """The real and the imaginary part, each with its errors; or only the data, if real."""
        if self.y.dtype.kind != "c":
            return [self]
        sigma = self.sigma
        errors = (sigma.real, sigma.imag) if np.iscomplexobj(sigma) else (sigma, sigma)
        pairs = zip((self.y.real, self.y.imag), errors, strict=True)
        return [self._replace(y=y, sigma=sigma) for y, sigma in pairs]

    @property
    def points(self) -> Any:
        """How many real numbers have any weight."""
        if self.y.dtype.kind == "c":
            return sum(part.points for part in self.parts)
        counted = True if self.sigma is None else self.sigma < np.inf
        counted = counted if self.kept is None else counted & self.kept
        return counted.sum() if np.ndim(counted) else counted * self.y.size  # pyright: ignore

    def whiten(self, misfit: Array) -> Array:
        if self.y.dtype.kind == "c":
            real, imaginary = self.parts
            return jax.lax.complex(real.whiten(misfit.real), imaginary.whiten(misfit.imag))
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

    request: Request
    shared: int = 0  # how many parameters other curves, or equalities, help to fit
    sound: Any = None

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
            raise ValueError(f"{self.title(name)} contains {fault}")
        if (warning := rounding_warning(name, values, rounded)) and matters():
            warn_caller(warning)
        return rounded

    def title(self, name: str) -> str:
        return title_of(name, getattr(self.request, name, None))

    def _fault(self, values: np.ndarray) -> str | None:
        policy, check_finite = self.request.nan_policy, self.request.check_finite
        unchecked = check_finite is not None and not check_finite
        if not unchecked and np.isinf(values).any():
            return "inf. Remove those points, or make them NaN and omit them."
        allowed = not check_finite if policy == "omit" else unchecked
        if (policy == "raise" or not allowed) and np.isnan(values).any():
            return (
                'NaN, or masked or missing values. Pass `nan_policy="omit"`, without '
                "`check_finite`, to leave those points out."
            )
        return None


def as_data(
    model: Model, start: Any, y: Any, request: Request, checks: Checks, real: Any
) -> tuple[Model, Data]:
    """The model with its predictors as floats, and what it is compared with.

    Only the points that are `real` count, unless that is None.
    """
    f, sigma, dtype = request.f, request.sigma, start.dtype
    y = checks.floats("ydata", y, dtype, lambda: True)
    reads = partial(model.reads, f=f, start=start)
    columns = {k: checks.floats(k, a, dtype, partial(reads, k)) for k, a in model.x.numeric.items()}
    model = replace(model, x=model.x.having(columns))
    if y.size == 1:  # As in SciPy, one value stands for every point.
        shape = jax.tree.leaves(model.shapes(f, start))[0].shape
        y = numbers_of(y).broadcast_to(y.reshape(()), shape) if np.prod(shape) > 1 else y
    if sigma is not None:
        sigma = as_numbers("sigma", sigma)
        if sigma.dtype.kind == "c" and (y.dtype.kind != "c" or sigma.shape not in ((), y.shape)):
            raise TypeError("A complex `sigma` has the errors of the parts of complex `ydata`.")
        sigma = sigma.astype(
            y.dtype if sigma.dtype.kind == "c" else jnp.finfo(y.dtype).dtype, copy=False
        )
    kept = real
    if request.nan_policy == "omit":
        model, present = _without_missing_x(model, request, start, y.shape)
        kept = present if real is None else present & real
        for values in [y, sigma] if sigma is not None and sigma.shape == y.shape else [y]:
            kept = kept & ~numbers_of(values).isnan(values)
    if kept is not None:
        y = numbers_of(y, kept).where(kept, y, 1)
    data = Data(y, kept, None, None)
    if request.is_poisson:
        if y.dtype.kind == "c":
            raise TypeError("Counts can't be complex. Leave out `estimator`.")
        message = '`ydata` has negative counts, which `estimator="poisson"` can\'t explain.'
        checks.require(~(y < 0), f"{message} Fit the raw counts.")
        data = data._replace(least_mean=least_mean(y, kept, data.points))
    data = data if sigma is None else _weighted(data, sigma, checks)
    unknowns = max(len(model.parameters.free) - checks.shared, 1)
    fault = f"There are fewer data points than the {unknowns} free parameters."
    remedy = "Add data, or hold some with `fixed`."
    checks.require(data.points >= unknowns, f"{fault} {remedy}", TooFewPoints)
    return model, data


def _weighted(data: Data, sigma: Any, checks: Checks) -> Data:
    y, kept, xp = data.y, data.kept, numbers_of(sigma, data.kept)
    if sigma.size == 1 or sigma.shape == y.shape:
        sigma = sigma.reshape(y.shape if sigma.size > 1 else ())
        one = 1 + 1j if sigma.dtype.kind == "c" else 1
        if one != 1:  # A plain inf is of both parts.
            sigma = xp.where(sigma == np.inf, complex(np.inf, np.inf), sigma)
        data = data._replace(sigma=sigma if kept is None else xp.where(kept, sigma, one))
        fault = f"{checks.title('sigma')} must be positive, and not NaN or masked."
        remedy = 'To drop a point, make its error inf, or NaN with `nan_policy="omit"`.'
        for part in data.parts:
            checks.require(part.sigma > 0, f"{fault} {remedy}")
        return data
    if sigma.shape != (y.size, y.size):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}, but must be a scalar, {y.shape} or "
            f"{(y.size, y.size)}."
        )
    kept = (xp.diagonal(sigma) != np.inf).reshape(y.shape) & (kept is None or kept)
    sigma = xp.where(xp.outer(kept, kept), sigma, np.eye(y.size, dtype=sigma.dtype))
    with jax.ensure_compile_time_eval():
        factor = jnp.linalg.cholesky(sigma)
        message = "A 2-D `sigma` is a covariance, and must be positive definite."
        checks.require(jnp.all(jnp.diagonal(factor) > 0), message)
    return data._replace(factor=factor, kept=kept)


def point_axes(column: Any, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """The axes along which a column has one entry for each point, if it has."""
    if shape and column.shape[max(column.ndim - len(shape), 0) :] == shape:
        return tuple(range(column.ndim - len(shape), column.ndim))
    return (0,) if len(shape) == 1 and column.shape[:1] == shape else None


def in_rows(column: Any, shape: tuple[int, ...]) -> Any:
    """With a row for each predictor or output that it holds, and in each row every point."""
    count, is_last = math.prod(shape), min(point_axes(column, shape) or ()) > 0
    return column.reshape(-1, count) if is_last else column.reshape(count, -1).T


def _without_missing_x(model: Model, request: Request, start: Any, shape: Any) -> tuple[Model, Any]:
    """A model that sees no NaN, and which points have every predictor that it reads."""
    axes = {label: point_axes(values, shape) for label, values in model.x.columns.items()}
    columns = {label: values for label, values in model.x.columns.items() if axes[label]}
    holed, present = {}, np.ones(shape, bool)
    for label, values in model.x.numeric.items():
        if label not in columns or not (is_traced(values) or np.isnan(values).any()):
            continue
        if model.reads(label, request.f, start):
            others = tuple(set(range(values.ndim)) - set(axes[label] or ()))
            holed[label], present = values, present & ~numbers_of(values).isnan(values).any(others)
    if not holed:
        return model, present

    def at(rows: Any, label: str) -> Any:
        values, first = columns[label], min(axes[label] or ())
        flat = values.reshape(*values.shape[:first], -1, *values.shape[first + len(shape) :])
        return numbers_of(flat, rows).take(flat, rows, first)

    if not is_traced(present) and present.any() and request.sigma_x is None:
        rows = np.flatnonzero(present)
        shorter = Model(model.parameters, model.x.having({k: at(rows, k) for k in columns}), rows)
        if shorter.works(request.f, start):
            return shorter, present
    # Where shapes can't change, a point that is present stands in for those that aren't.
    xp = numbers_of(present)
    rows = xp.where(present.ravel(), np.arange(present.size), xp.argmax(present))
    filled = {label: at(rows, label).reshape(values.shape) for label, values in holed.items()}
    return replace(model, x=model.x.having(filled)), present
