"""Algorithm 2.1 of Zheng, Chen and Tang (2022)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linear.arithmetic import safe_divide
from ..method import Algorithm, Method, Proposal, gain_ratio, reduction, unscaled_damping
from ..problem import Point, Problem
from ..subproblem import damped_step, gradient_with_value_at, solve_again


class _Memory(NamedTuple):
    mu: Array
    expected: Array  # the sum of what each step of the trial predicts


@dataclass(frozen=True)
class TwoStepLM(Method):
    """Several steps from each Jacobian and factorisation (Zheng, Chen and Tang, 2022).

    Made for zero residuals, where its order is min(1 + 2·alpha, 3) even if J is singular. With a
    non-zero residual it may end `STALLED` or `MAX_STEPS`. Unscaled, as in the paper.

    Args:
        alpha: the exponent in the damping λ = μ‖F‖^alpha.
        mu0: the first μ.
        mu_min: the least μ.
        p0: the least gain ratio that is accepted.
        p1: below this gain ratio, μ is multiplied by `grow`.
        p2: above this gain ratio, μ is multiplied by `shrink`.
        grow: see `p1`.
        shrink: see `p2`.
        corrections: how many steps follow the first. 0 is one-step LM.

    Examples:
        >>> print(f"{jaxlm.root(lambda x: x**2 - 4, 1.0, method=jaxlm.TwoStepLM()).x:.4f}")
        2.0000
    """

    alpha: float = 1.0
    mu0: float = 1.0
    mu_min: float = 1e-8
    p0: float = 1e-4
    p1: float = 0.25
    p2: float = 0.75
    grow: float = 4.0
    shrink: float = 0.25
    corrections: int = 1

    def __post_init__(self) -> None:
        self._require("alpha", 0, 2, "(]")
        self._require("mu0", 0)
        self._require("mu_min", 0)
        self._require("p0", 0, 1)
        self._require("p1", self.p0, 1, "[)")
        self._require("p2", self.p1, 1, "[)")
        self._require("grow", 1)
        self._require("shrink", 0, 1)
        self._require_count("corrections", 1000)  # Each is compiled apart.


class TwoStepSteps(TwoStepLM, Algorithm):
    def init(self, start: Point) -> _Memory:
        return _Memory(jnp.full_like(start.norm, self.mu0), jnp.zeros_like(start.norm))

    def resume(self, problem: Problem, start: Point, damping: Array) -> _Memory:
        mu = safe_divide(damping, start.norm**self.alpha)
        return self.init(start)._replace(mu=jnp.maximum(mu, self.mu_min))

    def propose(
        self, problem: Problem, memory: _Memory, point: Point, moved: Array
    ) -> tuple[Proposal, _Memory]:
        damping = memory.mu * point.norm**self.alpha
        step = damped_step(problem, point, unscaled_damping(point, damping))
        x, expected = step.x, step.predicted
        for _ in range(self.corrections):
            gradient = gradient_with_value_at(problem, point, x)
            correction, predicted = solve_again(problem, point, step, gradient)
            x, expected = x + point.unscaled(correction), expected + predicted
        move, count = step.x - point.x, jnp.int32(self.corrections)
        proposal = Proposal(x, move, step.predicted, damping, step.undamped, ~moved, count)
        return proposal, memory._replace(expected=expected)

    def judge(
        self, problem: Problem, memory: _Memory, point: Point, proposal: Proposal, trial: Point
    ) -> tuple[Array, _Memory]:
        gain = gain_ratio(reduction(point, trial), memory.expected)
        relaxed = jnp.maximum(self.shrink * memory.mu, self.mu_min)
        relaxed = jnp.where(gain > self.p2, relaxed, memory.mu)
        mu = jnp.where(gain < self.p1, self.grow * memory.mu, relaxed)
        return gain >= self.p0, memory._replace(mu=mu)
