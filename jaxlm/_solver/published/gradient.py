"""Algorithm 1 of Bergou, Diouane and Kungurtsev (2018)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linear.arithmetic import safe_divide
from ..method import Algorithm, Method, Proposal, gain_ratio, reduction, unscaled_damping
from ..problem import Point, Problem
from ..subproblem import damped_step


class _Memory(NamedTuple):
    mu: Array
    last_good_mu: Array
    expected: Array  # m(0) - m(s) for the step on trial, as a fraction of the cost


@dataclass(frozen=True)
class GradientLM(Method):
    """Damping by the squared gradient, λ = μ‖JᵀF‖² (Bergou, Diouane and Kungurtsev, 2018).

    For zero and non-zero residuals; quadratic at a zero one. Unscaled, as in the paper.

    Args:
        eta: the least gain ratio that is accepted.
        factor: what μ is multiplied by after a rejection, and divided by after a success.
        mu0: the first μ.
        mu_min: the least μ.

    Examples:
        >>> print(f"{jaxlm.root(lambda x: x**2 - 4, 1.0, method=jaxlm.GradientLM()).x:.4f}")
        2.0000
    """

    eta: float = 0.01
    factor: float = 5.0
    mu0: float = 1.0
    mu_min: float = 1e-16

    def __post_init__(self) -> None:
        self._require("eta", 0, 1)
        self._require("factor", 1)
        self._require("mu0", 0)
        self._require("mu_min", 0)


class GradientSteps(GradientLM, Algorithm):
    def init(self, start: Point) -> _Memory:
        mu = jnp.full_like(start.norm, self.mu0)
        return _Memory(mu, mu, jnp.zeros_like(mu))

    def resume(self, problem: Problem, start: Point, damping: Array) -> _Memory:
        mu = safe_divide(damping, jnp.square(problem.gradient_norm(start)))
        mu = jnp.maximum(mu, self.mu_min)
        return _Memory(mu, mu, jnp.zeros_like(mu))

    def propose(
        self, problem: Problem, memory: _Memory, point: Point, moved: Array
    ) -> tuple[Proposal, _Memory]:
        damping = memory.mu * jnp.square(problem.gradient_norm(point))
        diagonal = unscaled_damping(point, damping)
        step = damped_step(problem, point, diagonal)
        # The paper's model includes the damping term.
        expected = step.predicted - jnp.sum(diagonal * jnp.square(step.scaled))
        move = step.x - point.x
        proposal = Proposal(step.x, move, step.predicted, damping, step.undamped, ~moved)
        return proposal, memory._replace(expected=expected)

    def judge(
        self, problem: Problem, memory: _Memory, point: Point, proposal: Proposal, trial: Point
    ) -> tuple[Array, _Memory]:
        accepted = gain_ratio(reduction(point, trial), memory.expected) >= self.eta
        # A success restarts from the last good μ, so a run of failures can't spoil the local rate.
        relaxed = jnp.maximum(memory.last_good_mu / self.factor, self.mu_min)
        return accepted, memory._replace(
            mu=jnp.where(accepted, relaxed, self.factor * memory.mu),
            last_good_mu=jnp.where(accepted, relaxed, memory.last_good_mu),
        )
