"""One curve: a `Request`, with its data read and its model traced."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import jax
from jax import Array

from .._backends.limits import check_count
from .._problems.constraints import constrained, pose_objective
from .._problems.equations import Equations, pose
from .._problems.options import Options
from .._tracing.functions import trace
from .._tracing.vectors import replicated
from . import scipy_calls
from .constraints import as_constraints
from .covariance import Noise
from .data import Checks, Data, as_data
from .errors_in_x import as_errors, distances
from .misfit import Misfit, for_any_predictor
from .model import Model
from .orthogonal import Distances
from .parameters import Parameters, as_parameters
from .predictors import as_predictors
from .programs import Starts
from .reading import as_numbers, common_dtype
from .request import Request
from .starts import predictor_rows

# The starts are drawn on the host, in this much memory for each parameter of each.
_MOST_STARTS, _BYTES_A_DRAW = 10**7, 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Curve:
    parameters: Parameters
    start: Array  # of every parameter
    x0: Array  # of the free ones
    equations: Equations  # with x taken as exact
    distances: Distances | None  # with errors in x, if it has any
    noise: Noise
    starts: Starts
    hints: Any  # from which starts are drawn
    level: float | None = field(metadata={"static": True})  # of the intervals


def as_curve(request: Request, shared: int = 0) -> Curve:
    """Other curves help to fit `shared` of its parameters."""
    f, options, poisson, real = request.f, request.options, request.is_poisson, request.real
    given = request
    # Leaving out points moves them about, for which an explicit mesh would want instructions.
    request = request.mapped(lambda _, array: replicated(array), Array, ("sigma", "sigma_x"))
    x, y = as_predictors(request.xdata), replicated(as_numbers("ydata", request.ydata))
    x = x.having({label: replicated(column) for label, column in x.numeric.items()})
    dtype = common_dtype(y, *x.numeric.values())
    parameters, start, bounds = as_parameters(f, request.p0, request.fixed, request.bounds, dtype)
    eq, ineq = as_constraints(request, parameters, start)
    checks = Checks(given, shared + (eq.code.values().size if eq else 0))
    starts, errors = _as_starts(request.starts, len(parameters.free)), None
    if request.sigma_x is not None:
        errors, real = as_errors(request.sigma_x, x, y.shape, start.dtype, checks, real)
    model, data = as_data(Model(parameters, x), start, y, request, checks, real)

    jac = options.jac if callable(options.jac) else None
    misfit = Misfit(f, jac, model, options.has_aux, bool(request.col_deriv))
    x0, held = parameters.free_part(start), start if parameters.held else None
    scipy_calls.check_bounds(request.scipy_method, x0, bounds)

    def posed(misfit: Misfit, data: Data) -> tuple[Equations, Distances | None, Noise]:
        own = replace(options, jac=replace(misfit, quantity="jacobian")) if jac else options
        terms = dict(bounds=bounds, loss=request.loss, f_scale=request.f_scale, sound=checks.sound)
        equations = _pose(misfit, x0, (data, held), own, eq, ineq, **terms)
        stabilised = replace(misfit, quantity="stabilised")
        stabilised = trace("f", stabilised, x0, (data, held)) if poisson else None
        noise = Noise(stabilised, data.points, poisson or bool(request.absolute_sigma))
        return equations, errors and distances(equations, x0, misfit, data, held, errors), noise

    equations, orthogonal, noise = for_any_predictor(posed, misfit, data)
    if fault := equations.fn.code.index_fault:
        raise IndexError(f"In `f`, {fault}.")
    hints = starts.count and (predictor_rows(model, data.y.shape), data, model.rows)
    level = request.intervals and float(request.intervals)
    return Curve(parameters, start, x0, equations, orthogonal, noise, starts, hints, level)


def _pose(fn: Any, x0: Any, args: Any, options: Options, eq: Any, ineq: Any, **terms: Any) -> Any:
    if eq is None and ineq is None:
        return pose(fn, x0, args, options, needs_root=False, **terms)[0]
    objective, _ = pose_objective(fn, x0, args, options, **terms)
    return constrained(objective, eq, ineq, None, options)


def _as_starts(starts: Any, free: int) -> Starts:
    if starts is None:
        return Starts(None)
    if type(starts) is bool or not isinstance(starts, Integral) or starts < 1:
        raise ValueError(f"`starts` must be a positive integer or None, got {starts!r}.")
    check_count("`starts`", int(starts), _MOST_STARTS, _BYTES_A_DRAW * free, "Try a few thousand.")
    return Starts(int(starts))
