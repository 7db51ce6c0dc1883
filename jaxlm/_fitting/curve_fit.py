"""SciPy's `curve_fit`, as a layer over `least_squares`."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import jax

from .._linear.model import LinearSolver
from .._methods.base import Method
from .._problems.equations import Equations, pose
from .._problems.options import Jacobian, Options, explains_options
from .._tracing.functions import trace
from .._tracing.jaxprs import is_eager
from . import scipy_calls
from .arrays import as_numbers, common_dtype
from .covariance import Noise
from .data import Checks, Data, as_data
from .lengths import lengthened, trimmed
from .misfit import Misfit, for_any_predictor
from .model import Model
from .parameters import as_parameters
from .predictors import as_predictors
from .programs import Starts, eager_fit, whole_fit
from .starts import predictor_rows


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
    nan_policy: str | None = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: Any = 1.0,
    estimator: str = "least_squares",
    linear_solver: LinearSolver | None = None,
    xtol: float | None = None,
    ftol: float | None = None,
    gtol: float | None = 0,
    atol: float = 0,
    max_steps: int = scipy_calls.DEFAULT_STEPS,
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
        ydata: the observations.
        p0: the start, as a sequence or a dict by name. By default ones, or a point in the bounds.
        sigma: the errors of `ydata`: a scalar, one for each point, or a covariance matrix.
        absolute_sigma: whether `sigma` is the true error. If not, it is scaled to fit the scatter.
        check_finite: False lets NaN and inf through, to end as the status `NONFINITE`.
        bounds: `(lower, upper)`, each a scalar, a sequence or a dict by name; or SciPy's `Bounds`.
        full_output: whether to return SciPy's `popt, pcov, infodict, mesg, ier`.
        starts: try this many starts, `p0` among them, and return the best fit.
        fixed: the names of parameters to hold at `p0`, or a dict of the values to hold them at.
        nan_policy: "omit" leaves out points that are NaN or masked. None and "raise" refuse them.
        estimator: "least_squares", or "poisson" for the maximum likelihood of counts.

    >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 5.9, 8.1]
    >>> popt, pcov = jaxlm.curve_fit(lambda x, a, b: a * x + b, x, y)
    >>> print(f"{popt[0]:.3f} ± {pcov[0, 0] ** 0.5:.3f}")
    2.000 ± 0.063
    """
    own_method, jac, max_steps = scipy_calls.translated(method, jac, max_steps, scipy_options)
    gtol, verbose = 0 if gtol is None else gtol, True if verbose == 2 else verbose
    options = Options(
        own_method, linear_solver, jac, xtol, ftol, gtol, atol, max_steps, has_aux, history, verbose
    )
    if starts is not None and (
        type(starts) is bool or not isinstance(starts, Integral) or starts < 1
    ):
        raise ValueError(f"`starts` must be a positive integer or None, got {starts!r}.")
    if estimator not in ("least_squares", "poisson"):
        raise ValueError(f'`estimator` must be "least_squares" or "poisson", got {estimator!r}.')
    poisson = estimator == "poisson"
    if poisson and (sigma is not None or loss != "linear"):
        raise ValueError('`estimator="poisson"` has its own weights. Leave out `sigma` and `loss`.')
    checks = Checks(nan_policy, check_finite, poisson)
    x, y = as_predictors(xdata), as_numbers("ydata", ydata)
    dtype = common_dtype(y, *x.numeric.values())
    parameters, start, bounds = as_parameters(f, p0, fixed, bounds, dtype)
    model, data = as_data(Model(parameters, x), f, start, y, sigma, checks)

    transposed = bool(scipy_options.get("col_deriv"))
    misfit = Misfit(f, jac if callable(jac) else None, model, poisson, bool(has_aux), transposed)
    x0, held = parameters.free_part(start), start if parameters.held else None
    scipy_calls.check_bounds(method, x0, bounds)

    def posed(misfit: Misfit, data: Data) -> tuple[Equations, Noise]:
        jacobian = replace(misfit, quantity="jacobian")
        equations, _ = pose(
            misfit,
            x0,
            (data, held),
            replace(options, jac=jacobian) if callable(jac) else options,
            needs_root=False,
            bounds=bounds,
            loss=loss,
            f_scale=f_scale,
            sound=checks.sound,
        )
        stabilised = replace(misfit, quantity="stabilised")
        stabilised = trace("f", stabilised, x0, (data, held)) if poisson else None
        return equations, Noise(stabilised, data.points, poisson or bool(absolute_sigma))

    equations, noise = for_any_predictor(posed, misfit, data)
    if starts or not is_eager() or not jax.sharding.get_abstract_mesh().empty:
        hints = starts and (predictor_rows(model, data.y.shape), data, model.rows)
        fit = whole_fit(
            parameters, Starts(starts and int(starts)), equations, x0, start, noise, hints
        )
    else:
        equations, noise = lengthened(equations, noise)
        fit = trimmed(eager_fit(parameters, equations, x0, start, noise), data.y.size)
    scipy_calls.warn_if_undetermined(fit)
    return scipy_calls.full_output(fit, equations) if full_output else fit
