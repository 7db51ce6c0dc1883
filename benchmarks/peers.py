"""Every solver as `solve(fn, x0, data) -> (x, success)`."""

import importlib.util
import warnings

import jax
import optimistix

import jaxlm


def by_jaxlm(fn, x0, data):
    sol = jaxlm.least_squares(fn, x0, (data,))
    return sol.x, sol.success


def by_optimistix(fn, x0, data):
    tolerance = 1e-8 if jax.tree.leaves(x0)[0].dtype.itemsize == 8 else 1e-4
    method = optimistix.LevenbergMarquardt(tolerance, tolerance)
    sol = optimistix.least_squares(fn, method, x0, data, max_steps=1000, throw=False)
    return sol.value, sol.result == optimistix.RESULTS.successful


def by_newton(fn, x0, data):
    """optimistix's solver for equations."""
    tolerance = 1e-8 if x0.dtype.itemsize == 8 else 1e-4
    sol = optimistix.root_find(fn, optimistix.Newton(tolerance, tolerance), x0, data, throw=False)
    return sol.value, sol.result == optimistix.RESULTS.successful


def by_jaxopt(fn, x0, data):
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    method = jaxopt.LevenbergMarquardt(fn, maxiter=1000, solver="cholesky", materialize_jac=True)
    x, state = method.run(x0, data)
    return x, state.iter_num < 1000


def by_nlls_gram(fn, x0, data):
    import nlls_gram

    result = nlls_gram.LevenbergMarquardt(fn).solve(
        x0, data, max_steps=200, gtol=1e-8, xtol=1e-8, atol=1e-8
    )
    return result.x, result.status == nlls_gram.LMStatus.CONVERGED


OTHERS = {
    name: solve
    for name, solve in {"jaxopt": by_jaxopt, "nlls_gram": by_nlls_gram}.items()
    if importlib.util.find_spec(name)
}
