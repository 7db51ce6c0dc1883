"""Everything static about a solve."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._linear.model import Solver
from .._linear.residual import Modes
from .._tracing.vectors import Layout
from .limits import Limits

if TYPE_CHECKING:
    from .method import Algorithm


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
    method: "Algorithm"
    solver: Solver
    limits: Limits  # with None for those that are traced
    scales_rows: bool  # whether an equation that the rounding of others hides gets more weight
    history: bool
    verbose: bool
    complementary: bool = False  # whether row i pairs with the bounds of unknown i

    @property
    def equilibrates(self) -> bool:
        """Whether the equations are weighted from the start."""
        return self.scales_rows and self.method.is_default

    @property
    def second_attempt(self) -> bool:
        """Whether the method is the default, and has another scaling to try."""
        return self.method.is_default and (self.unknowns.size > 1 or self.equilibrates)

    @property
    def monotone(self) -> bool:
        """Whether the user's cost never rises."""
        return self.method.monotone and not self.scales_rows
