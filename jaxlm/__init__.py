"""Levenberg-Marquardt solvers in JAX: batched with `vmap`, and exactly differentiable."""

from . import plot
from ._batching.batched import batched
from ._batching.multistart import best, distinct, sample_starts
from ._fit_each.fit_each import fit_each
from ._fitting.curve_fit import curve_fit
from ._fitting.fit import Fit
from ._fitting.propagation import propagate
from ._fitting.quantities import covariance
from ._linear.cg import CG
from ._linear.direct import QR, Cholesky
from ._linear.gmres import GMRES
from ._problems.implicit import implicit
from ._problems.manifolds import Manifold, Rotation, Sphere
from ._problems.minimize import minimize
from ._problems.solvers import complementarity, kkt, least_squares, root
from ._solution import History, Solution, Status
from ._solver.lm import LM
from ._solver.published.gradient import GradientLM
from ._solver.published.interior import InteriorLM
from ._solver.published.line_search import LineSearchLM
from ._solver.published.two_step import TwoStepLM
from ._sparse.solver import Sparse

__version__ = "0.4.0"
__all__ = [
    "CG",
    "GMRES",
    "LM",
    "QR",
    "Cholesky",
    "Fit",
    "GradientLM",
    "History",
    "InteriorLM",
    "LineSearchLM",
    "Manifold",
    "Rotation",
    "Solution",
    "Sparse",
    "Sphere",
    "Status",
    "TwoStepLM",
    "batched",
    "best",
    "complementarity",
    "covariance",
    "curve_fit",
    "distinct",
    "fit_each",
    "implicit",
    "kkt",
    "least_squares",
    "minimize",
    "plot",
    "propagate",
    "root",
    "sample_starts",
]
