"""The arguments of `curve_fit`, checked and traced."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import jax
from jax import Array

from .._backends.limits import check_count
from .._problems.equations import Equations, pose
from .._tracing.functions import is_traced, trace
from .._tracing.vectors import replicated
from . import orthogonal, scipy_calls
from .arrays import as_numbers, common_dtype
from .covariance import Noise
from .data import Checks, Data, as_data
from .misfit import Misfit, for_any_predictor
from .model import Model
from .parameters import Parameters, as_parameters
from .predictors import as_predictors
from .programs import Starts
from .starts import predictor_rows

# The arguments that hold arrays. The first that is committed to a device decides where a fit runs.
DATA = ("ydata", "xdata", "p0", "sigma", "sigma_x", "bounds", "fixed")
# The starts are drawn on the host, in this much memory for each parameter of each.
_MOST_STARTS, _BYTES_A_DRAW = 10**7, 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Curve:
    parameters: Parameters
    start: Array  # of every parameter
    x0: Array  # of the free ones
    equations: Equations  # with x taken as exact
    distances: Equations | None  # with errors in x, if it has any
    noise: Noise
    starts: Starts
    hints: Any  # from which starts are drawn
    level: float | None = field(metadata={"static": True})  # of the intervals

    @property
    def problem(self) -> Equations:
        """What the fit solves."""
        return self.distances or self.equations

    def first_unknowns(self) -> Any:
        x0 = self.starts.best(self.equations, self.x0, self.hints)
        return x0 if self.distances is None else orthogonal.start(self.distances, x0)


def as_curve(arguments: Mapping[str, Any], real: Any = None, shared: int = 0) -> Curve:
    """From every argument of `curve_fit`, by name.

    `real` marks the points that aren't padding. Other curves help to fit `shared` parameters.
    """
    f, sigma, sigma_x = arguments["f"], arguments["sigma"], arguments["sigma_x"]
    options, poisson = scipy_calls.as_options(arguments), _is_poisson(arguments)
    level = _as_level(arguments["intervals"])
    checks = Checks(arguments["nan_policy"], arguments["check_finite"], poisson, shared)
    # Leaving out points moves them about, for which an explicit mesh would want instructions.
    x, y = as_predictors(arguments["xdata"]), replicated(as_numbers("ydata", arguments["ydata"]))
    x = x.having({label: replicated(column) for label, column in x.numeric.items()})
    sigma, sigma_x = (jax.tree.map(replicated, e) if is_traced(e) else e for e in (sigma, sigma_x))
    dtype = common_dtype(y, *x.numeric.values())
    p0, fixed, bounds = arguments["p0"], arguments["fixed"], arguments["bounds"]
    parameters, start, bounds = as_parameters(f, p0, fixed, bounds, dtype)
    starts, errors = _as_starts(arguments["starts"], len(parameters.free)), None
    if sigma_x is not None:
        errors, real = orthogonal.as_errors(sigma_x, x, y.shape, start.dtype, checks, real)
    model, data = as_data(Model(parameters, x), f, start, y, sigma, checks, real)

    jac = options.jac if callable(options.jac) else None
    transposed = bool(arguments["scipy_options"].get("col_deriv"))
    misfit = Misfit(f, jac, model, poisson, options.has_aux, transposed)
    x0, held = parameters.free_part(start), start if parameters.held else None
    scipy_calls.check_bounds(arguments["method"], x0, bounds)

    def posed(misfit: Misfit, data: Data) -> tuple[Equations, Noise]:
        own = replace(options, jac=replace(misfit, quantity="jacobian")) if jac else options
        terms = {name: arguments[name] for name in ("loss", "f_scale")} | {"sound": checks.sound}
        equations, _ = pose(misfit, x0, (data, held), own, needs_root=False, bounds=bounds, **terms)
        stabilised = replace(misfit, quantity="stabilised")
        stabilised = trace("f", stabilised, x0, (data, held)) if poisson else None
        absolute = poisson or bool(arguments["absolute_sigma"])
        return equations, Noise(stabilised, data.points, absolute)

    equations, noise = for_any_predictor(posed, misfit, data)
    distances = None
    if errors is not None:
        distances = orthogonal.distances(equations, x0, (misfit, data, held, errors), options)
    hints = starts.count and (predictor_rows(model, data.y.shape), data, model.rows)
    return Curve(parameters, start, x0, equations, distances, noise, starts, hints, level)


def _is_poisson(arguments: Mapping[str, Any]) -> bool:
    if (estimator := arguments["estimator"]) not in ("least_squares", "poisson"):
        raise ValueError(f'`estimator` must be "least_squares" or "poisson", got {estimator!r}.')
    if estimator == "poisson" and (arguments["sigma"] is not None or arguments["loss"] != "linear"):
        raise ValueError('`estimator="poisson"` has its own weights. Leave out `sigma` and `loss`.')
    return estimator == "poisson"


def _as_starts(starts: Any, free: int) -> Starts:
    if starts is None:
        return Starts(None)
    if type(starts) is bool or not isinstance(starts, Integral) or starts < 1:
        raise ValueError(f"`starts` must be a positive integer or None, got {starts!r}.")
    check_count("`starts`", int(starts), _MOST_STARTS, _BYTES_A_DRAW * free, "Try a few thousand.")
    return Starts(int(starts))


def _as_level(level: Any) -> float | None:
    if level is not None and not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(
            f"`intervals` must be a Python number between 0 and 1, such as 0.95, got {level!r}."
        )
    return None if level is None else float(level)
