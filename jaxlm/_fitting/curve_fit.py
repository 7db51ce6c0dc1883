"""SciPy's `curve_fit`, as a layer over `least_squares`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backends.lowering import compiled
from .._backends.primitive import apply
from .._linear.model import LinearSolver
from .._methods.base import Method
from .._problems.equations import Equations, pose
from .._problems.options import Jacobian, Options, explains_options
from .._problems.solve import solve
from .._solution import is_usable
from .._tracing.functions import trace
from .covariance import Noise, uncertainty
from .data import as_data, data_dtype
from .fit import Fit
from .model import Misfit
from .parameters import Parameters, as_parameters

_SCIPY_NAMES = {
    "`fit.solution`, which has the counts, the residual and the message": ("full_output",),
    "`nan_policy`": ("check_finite",),
    "a `jac` that returns a column for each parameter": ("col_deriv",),
    "`jax.vmap` or `jaxlm.batched`": ("workers",),
    "a closure or `functools.partial` around `f`": ("args", "kwargs"),
}


@explains_options(_SCIPY_NAMES)
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    fixed: Any = None,
    nan_policy: str | None = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: Any = 1.0,
    estimator: str = "least_squares",
    method: Method | None = None,
    linear_solver: LinearSolver | None = None,
    jac: Jacobian = None,
    xtol: float | None = None,
    ftol: float | None = None,
    gtol: float = 0,
    atol: float = 0,
    max_steps: int = 1000,
    has_aux: bool = False,
    history: bool = False,
    verbose: bool = False,
) -> Fit:
    """Fit `f(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does.

    It can be traced, batched and differentiated. The keywords not listed here are those of
    `least_squares`, except that a `jac` function has the signature of `f`.

    Args:
        f: the model, written with `jax.numpy`.
        xdata: the predictors: an array, a list, a pandas column, or a tuple or dict of them.
        ydata: the observations.
        p0: the start, as a sequence or a dict by name. By default ones, or a point in the bounds.
        sigma: the errors of `ydata`: a scalar, one for each point, or a covariance matrix.
        absolute_sigma: whether `sigma` is the true error. If not, it is scaled to fit the scatter.
        bounds: `(lower, upper)`, each a scalar, a sequence or a dict by name; or SciPy's `Bounds`.
        fixed: the names of parameters to hold at `p0`, or a dict of the values to hold them at.
        nan_policy: "omit" leaves out points with NaN. None and "raise" refuse them.
        estimator: "least_squares", or "poisson" for the maximum likelihood of counts.

    >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 5.9, 8.1]
    >>> popt, pcov = jaxlm.curve_fit(lambda x, a, b: a * x + b, x, y)
    >>> print(f"{popt[0]:.3f} ± {pcov[0, 0] ** 0.5:.3f}")
    2.000 ± 0.063
    """
    options = Options(
        method, linear_solver, jac, xtol, ftol, gtol, atol, max_steps, has_aux, history, verbose
    )
    if estimator not in ("least_squares", "poisson"):
        raise ValueError(f'`estimator` must be "least_squares" or "poisson", got {estimator!r}.')
    poisson = estimator == "poisson"
    if poisson and (sigma is not None or loss != "linear"):
        raise ValueError('`estimator="poisson"` has its own weights. Leave out `sigma` and `loss`.')
    parameters, start, bounds = as_parameters(f, p0, fixed, bounds, data_dtype(xdata, ydata))
    data, sound = as_data(
        xdata, ydata, sigma, nan_policy, poisson, len(parameters.free), start.dtype
    )

    misfit = Misfit(f, jac if callable(jac) else None, parameters, poisson, bool(has_aux))
    if callable(jac):
        options = replace(options, jac=jax.tree_util.Partial(Misfit.jacobian, misfit))
    x0, args = parameters.free_part(start), (data, start if parameters.held else None)
    equations, x0 = pose(
        misfit,
        x0,
        args,
        options,
        needs_root=False,
        bounds=bounds,
        loss=loss,
        f_scale=f_scale,
        sound=sound,
    )
    stabilised = (
        trace("f", jax.tree_util.Partial(Misfit.stabilised, misfit), x0, args) if poisson else None
    )
    noise = Noise(stabilised, data.points, absolute=poisson or bool(absolute_sigma))
    return _fit(parameters, equations, x0, start, noise)


@compiled
def _fit(
    parameters: Parameters, equations: Equations, x0: Array, start: Array, noise: Noise
) -> Fit:
    solution = solve(equations, x0)
    equations, x = equations.flattened(solution.x)
    usable = is_usable(solution.status)
    covariance, stderr, rank, dof = apply("covariance", uncertainty, equations, x, usable, noise)
    at_bound = jnp.zeros(x.shape, bool)
    if equations.bounds is not None:
        at_bound = (x == equations.bounds[0]) | (x == equations.bounds[1])
    spread = partial(parameters.spread, rest=0)
    return Fit(
        params=parameters.present(parameters.spread(x, start)),
        covariance=jax.vmap(spread, 1, 1)(jax.vmap(spread)(covariance))
        if parameters.held
        else covariance,
        stderr=parameters.present(spread(stderr)),
        rank=rank,
        chi_square=2 * solution.cost,
        dof=dof,
        success=solution.success,
        solution=solution,
        _at_bound=spread(at_bound),
        _parameters=parameters,
    )
