"""The linear model F + J·d of a residual, in a form that has no units, and what solves it.

With c the norms of the columns of J, the model holds Ĵ = J/c and F̂ = F/‖F‖. A scaled step e
moves x by d = ‖F‖·e/c, and changes ‖F‖² by the fraction 2·ĝ·e + e·ĴᵀĴe, where ĝ = ĴᵀF̂ is the
scaled gradient. Nothing with a unit is ever squared, so the model can't underflow.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.control import formula
from .arithmetic import nonzero_or_one, safe_divide
from .jacobian import Dense, Jacobian, Reach
from .residual import Residual
from .shapes import Scalar, Vector


class Step(NamedTuple):
    scaled: Array  # e
    unfinished: Any = np.False_  # whether an iteration for it ran out
    predicted: Any = None  # the fraction of ‖F‖² that it removes, if it solves no normal equations


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearModel:
    x: Vector
    norm: Scalar  # ‖F‖
    column_norms: Vector  # c
    scaled_gradient: Vector  # ĝ, the cosine of the angle between F and each column
    solver_data: Any  # what the linear solver keeps of Ĵ and F̂, such as ĴᵀĴ

    @property
    @formula
    def finite(self) -> Array:
        return jnp.all(jnp.isfinite(self.norm + self.column_norms + self.x))

    @property
    def is_flat(self) -> Array:
        """Whether J = 0."""
        return jnp.all(self.column_norms == 0)

    def gradient_at(self, other: "LinearModel") -> Array:
        """The gradient of ‖F‖ at another point, in the scaled unknowns of this one."""
        return other.scaled_gradient * safe_divide(other.column_norms, self.column_norms)

    @formula
    def unscaled(self, step: Array) -> Array:
        """d = ‖F‖·e/c."""
        largest = jnp.finfo(self.x.dtype).max
        return step * jnp.minimum(safe_divide(self.norm, self.column_norms), largest)

    @formula
    def scaled(self, move: Array) -> Array:
        """e = c·d/‖F‖."""
        return safe_divide(move * nonzero_or_one(self.column_norms), self.norm)


class LinearSolver:
    """What a user passes as `linear_solver`: only the parameters of a `Solver`."""


class Solver(ABC):
    """Minimises ‖F̂ + Ĵ·e‖² + e·diag(damping)·e over the unknowns that are marked `free`.

    `linearize` keeps what the solver needs of J and F, `factor` adds the damping, and `minimize`
    gives the step. Only a solver knows in which form it holds J.
    """

    matrix_free = False  # whether nothing dense may be formed
    favours_newton = False  # whether an undamped step costs less than a damped one
    is_dual = False  # whether it is for far more unknowns than residuals
    solves_normal_equations = True  # whether its steps do, which corrections to them rely on

    def jacobian(self, residual: Residual, x: Array) -> tuple[Array, Jacobian]:
        """F, and J in the form that this solver can afford."""
        columns = residual.repaired_columns(x)
        return columns[-1], Dense(columns[:-1])

    def reach(self, residual: Residual, x: Array) -> Reach:
        if self.matrix_free:
            return self.jacobian(residual, x)[1].reach()
        return Dense(residual.columns(x)[:-1]).reach()  # NaN needs no repair here.

    @abstractmethod
    def linearize(self, residual: Residual, x: Array) -> LinearModel: ...

    def following(self, residual: Residual, x: Array, old: LinearModel, is_new: Any) -> LinearModel:
        """`linearize`, after a step from `old`. That means nothing if the residual `is_new`."""
        return self.linearize(residual, x)

    @abstractmethod
    def factor(self, residual: Residual, model: LinearModel, damping: Array, free: Array) -> Any:
        """A pytree for `solve`. Its `pivots` estimate the curvature along each unknown."""

    def minimize(
        self, residual: Residual, model: LinearModel, factor: Any, descent: Array, fixed: Any
    ) -> Step:
        """The step. `descent` is -ĝ, for F̂ after the `fixed` moves to bounds, which may be None."""
        return Step(self.solve(residual, model, factor, descent))

    def solve(self, residual: Residual, model: LinearModel, factor: Any, vector: Array) -> Array:
        """(ĴᵀĴ + diag(damping))⁻¹·vector, for a change to a step. It may be a little more damped.

        Both vectors are zero where an unknown isn't free.
        """
        return factor.solve(vector)

    @abstractmethod
    def multiply(self, residual: Residual, model: LinearModel, vector: Array) -> Array:
        """ĴᵀĴ·vector."""

    def vjp(self, residual: Residual, model: LinearModel, vector: Array) -> Array:
        """Ĵᵀ·vector."""
        return safe_divide(residual.vjp(model.x, vector), model.column_norms)

    def is_sound(self, model: LinearModel) -> Any:
        """Whether what the user said of the Jacobian holds at this point."""
        return True

    def blank_data(self, x: Any) -> Any:
        """The shapes of a model's `solver_data`."""
        return jax.ShapeDtypeStruct(2 * x.shape, x.dtype)
