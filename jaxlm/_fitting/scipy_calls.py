"""What SciPy's `curve_fit` takes and returns beyond jaxlm's own options and results."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backends.lowering import compiled
from .._problems.equations import Equations
from .._problems.options import Options
from .._tracing.functions import is_traced
from .arrays import warn_caller
from .fit import Fit

# These only tune SciPy's algorithms or its finite differences, and have no counterpart here.
_OF_THE_ALGORITHM = "diag diff_step epsfcn factor jac_sparsity tr_options tr_solver workers x_scale"
KEYWORDS = ("maxfev", "max_nfev", "col_deriv", "args", "callback", *_OF_THE_ALGORITHM.split())
_METHODS, _DIFFERENCES = ("lm", "trf", "dogbox"), ("2-point", "3-point", "cs")
DEFAULT_STEPS = 1000


class Refused(TypeError, ValueError):
    """SciPy raises the second type, and jaxlm 0.1 the first."""


def as_options(arguments: Mapping[str, Any]) -> Options:
    """From every argument of `curve_fit`, with SciPy's names and values translated."""
    method, jac, max_steps = arguments["method"], arguments["jac"], arguments["max_steps"]
    keywords = arguments["scipy_options"]
    if "args" in keywords:
        raise Refused("curve_fit can't pass `args` on. Use a closure or `functools.partial`.")
    if keywords.get("callback") is not None:
        raise Refused("A compiled fit has no `callback`. Use `history=True` or `verbose=True`.")
    if isinstance(method, str) and method not in _METHODS:
        raise Refused(f"`method` must be None, one of {_METHODS} or `jaxlm.LM()`, got {method!r}.")
    limits = [keywords[name] for name in ("maxfev", "max_nfev") if _is_set(keywords.get(name), 0)]
    limits += [max_steps] if _is_set(max_steps, DEFAULT_STEPS) else []
    if len(limits) > 1 and (is_traced(limits) or len(set(limits)) > 1):
        raise Refused("Give only one of `max_steps`, `maxfev` and `max_nfev`.")
    if limits and limits[0] is not max_steps:
        max_steps = limits[0] if is_traced(limits) else min(limits[0], 2**31)
    ours = {
        "method": None if isinstance(method, str) else method,
        "jac": None if isinstance(jac, str) and jac in _DIFFERENCES else jac,
        "max_steps": max_steps,
        "gtol": 0 if arguments["gtol"] is None else arguments["gtol"],
        "verbose": True if arguments["verbose"] == 2 else arguments["verbose"],
    }
    return Options.among({**arguments, **ours})


def _is_set(limit: Any, default: int) -> bool:
    return is_traced(limit) or not (limit is None or np.array_equal(limit, default))


def check_bounds(method: Any, x0: Any, bounds: Any) -> None:
    """With one of its methods named, SciPy's rules hold."""
    if not isinstance(method, str) or bounds is None:
        return
    if method == "lm":
        raise ValueError('`method="lm"` takes no `bounds`. Leave `method` out.')
    if not is_traced((x0, bounds)) and np.any((x0 < bounds[0]) | (x0 > bounds[1])):
        raise ValueError("`p0` is outside `bounds`. Move it in, or leave `method` out.")


def warn_if_undetermined(fit: Fit) -> None:
    if not is_traced(fit) and np.isinf(np.asarray(fit.covariance)).any() and fit.success:
        from scipy.optimize import OptimizeWarning  # It takes half a second to import.

        warn_caller(
            "Covariance of the parameters could not be estimated in full: the data don't determine "
            "them all, or leave no point to spare. `fit.report()` says which.",
            OptimizeWarning,
        )


def full_output(fit: Fit, equations: Equations) -> tuple[Any, ...]:
    """`popt, pcov, infodict, mesg, ier`."""
    from scipy.linalg import qr

    if is_traced(fit):
        raise TypeError("`full_output` needs a concrete fit. Under `jit`, use `fit.solution`.")
    (params, covariance), solution = fit, fit.solution
    residual = np.ravel(solution.residual)
    jacobian = np.asarray(_jacobian(equations, solution.x))
    jacobian = jacobian[: len(residual)] if jacobian.ndim == 2 else jacobian  # without any padding
    unitary, upper, order = qr(jacobian, mode="economic", pivoting=True)  # pyright: ignore
    factor = np.pad(upper.T, ((0, 0), (0, len(residual) - len(upper))))
    details = {"nfev": int(solution.nfev), "njev": int(solution.njev), "fvec": residual}
    details |= {"fjac": factor, "ipvt": order, "qtf": residual @ unitary}
    return params, covariance, details, solution.message, 1


@compiled
def _jacobian(equations: Equations, x: Array) -> Array:
    differentiate = jax.jacfwd if equations.settings.modes.forward else jax.jacrev
    return differentiate(equations.value)(x)
