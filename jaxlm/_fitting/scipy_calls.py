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
from .._tracing.vectors import ravel
from .fit import Fit
from .reading import warn_caller

# These only tune SciPy's algorithms or its finite differences, and have no counterpart here.
_OF_THE_ALGORITHM = "diag diff_step epsfcn factor jac_sparsity tr_options tr_solver workers x_scale"
KEYWORDS = ("maxfev", "max_nfev", "col_deriv", "args", "callback", *_OF_THE_ALGORITHM.split())
_METHODS, _DIFFERENCES = ("lm", "trf", "dogbox"), ("2-point", "3-point", "cs")
DEFAULT_STEPS = 1000


class Refused(TypeError, ValueError):
    """SciPy raises the second type, and jaxlm 0.1 the first."""


def as_options(keywords: Mapping[str, Any]) -> Options:
    """From the keywords of `curve_fit`, with SciPy's names and values translated."""
    ours = {name: value for name, value in keywords.items() if name in Options.__annotations__}
    method, jac = ours.get("method"), ours.get("jac")
    if "args" in keywords:
        raise Refused("curve_fit can't pass `args` on. Use a closure or `functools.partial`.")
    if keywords.get("callback") is not None:
        raise Refused("A compiled fit has no `callback`. Use `history=True` or `verbose=True`.")
    if isinstance(method, str) and ours.pop("method") not in _METHODS:
        raise Refused(f"`method` must be None, one of {_METHODS} or `jaxlm.LM()`, got {method!r}.")
    limits = [keywords[name] for name in ("maxfev", "max_nfev") if _is_set(keywords.get(name), 0)]
    if limits:
        limits += [ours["max_steps"]] if _is_set(ours.get("max_steps"), DEFAULT_STEPS) else []
        if len(limits) > 1 and (is_traced(limits) or len(set(limits)) > 1):
            raise Refused("Give only one of `max_steps`, `maxfev` and `max_nfev`.")
        ours["max_steps"] = limits[0] if is_traced(limits) else min(limits[0], 2**31)
    ours["jac"] = None if isinstance(jac, str) and jac in _DIFFERENCES else jac
    ours["gtol"] = 0 if ours.get("gtol") is None else ours["gtol"]
    ours["verbose"] = ours.get("verbose") == 2 or ours.get("verbose", False)
    return Options(**ours)


def _is_set(limit: Any, default: int) -> bool:
    return is_traced(limit) or not (limit is None or np.array_equal(limit, default))


def check_bounds(method: Any, x0: Any, bounds: Any) -> None:
    """With one of its methods named, SciPy's rules hold."""
    if method is None or bounds is None:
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
    residual = np.asarray(ravel(solution.residual, solution.cost.dtype))
    jacobian = np.asarray(_jacobian(equations, solution.x))
    unitary, upper, order = qr(jacobian, mode="economic", pivoting=True)  # pyright: ignore
    factor = np.pad(upper.T, ((0, 0), (0, len(residual) - len(upper))))
    details = {"nfev": int(solution.nfev), "njev": int(solution.njev), "fvec": residual}
    details |= {"fjac": factor, "ipvt": order, "qtf": residual @ unitary}
    return params, covariance, details, solution.message, 1


@compiled
def _jacobian(equations: Equations, x: Array) -> Array:
    differentiate = jax.jacfwd if equations.settings.modes.forward else jax.jacrev
    return differentiate(equations.value)(x)
