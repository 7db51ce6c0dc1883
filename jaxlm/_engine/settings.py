"""Everything static about a solve."""

from dataclasses import dataclass, field

from .._linear.model import LinearSolver
from .._linear.residual import Modes
from .._methods.base import Method
from .._methods.lm import LM
from .._tracing.vectors import Layout


@dataclass(frozen=True)
class Settings:
    unknowns: Layout
    size: int  # of the residual
    needs_root: bool
    weighs_rows: bool  # whether an equation that others outweigh gets more weight
    levels_rows: bool  # whether, besides, the equations are weighed from the start
    complementary: bool = field(default=False, kw_only=True)  # row i pairs with unknown i's bounds
    saturates: bool  # whether `fn` has an exponential or a sigmoid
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

    @property
    def has_relative_tests(self) -> bool:
        return self.xtol > 0 or self.ftol > 0

    @property
    def second_attempt(self) -> bool:
        """Whether the method is the default, and has another scaling to try."""
        scales_unknowns = self.unknowns.size > 1 and not self.solver._matrix_free
        return self.method == LM() and (scales_unknowns or self.levels_rows)

    @property
    def monotone(self) -> bool:
        """Whether the user's cost never rises."""
        return self.method._monotone and not self.weighs_rows
