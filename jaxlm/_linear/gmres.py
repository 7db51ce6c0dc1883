"""Inexact Newton steps for a square system, by GMRES."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.control import occasionally, rarely
from .arithmetic import nonzero_or_one, norm, safe_divide
from .arnoldi import gmres
from .cg import CGSolver, check_iterative
from .jacobian import Operator, if_uneven
from .model import LinearModel, LinearSolver, Step
from .residual import Residual

# The forcing term is Eisenstat and Walker's (1996), γ·(‖F‖/‖F_previous‖)², and at most the second.
_FORCING_FACTOR, _LOOSEST = 0.9, 0.1
# If GMRES leaves more of F than this, its space lacks the way down, which CG's always holds.
_STAGNANT = 0.9
# The norms of the columns are kept after a step that moves x by less than the first fraction, and
# leaves less of F than the second. Toward a multiple root, where they fade, a step leaves over 1/4.
_SHORT_MOVE, _FAST_FALL = 0.1, 0.2


@dataclass(frozen=True)
class GMRES(LinearSolver):
    """Newton-Krylov steps for `root`, on a square system whose Jacobian is never formed.

    Equation i should be the one for unknown i, as in a fixed point or on a grid.

    Args:
        restart: the most vectors in a Krylov space. Memory is this many copies of x.
        max_iters: the most iterations in a step. By default a step ends on its accuracy, which
            tightens near a solution.
        preconditioner: a linear function `v -> M v`, on pytrees like `x0`, where M is close to J⁻¹.

    Examples:
        >>> layer = lambda z: jnp.tanh(0.5 * jnp.roll(z, 1) + 1) - z
        >>> sol = jaxlm.root(layer, jnp.zeros(100_000), linear_solver=jaxlm.GMRES())
        >>> print(sol.success, f"{sol.x[0]:.4f}")
        True 0.8952
    """

    restart: int = 30
    max_iters: int | None = None
    preconditioner: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        check_iterative("GMRES", self, "restart")


class _Data(NamedTuple):
    direction: Array  # F̂
    forcing: Array  # the fraction of F that the step may leave


@dataclass(frozen=True)
class GMRESSolver(CGSolver):
    """A step is e = P·w, where P is the preconditioner, and it is w that is damped.

    So a damped step still moves along the smooth directions of a grid, where J is small. Where
    GMRES stagnates, or a bound holds an unknown, the step is that of CG.
    """

    restart: int = 30

    favours_newton, solves_normal_equations = True, False

    def blank_data(self, x: Any) -> _Data:
        return _Data(x, jax.ShapeDtypeStruct((), x.dtype))  # pyright: ignore

    def linearize(self, residual: Residual, x: Array) -> LinearModel:
        return self._model(residual, x, Operator.column_norms)

    def following(self, residual: Residual, x: Array, old: LinearModel, is_new: Any) -> LinearModel:
        def columns(jacobian: Operator) -> Array:
            move, size = (norm(old.column_norms * part) for part in (x - old.x, x))
            is_same = (move < _SHORT_MOVE * size) & (norm(jacobian.value) < _FAST_FALL * old.norm)
            return occasionally(is_new | ~is_same, jacobian.column_norms, old.column_norms)

        model = self._model(residual, x, columns)
        forcing = _FORCING_FACTOR * jnp.square(safe_divide(model.norm, old.norm))
        # More accuracy than the rounding of F would be wasted.
        rounding = jnp.finfo(x.dtype).eps * jnp.maximum(norm(model.scaled(x)) / 4, 10)
        forcing = jnp.where(is_new, _LOOSEST, jnp.fmin(jnp.maximum(forcing, rounding), _LOOSEST))
        return replace(model, solver_data=model.solver_data._replace(forcing=forcing))

    def _model(self, residual: Residual, x: Array, columns_of: Any) -> LinearModel:
        def linearized(residual: Residual) -> LinearModel:
            value, jacobian = Operator.at(residual, x)
            size, columns = norm(value), columns_of(jacobian)
            data = _Data(safe_divide(value, size), jnp.full_like(size, _LOOSEST))
            gradient = safe_divide(jacobian.vjp(data.direction), columns)
            return LinearModel(x, size, columns, gradient, data)

        return residual.with_fallback(linearized)

    def minimize(
        self, residual: Residual, model: LinearModel, factor: Any, descent: Array, fixed: Any
    ) -> Step:
        (damping, free), (direction, forcing) = factor, model.solver_data
        columns, least = model.column_norms, jnp.min(jnp.where(free, damping, jnp.inf))
        jvp, _ = replace(residual, strong_zeros=False).operators(model.x)
        units = jnp.sqrt(least / damping) / if_uneven(columns, jnp.max(columns))

        def move(w: Array) -> Array:
            """d/‖F‖."""
            given = self.preconditioner
            return jnp.where(free, units * w if given is None else given(w), 0)

        is_square = jnp.all(free | (columns == 0))
        found = gmres(
            lambda w: jvp(move(w)),
            jnp.where(is_square, -direction, 0),
            forcing,
            restart=self.restart,
            limit=self.max_iters,
            damping=least,
        )
        left = norm(found.remainder)
        unfinished = (left > 2 * forcing) & found.has_stagnated
        step = Step(nonzero_or_one(columns) * move(found.solution), unfinished, 1 - left * left)

        def by_cg() -> Step:
            solver = CGSolver(self.max_iters)
            scaled, unfinished, _ = solver.minimize(residual, model, factor, descent, fixed)
            return Step(scaled, unfinished, jnp.sum(scaled * (damping * scaled + descent)))

        return rarely(model.finite & ~(is_square & (left < _STAGNANT)), by_cg, step)
