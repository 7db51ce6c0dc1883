"""Checking the data of a fit, and masking the points that are left out."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._tracing.functions import is_data, is_traced


class Data(NamedTuple):
    x: Any
    y: Any
    kept: Any  # None if every point is
    sigma: Any  # None, or errors that broadcast against y
    factor: Any  # None, or the Cholesky factor of a covariance matrix

    @property
    def points(self) -> Any:
        return self.y.size if self.kept is None else self.kept.sum()

    def whiten(self, misfit: Array) -> Array:
        if self.kept is not None:
            misfit = jnp.where(self.kept, misfit, 0)
        if self.factor is not None:
            return solve_triangular(self.factor, misfit.ravel(), lower=True).reshape(misfit.shape)
        return misfit if self.sigma is None else misfit / self.sigma


def _numbers(*values: Any) -> Any:
    """Concrete data are checked on the host, where the checks can raise even under `jit`."""
    return jnp if is_traced(values) else np


def _as_array(value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.result_type(value, 1.0)), np.nan)
    return value if isinstance(value, Array) else _numbers(value).asarray(value)


def _predictors(xdata: Any) -> Any:
    if hasattr(xdata, "columns"):  # a data frame, which a model indexes by name
        xdata = {name: xdata[name] for name in xdata.columns}
    if isinstance(xdata, dict):
        return {name: _predictors(column) for name, column in xdata.items()}
    if isinstance(xdata, list | tuple) and len(set(map(np.shape, xdata[:32]))) > 1:
        return tuple(map(_predictors, xdata))
    return (
        _as_array(xdata)
        if isinstance(xdata, list | tuple | range) or hasattr(xdata, "__array__")
        else xdata
    )


def data_dtype(xdata: Any, ydata: Any) -> Any:
    arrays = [
        a for a in jax.tree.leaves((_predictors(xdata), _as_array(ydata))) if hasattr(a, "dtype")
    ]
    floating = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(
        np.result_type(np.float32, *floating) if floating else float
    )


def as_data(
    xdata: Any,
    ydata: Any,
    sigma: Any,
    nan_policy: str | None,
    counts: bool,
    unknowns: int,
    dtype: Any,
) -> tuple[Data, Any]:
    """The data, and whether they pass the checks that had to wait for run time, if any did."""
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'`nan_policy` must be None, "raise" or "omit", got {nan_policy!r}.')
    omit, sound = nan_policy == "omit", None

    def require(condition: Any, message: str) -> None:
        nonlocal sound
        if is_traced(condition):
            sound = jnp.all(condition) & (sound is None or sound)
        elif not np.all(condition):
            raise ValueError(message)

    def convert(name: str, values: Any) -> Any:
        if values.dtype.kind not in "biuf" and not jnp.issubdtype(values.dtype, jnp.floating):
            raise TypeError(
                f"`{name}` must hold real numbers, got {values.dtype}. Convert it to floats."
            )
        require(values.size > 0, f"`{name}` is empty. A fit needs data.")
        if not is_traced(values):  # Traced NaN shows as the status NONFINITE.
            require(
                ~np.isinf(values),
                f"`{name}` contains inf. Remove those points, or make them NaN and omit them.",
            )
            require(
                omit or ~np.isnan(values),
                f'`{name}` contains NaN. Pass `nan_policy="omit"` to leave those points out.',
            )
            _warn_if_unresolved(name, np.asarray(values))
        wide = values.dtype.kind == "f" and values.dtype.itemsize > dtype.itemsize
        return values.astype(jax.dtypes.canonicalize_dtype(values.dtype) if wide else dtype)

    y = convert("ydata", _as_array(ydata))
    x = jax.tree.map(
        lambda a: convert("xdata", a) if is_data(a) and hasattr(a, "dtype") else a,
        _predictors(xdata),
    )
    kept = None
    if omit:
        x, y, kept = _omit_nan(x, y)
    if counts:
        require(
            ~(y < 0),
            '`ydata` has negative counts, which `estimator="poisson"` can\'t explain. '
            "Fit the raw counts.",
        )
    data = Data(x, y, kept, None, None)
    require(
        data.points >= unknowns,
        f"There are fewer data points than the {unknowns} free parameters. "
        "Add data, or hold some with `fixed`.",
    )
    if sigma is None:
        return data, sound

    sigma = _as_array(sigma).astype(y.dtype)
    xp, kept = _numbers(sigma, kept), np.ones(y.shape, bool) if kept is None else kept
    if sigma.size == 1 or sigma.shape == y.shape:
        sigma = (
            xp.where(kept, sigma, 1).reshape(y.shape)
            if omit
            else sigma.reshape(y.shape if sigma.size > 1 else ())
        )
        require(
            (sigma > 0) & (sigma < np.inf),
            "`sigma` must be positive and finite. To drop a point, make it NaN and omit it.",
        )
        return data._replace(sigma=sigma), sound
    if sigma.shape != (y.size, y.size):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}, but must be a scalar, {y.shape} or "
            f"{(y.size, y.size)}."
        )
    sigma = xp.where(xp.outer(kept, kept), sigma, np.eye(y.size, dtype=y.dtype))
    with jax.ensure_compile_time_eval():
        factor = jnp.linalg.cholesky(sigma)
        require(
            jnp.all(jnp.diagonal(factor) > 0),
            "A 2-D `sigma` is a covariance, and must be positive definite.",
        )
    return data._replace(factor=factor), sound


def _omit_nan(x: Any, y: Any) -> tuple[Any, Any, Any]:
    """Replace each NaN by a harmless value, so that shapes stay static and derivatives finite."""
    kept = ~_numbers(y).isnan(y)

    def mend(column: Any) -> Any:
        nonlocal kept
        if not hasattr(column, "dtype") or not (is_traced(column) or np.isnan(column).any()):
            return column
        xp = _numbers(column)
        if column.shape[column.ndim - y.ndim :] == y.shape:
            rows = column.reshape(-1, y.size)
        elif y.ndim == 1 and column.shape[:1] == y.shape:
            return mend(column.T).T
        else:
            return column  # not one value for each point
        present = ~xp.isnan(rows).any(axis=0)
        kept = kept & present.reshape(y.shape)
        return xp.where(present[None], rows, rows[:, xp.argmax(present)][:, None]).reshape(
            column.shape
        )

    x = jax.tree.map(mend, x)
    return x, _numbers(y, kept).where(kept, y, 1), kept


def _warn_if_unresolved(name: str, values: np.ndarray) -> None:
    if jax.config.read("jax_enable_x64") or (
        values.dtype.itemsize <= 4 and values.dtype.kind == "f"
    ):
        return
    for row in values.reshape(-1, values.shape[-1] if values.ndim else 1)[:16]:
        row = row[~np.isnan(row)].astype(np.float64)
        with np.errstate(over="ignore"):
            error = np.max(np.abs(row.astype(np.float32) - row), initial=0)
        spread = np.ptp(row) if row.size else 0
        # The rounding matters if it is a visible part of the range, or of the gap between points.
        if spread > 0 and error > spread * min(1e-4, 0.1 / row.size):
            warnings.warn(
                f"float32 can't resolve `{name}`: "
                f"values that span {spread:.3g} are rounded by {error:.3g}. "
                'Call `jax.config.update("jax_enable_x64", True)`, or subtract an offset.',
                stacklevel=6,
            )
            return
