"""SciPy's `curve_fit`, as a layer over `least_squares`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from .._backends.devices import committed_devices, running_on
from .._linear.model import LinearSolver
from .._problems.options import Jacobian, Number, explains_options
from .._solution import Status
from .._solver.method import Method
from .._tracing.functions import is_traced
from .._tracing.internals import is_eager
from . import scipy_calls
from .curve import Curve, as_curve
from .fit import Fit
from .lengths import lengthened, trimmed
from .programs import eager_fit, orthogonal_fit, whole_fit, with_intervals
from .request import Request


@explains_options(*scipy_calls.KEYWORDS)
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: Method | str | None = None,
    jac: Jacobian = None,
    *,
    full_output: bool = False,
    starts: int | None = None,
    fixed: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    nan_policy: str | None = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: Any = 1.0,
    estimator: str = "least_squares",
    intervals: float | None = None,
    sigma_x: Any = None,
    linear_solver: LinearSolver | None = None,
    xtol: Number | None = None,
    ftol: Number | None = None,
    gtol: Number | None = 0,
    atol: Number = 0,
    max_steps: int | Array = scipy_calls.DEFAULT_STEPS,
    damping0: Number | None = None,
    has_aux: bool = False,
    history: bool = False,
    verbose: bool = False,
    **scipy_options: Any,
) -> Any:
    """Fit `f(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does. Returns a `Fit`.

    It can be traced, batched and differentiated. The keywords not listed here are those of
    `least_squares`, except that a `jac` function has the signature of `f`. SciPy's `maxfev`
    and `max_nfev` are `max_steps`, and the options that only tune its algorithms have no effect.

    Args:
        f: the model, written with `jax.numpy`, or with NumPy and `scipy.special`.
        xdata: the predictors: an array, a list, a pandas column or frame, or a tuple or dict.
        ydata: the observations. A complex one counts as two.
        p0: the start, as a sequence or a dict by name. By default ones, or a point in the bounds.
        sigma: the errors of `ydata`: a scalar, one for each point, or a covariance matrix.
            A point whose error is infinite has no weight.
        absolute_sigma: whether `sigma` is the true error. If not, it is scaled to fit the scatter.
        check_finite: False lets NaN and inf through, to end as the status `NONFINITE`.
        bounds: `(lower, upper)`, each a scalar, a sequence or a dict by name; or SciPy's `Bounds`.
        full_output: whether to return SciPy's `popt, pcov, infodict, mesg, ier`.
        starts: try this many starts, `p0` among them, and return the best fit.
        fixed: the names of parameters to hold at `p0`, or a dict of the values to hold them at.
        eq: `eq(*params)` must be zero. Each independent equality adds one to `dof`.
        ineq: `ineq(*params)` must not be negative. Like a bound, it is left out of the errors.
        nan_policy: "omit" leaves out points that are NaN or masked. None and "raise" refuse them.
        estimator: "least_squares", or "poisson" for the maximum likelihood of counts.
        intervals: a confidence level, such as 0.95, at which to fill `Fit.intervals`.
        sigma_x: the errors of `xdata`, for orthogonal distance regression: a scalar, or like
            `xdata`. Each point of the model must depend on its own x alone.

    Examples:
        >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 5.9, 8.1]
        >>> popt, pcov = jaxlm.curve_fit(lambda x, a, b: a * x + b, x, y)
        >>> print(f"{popt[0]:.3f} ± {pcov[0, 0] ** 0.5:.3f}")
        2.000 ± 0.063
    """
    request = Request.of(**locals(), **scipy_options).matched()
    if full_output and sigma_x is not None:
        raise ValueError("`full_output` is SciPy's, which has no `sigma_x`. Use `fit.solution`.")
    with running_on(committed_devices(request.arrays)):
        curve = as_curve(request)
        fit = fitted(curve)
    if sigma_x is not None and not is_traced(fit) and fit.solution.status == Status.INVALID_INPUT:
        raise ValueError(
            "With `sigma_x`, each value of `f` must depend on that point's x alone. Work out "
            "anything like `x.mean()` beforehand, and close over it."
        )
    scipy_calls.warn_if_undetermined(fit)
    return scipy_calls.full_output(fit, curve.equations) if full_output else fit


def fitted(curve: Curve) -> Fit:
    parameters, equations, noise = curve.parameters, curve.equations, curve.noise
    is_padded = not (curve.distances or curve.starts.count)
    is_padded &= is_eager() and jax.sharding.get_abstract_mesh().empty
    if curve.distances is not None:
        inputs = curve.starts, equations, curve.distances, curve.x0, curve.start, noise, curve.hints
        fit, equations = orthogonal_fit(parameters, *inputs), curve.distances
    else:
        equations, noise = lengthened(equations, noise) if is_padded else (equations, noise)
        inputs = parameters, curve.starts, equations, curve.x0, curve.start, noise, curve.hints
        fit = (eager_fit if is_padded else whole_fit)(*inputs)
    if curve.level is not None:
        fit = with_intervals(replace(fit, _level=curve.level), equations, noise)
    return trimmed(fit, curve.equations.settings.size) if is_padded else fit
