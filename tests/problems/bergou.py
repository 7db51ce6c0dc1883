"""Tables 3 and 4 of Bergou, Diouane and Kungurtsev (2018), and how to rerun a row."""

from typing import NamedTuple

import numpy as np

import jaxlm

from . import mgh


class Row(NamedTuple):
    cost: float
    previous_gradient: float
    last_gradient: float
    order: float


ZERO_RESIDUAL = {
    ("rosenbrock", 2): Row(8.096e-21, 7.569e00, 6.355e-11, 10.3),
    ("powell_badly_scaled", 2): Row(6.311e-30, 1.305e-03, 3.235e-10, 1.96),
    ("brown_badly_scaled", 2): Row(0.000e00, 4.274e-05, 0.000e00, np.inf),
    ("beale", 2): Row(7.026e-25, 1.792e-05, 2.485e-12, 2.16),
    ("helical_valley", 3): Row(1.526e-21, 7.884e-04, 8.852e-10, 1.98),
    ("gaussian", 3): Row(5.640e-09, 3.726e-03, 3.260e-08, 3.08),
    ("gulf", 3): Row(2.904e-09, 4.356e-05, 3.557e-06, 1.21),
    ("box3d", 3): Row(2.440e-13, 9.171e-04, 1.012e-06, 1.6),
    ("powell_singular", 4): Row(8.157e-09, 5.303e-05, 6.628e-06, 1.14),
    ("wood", 4): Row(6.630e-19, 5.684e-03, 2.535e-08, 1.87),
    ("biggs_exp6", 6): Row(7.708e-15, 6.281e-04, 2.843e-07, 2.01),
    ("watson", 9): Row(6.999e-07, 6.049e-04, 1.110e-06, 1.53),
    ("watson", 20): Row(2.913e-15, 4.611e-04, 2.139e-06, 1.42),
    ("extended_rosenbrock", 10): Row(2.496e-30, 3.066e00, 2.234e-15, 8.85),
    ("extended_rosenbrock", 20): Row(1.440e-25, 1.046e01, 2.498e-13, 9.81),
    ("extended_powell_singular", 4): Row(8.157e-09, 5.303e-05, 6.628e-06, 1.14),
    ("extended_powell_singular", 20): Row(2.539e-09, 1.477e-05, 1.846e-06, 1.12),
    ("penalty2", 4): Row(4.711e-06, 1.234e-05, 8.531e-06, 1.03),
    ("variably_dimensioned", 10): Row(3.857e-29, 3.241e-04, 1.725e-13, 1.94),
    ("variably_dimensioned", 20): Row(1.741e-24, 5.237e-03, 9.998e-11, 1.72),
    ("trigonometric", 20): Row(2.329e-06, 1.574e-05, 9.646e-06, 1.04),
    ("discrete_boundary_value", 10): Row(1.260e-14, 6.502e-05, 2.793e-08, 1.8),
    ("discrete_boundary_value", 20): Row(2.324e-08, 5.596e-03, 7.427e-06, 2.28),
    ("discrete_integral_equation", 10): Row(2.631e-11, 1.595e-02, 9.249e-06, 2.8),
    ("discrete_integral_equation", 20): Row(5.499e-22, 4.084e-05, 4.262e-11, 2.36),
    ("broyden_tridiagonal", 10): Row(5.119e-14, 5.157e-03, 9.827e-07, 2.01),
    ("broyden_tridiagonal", 20): Row(3.145e-12, 1.667e-02, 7.554e-06, 2.04),
    ("linear_full_rank", 20): Row(3.361e-22, 4.327e-03, 2.593e-11, 3.48),
}
NONZERO_RESIDUAL = {
    ("freudenstein_roth", 2): Row(2.449e01, 2.300e-05, 7.641e-06, 1.06),
    ("jennrich_sampson", 2): Row(6.218e01, 4.652e-05, 6.465e-06, 1.1),
    ("bard", 3): Row(4.107e-03, 7.274e-04, 1.601e-06, 1.56),
    ("meyer", 3): Row(4.397e01, 8.258e01, 1.248e-04, np.nan),
    ("kowalik_osborne", 4): Row(1.538e-04, 2.248e-05, 7.625e-06, 1.1),
    ("brown_dennis", 4): Row(4.291e04, 2.149e-04, 1.393e-04, np.nan),
    ("osborne1", 5): Row(2.732e-05, 5.139e-05, 2.803e-08, 1.49),
    ("osborne2", 11): Row(2.007e-02, 1.921e-05, 3.291e-06, 1.15),
    ("penalty1", 4): Row(1.125e-05, 2.398e-05, 8.658e-06, 1.06),
    ("penalty1", 20): Row(7.889e-05, 3.013e-05, 5.564e-06, 1.07),
    ("penalty2", 10): Row(1.468e-04, 6.296e-05, 7.166e-06, 1.14),
    ("trigonometric", 10): Row(1.398e-05, 1.609e-05, 6.412e-06, 1.08),
    ("broyden_banded", 10): Row(1.340e00, 4.767e-05, 9.948e-06, 1.1),
    ("broyden_banded", 20): Row(1.340e00, 1.200e-05, 8.143e-06, 1.02),
    ("linear_full_rank", 10): Row(5.000e00, 1.178e-05, 3.331e-16, 2.84),
    ("linear_rank1", 10): Row(2.317e00, 2.528e-03, 5.368e-11, 1.84),
    ("linear_rank1", 20): Row(2.317e00, 3.574e03, 9.083e-07, 3.43),
    ("linear_rank1_zero", 10): Row(3.068e00, 7.850e00, 4.949e-11, 3),
    ("linear_rank1_zero", 20): Row(3.068e00, 3.349e00, 1.449e-09, 2.32),
}
PRINTED = ZERO_RESIDUAL | NONZERO_RESIDUAL


def _start(name, size):
    index = np.arange(1.0, size + 1)
    grid = index / (size + 1)
    by_size = {
        "penalty1": index,
        "variably_dimensioned": 1 - index / size,
        "trigonometric": np.full(size, 1 / size),
        "discrete_boundary_value": grid * (grid - 1),
        "discrete_integral_equation": grid * (grid - 1),
    }
    return by_size.get(name, np.resize(mgh.PROBLEMS[name].x0, size))


def rerun(name, size):
    """Our row, with the paper's stopping rule, and whether the run converged."""
    options = {"gtol": 1e-5, "xtol": 0, "ftol": 0, "max_steps": 10_000, "history": True}
    fn, method = mgh.PROBLEMS[name].fn, jaxlm.GradientLM()
    sol = jaxlm.least_squares(fn, _start(name, size), method=method, **options)
    gradients = np.asarray(sol.history.grad_norm)[np.asarray(sol.history.accepted)]
    with np.errstate(divide="ignore"):
        previous, last = np.log(gradients[-2:] / max(1, gradients[0]))  # the paper's (28)
    return Row(float(sol.cost), *gradients[-2:], last / previous), bool(sol.success)
