"""Everything static about a solve."""

from dataclasses import dataclass

from .._linear.model import LinearSolver
from .._linear.residual import Modes
from .._methods.base import Method
from .._tracing.vectors import Layout


@dataclass(frozen=True)
class Settings:
    unknowns: Layout
    needs_root: bool
    method: Method
    solver: LinearSolver
    modes: Modes
    derivative_modes: Modes  # A user's `jac` serves only the solve.
    eps: float  # of the narrowest type among the unknowns and the residuals
    xtol: float
    ftol: float
    gtol: float
    atol: float
    max_steps: int
    has_aux: bool
    history: bool
    verbose: bool
