"""Algorithm 1.1 of Wang and Zhu: affine scaling with nonmonotone interior backtracking."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linear.arithmetic import nonzero_or_one, norm, safe_divide
from ..._tracing.control import rarely
from ..method import Algorithm, Method, Proposal, unscaled_damping
from ..problem import Point, Problem
from ..subproblem import damped_step

# The method needs a start strictly inside the box. One on a bound moves in by this part of the
# bound's size, or of 1, or of the box's width.
_INSET = 0.01


class _Direction(NamedTuple):
    move: Array
    slope: Array  # gᵀd, as a fraction of Ψ
    predicted: Array
    damping: Array
    undamped: Array


class _Memory(NamedTuple):
    direction: _Direction
    alpha: Array
    recent: Array  # ‖Φ‖ at the last iterates
    mu: Array


@dataclass(frozen=True)
class InteriorLM(Method):
    """Affine-scaling interior LM (Wang and Zhu), for KKT systems and boxes.

    Its order is 1 + q at a regular solution, but it often jams against a bound far from one, so
    it isn't the default. Unscaled, as in the paper. Each backtrack is a step.

    Args:
        mu: the damping is λ = mu·‖Sg‖^(2q), where Sg is the scaled gradient.
        q: see `mu`.
        beta: the part of the slope that a step must realise.
        shrink: what each backtrack multiplies the step length by.
        theta: a step that lands on a bound is shortened by a factor between this and 1.
        memory: a step is compared with the worst of the last `memory + 1` iterates.

    Examples:
        >>> sol = jaxlm.complementarity(lambda x: x - 2, 1.0, method=jaxlm.InteriorLM())
        >>> print(f"{sol.x:.4f}")
        2.0000
    """

    mu: float = 1.0
    q: float = 0.5
    beta: float = 0.25
    shrink: float = 0.5
    theta: float = 0.95
    memory: int = 5

    def __post_init__(self) -> None:
        self._require("mu", 0)
        self._require("q", 0, 1, "(]")
        self._require("beta", 0, 0.5)
        self._require("shrink", 0, 1)
        self._require("theta", 0, 1)
        self._require_count("memory", 10**7)


class InteriorSteps(InteriorLM, Algorithm):
    honours_bounds = True
    monotone = False

    def start(self, problem: Problem) -> Array:
        x, (lower, upper) = problem.project(problem.x0), _box(problem)
        inset = _INSET * jnp.minimum(jnp.maximum(jnp.abs(x), 1), upper - lower)
        return jnp.where(x == lower, x + inset, jnp.where(x == upper, x - inset, x))

    def init(self, start: Point) -> _Memory:
        one = jnp.ones_like(start.norm)
        direction = _Direction(jnp.zeros_like(start.x), one, one, one, jnp.bool_(False))
        return _Memory(direction, one, jnp.full(self.memory + 1, start.norm), self.mu * one)

    def resume(self, problem: Problem, start: Point, damping: Array) -> _Memory:
        return self.init(start)._replace(mu=safe_divide(damping, self._scales(problem, start)[1]))

    def _scales(self, problem: Problem, point: Point) -> tuple[Array, Array]:
        """S², and ‖Sg‖^(2q)."""
        lower, upper = _box(problem)
        # S² is the distance to the bound that the gradient pushes toward, or 1 if there is none.
        distance = jnp.where(point.scaled_gradient >= 0, point.x - lower, upper - point.x)
        squared_scale = jnp.where(jnp.isfinite(distance), distance, 1)
        gradient = point.scaled_gradient * point.column_norms * point.norm
        return squared_scale, norm(jnp.sqrt(squared_scale) * gradient) ** (2 * self.q)

    def _direction(self, problem: Problem, point: Point, mu: Array) -> _Direction:
        squared_scale, power = self._scales(problem, point)
        damping = mu * power
        # Equation (1.8) in d = S·d̂. An unknown within rounding of its bound drops out.
        room = replace(point, column_norms=jnp.where(problem.free(point), point.column_norms, 0))
        room = replace(room, residual_scale=problem.residual_scale(room))
        diagonal = unscaled_damping(point, damping) / nonzero_or_one(squared_scale)
        step = damped_step(problem, room, diagonal)
        slope = 2 * jnp.sum(point.scaled_gradient * step.scaled)
        move = point.unscaled(step.scaled)
        return _Direction(move, slope, step.predicted, damping, step.undamped)

    def propose(
        self, problem: Problem, memory: _Memory, point: Point, moved: Array
    ) -> tuple[Proposal, _Memory]:
        new = partial(self._direction, problem, point, memory.mu)
        direction = rarely(moved, new, memory.direction)
        move, (lower, upper) = direction.move, _box(problem)
        # (1.10) needs no evaluation, so go straight to the first power of `shrink` that meets it.
        gap = jnp.where(move < 0, point.x - lower, upper - point.x)
        longest = jnp.min(jnp.where(move != 0, gap / jnp.abs(move), jnp.inf))
        power = jnp.maximum(jnp.ceil(jnp.log(longest) / jnp.log(self.shrink)), 0)
        alpha = jnp.minimum(memory.alpha, self.shrink**power)
        x = point.x + alpha * move
        lands = jnp.any((move != 0) & ((x <= lower) | (x >= upper)))
        theta = jnp.clip(1 - jnp.square(norm(move)), (1 + self.theta) / 2, 1 - 4 * problem.eps)
        x = jnp.where(lands, point.x + theta * alpha * move, x)
        x = jnp.where((x <= lower) | (x >= upper), point.x, x)  # Rounding may not reach a bound.
        is_last = ~moved | jnp.all(x == point.x)
        proposal = Proposal(x, move, *direction[2:], is_last)
        return proposal, memory._replace(direction=direction, alpha=alpha)

    def judge(
        self, problem: Problem, memory: _Memory, point: Point, proposal: Proposal, trial: Point
    ) -> tuple[Array, _Memory]:
        direction, alpha, recent, mu = memory
        size = nonzero_or_one(point.norm)
        now, worst = jnp.square(trial.norm / size), jnp.square(recent.max() / size)
        accepted = trial.finite & (now <= worst + alpha * self.beta * direction.slope)  # (1.9)
        recent = jnp.where(accepted, jnp.append(recent[1:], trial.norm), recent)
        return accepted, _Memory(direction, jnp.where(accepted, 1, self.shrink * alpha), recent, mu)


def _box(problem: Problem) -> tuple[Array, Array]:
    far = jnp.full_like(problem.x0, jnp.inf)
    return problem.bounds or (-far, far)
