"""Everything static about a solve."""

from dataclasses import dataclass
from typing import NamedTuple

from .._linear.model import Solver
from .._linear.residual import Modes
from .._tracing.vectors import Layout
from .lm import DefaultSteps
from .method import Algorithm


class Limits(NamedTuple):
    xtol: float
    ftol: float
    gtol: float
    atol: float
    max_steps: int

    @property
    def has_relative_tests(self) -> bool:
        return self.xtol > 0 or self.ftol > 0


@dataclass(frozen=True)
class Settings:
    # The problem
    unknowns: Layout
    size: int  # of the residual
    eps: float  # of the narrowest type among the unknowns and the residuals
    needs_root: bool
    saturates: bool  # whether `fn` has an exponential or a sigmoid
    has_aux: bool
    modes: Modes
    derivative_modes: Modes  # A user's `jac` serves only the solve.
    # How it is solved
    method: Algorithm
    solver: Solver
    limits: Limits
    weighs_rows: bool  # whether an equation that others outweigh gets more weight
    history: bool
    verbose: bool
    complementary: bool = False  # whether row i pairs with the bounds of unknown i

    @property
    def levels_rows(self) -> bool:
        """Whether the equations are weighed from the start."""
        return self.weighs_rows and self.method == DefaultSteps() and not self.solver.iterative

    @property
    def second_attempt(self) -> bool:
        """Whether the method is the default, and has another scaling to try."""
        scales_unknowns = self.unknowns.size > 1 and not self.solver.matrix_free
        return self.method == DefaultSteps() and (scales_unknowns or self.levels_rows)

    @property
    def monotone(self) -> bool:
        """Whether the user's cost never rises."""
        return self.method.monotone and not self.weighs_rows
