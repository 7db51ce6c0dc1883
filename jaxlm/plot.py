"""Pictures of fits and of convergence. They need matplotlib, which is the `plot` extra."""

import statistics as _statistics
import typing as _typing

import jax as _jax
import numpy as _np

from . import _solution
from ._fitting import fit as _fit
from ._fitting import model as _model
from ._fitting import predictors as _predictors
from ._fitting import propagation as _propagation
from ._fitting import reading as _reading
from ._fitting import request as _request

__all__ = ["fit", "history"]


def fit(
    result: _fit.Fit,
    f: _typing.Callable[..., _typing.Any],
    xdata: _typing.Any,
    ydata: _typing.Any,
    sigma: _typing.Any = None,
    *,
    level: float = 0.95,
) -> _typing.Any:
    """Draw one fit with its confidence band, above its residuals. Returns the matplotlib figure.

    The band is the normal interval for the model's value, from `propagate`.

    Args:
        result: what `curve_fit(f, xdata, ydata, ...)` returned.
        sigma: error bars to draw: a scalar, one for each point, or a covariance matrix.
        level: the confidence of the band.

    Examples:
        >>> line, x, y = lambda x, a, b: a * x + b, [1, 2, 3, 4], [3.1, 4.9, 6.9, 9.1]
        >>> len(jaxlm.plot.fit(jaxlm.curve_fit(line, x, y), line, x, y).axes)
        2
    """
    _check_single(result.success)
    given = _request.Request.of(f=f, xdata=xdata, ydata=ydata, sigma=sigma).matched()
    x, y = (_reading.as_numbers("xdata", given.xdata) * 1.0, _reading.as_numbers("ydata", ydata))
    sigma = None if sigma is None else _reading.as_numbers("sigma", given.sigma)
    if y.dtype.kind == "c":
        raise TypeError("A plot needs real `ydata`. Draw the two parts of complex data yourself.")
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(
            f"A plot needs one predictor as long as `ydata`, got {x.shape} and {y.shape}."
        )
    if not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, got {level!r}.")
    parameters = result._parameters
    grid = _np.linspace(_np.nanmin(x), _np.nanmax(x), 400)

    def model(params: _typing.Any, x: _np.ndarray) -> _jax.Array:
        values = list(parameters.as_vector(params))
        output = _model.Model(parameters, _predictors.as_predictors(x))("f", f, values)
        return _jax.numpy.broadcast_to(output[0] if isinstance(output, tuple) else output, x.shape)

    curve, stderr = map(_np.asarray, _propagation.propagate(lambda p: model(p, grid), result))
    figure, (top, bottom) = _axes(height_ratios=(3, 1))
    errors = _np.sqrt(_np.diag(sigma)) if _np.ndim(sigma) == 2 else sigma
    top.errorbar(x, y, errors, fmt="o", markersize=3, color="C0", label="data")
    top.plot(grid, curve, color="C1", label="fit" if result.success else "failed fit")
    if _np.isfinite(stderr).any():
        half = _statistics.NormalDist().inv_cdf((1 + level) / 2) * stderr
        label = f"{100 * level:g}% band"
        top.fill_between(grid, curve - half, curve + half, color="C1", alpha=0.3, label=label)
    top.set_ylabel("y")
    top.legend()
    bottom.axhline(0, color="C1")
    misfits = y - _np.asarray(model(result.params, x))
    bottom.errorbar(x, misfits, errors, fmt="o", markersize=3, color="C0")
    bottom.set(xlabel="x", ylabel="data − fit")
    return figure


def history(result: _solution.Solution | _fit.Fit) -> _typing.Any:
    """Draw the cost, gradient and damping of a solve made with `history=True`. Returns the figure.

    Examples:
        >>> len(jaxlm.plot.history(jaxlm.root(lambda x: x**2 - 2, 1.0, history=True)).axes)
        2
    """
    solution = result.solution if isinstance(result, _fit.Fit) else result
    _check_single(solution.success)
    if solution.history is None:
        raise ValueError("This solution has no history. Solve with `history=True`.")
    steps = _np.arange(int(solution.steps) + 1)
    cost, gradient, damping, accepted = (_np.asarray(a)[steps] for a in solution.history[1:])
    figure, (top, bottom) = _axes(height_ratios=(2, 1))
    top.plot(steps, cost, ".-", label="cost")
    top.plot(steps, gradient, ".-", label="gradient norm")
    if not accepted.all():
        top.plot(steps[~accepted], cost[~accepted], "rx", label="rejected step")
    if _np.any(cost < 0):  # as that of `minimize` may be
        top.set_yscale("symlog", linthresh=1e-3 * _np.abs(cost).max())
    else:
        top.set_yscale("log", nonpositive="mask")
    top.legend()
    bottom.plot(steps, damping, ".-", color="C2")
    bottom.set_yscale("log", nonpositive="mask")
    bottom.set(xlabel="step", ylabel="damping")
    bottom.xaxis.get_major_locator().set_params(integer=True)
    return figure


def _axes(height_ratios: tuple[int, int]) -> _typing.Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "jaxlm.plot needs matplotlib. Install it with `pip install matplotlib`."
        ) from error
    return plt.subplots(2, sharex=True, height_ratios=height_ratios, layout="constrained")


def _check_single(success: _jax.Array) -> None:
    if _np.ndim(success):
        raise ValueError(
            "A plot shows one member. Pick it with `jax.tree.map(lambda a: a[i], batch)`."
        )
