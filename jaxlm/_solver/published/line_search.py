"""Algorithm 1.1 of Zhou: two steps, made global by a nonmonotone second-order line search."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linear.arithmetic import nonzero_or_one, norm, safe_divide
from ..._tracing.control import rarely
from ..method import Algorithm, Method, Proposal, reduction, unscaled_damping
from ..problem import Point, Problem
from ..subproblem import damped_step, gradient_with_value_at, solve_again


class _Path(NamedTuple):
    """The curve x + α·first + α²·second."""

    first: Array
    second: Array
    predicted: Array
    undamped: Array


class _Memory(NamedTuple):
    path: _Path
    alpha: Array
    slack: Array  # ε_k
    mu: Array


@dataclass(frozen=True)
class LineSearchLM(Method):
    """Two steps from each factorisation, with a nonmonotone line search (Zhou).

    Made for zero residuals, where it is cubic even if J is singular. With a non-zero residual it
    usually ends `STALLED` or `MAX_STEPS`. Unscaled, as in the paper. Each backtrack is a step.

    Args:
        mu: the damping is λ = mu·‖F‖.
        rho: the full step is taken at once if it shrinks ‖F‖ by this factor.
        shrink: what each backtrack multiplies the step length by.
        sigma: the weights of ‖d‖², ‖d̂‖² and ‖F‖² in the decrease that is demanded.
        slack: ‖F‖² may rise by the fraction slack·2⁻ᵏ at iterate k.

    Examples:
        >>> print(f"{jaxlm.root(lambda x: x**2 - 4, 1.0, method=jaxlm.LineSearchLM()).x:.4f}")
        2.0000
    """

    mu: float = 0.01
    rho: float = 0.8
    shrink: float = 0.5
    sigma: tuple[float, float, float] = (0.005, 0.005, 0.005)
    slack: float = 0.1

    def __post_init__(self) -> None:
        if not isinstance(self.sigma, tuple) or len(self.sigma) != 3:
            raise ValueError(f"LineSearchLM: `sigma` must be a tuple of three, got {self.sigma!r}.")
        self._require("mu", 0)
        self._require("rho", 0, 1)
        self._require("shrink", 0, 1)
        self._require("sigma", 0)
        self._require("slack", 0, ends="[)")


class LineSearchSteps(LineSearchLM, Algorithm):
    monotone = False

    def init(self, start: Point) -> _Memory:
        one, nowhere = jnp.ones_like(start.norm), jnp.zeros_like(start.x)
        path = _Path(nowhere, nowhere, one, jnp.bool_(False))
        return _Memory(path, one, self.slack * one, self.mu * one)

    def resume(self, problem: Problem, start: Point, damping: Array) -> _Memory:
        return self.init(start)._replace(mu=safe_divide(damping, start.norm))

    def propose(
        self, problem: Problem, memory: _Memory, point: Point, moved: Array
    ) -> tuple[Proposal, _Memory]:
        damping = memory.mu * point.norm

        def new_path() -> _Path:
            step = damped_step(problem, point, unscaled_damping(point, damping))
            gradient = gradient_with_value_at(problem, point, step.x)
            second = point.unscaled(solve_again(problem, point, step, gradient)[0])
            # If F isn't finite at x + d, no α would help: search along d alone.
            second = jnp.where(jnp.all(jnp.isfinite(second)), second, 0)
            return _Path(point.unscaled(step.scaled), second, step.predicted, step.undamped)

        path, alpha = rarely(moved, new_path, memory.path), memory.alpha
        x = point.x + alpha * path.first + alpha**2 * path.second
        is_last = ~moved | (alpha < 1) | jnp.all(x == point.x)
        count = moved.astype(jnp.int32)
        proposal = Proposal(x, path.first, path.predicted, damping, path.undamped, is_last, count)
        return proposal, memory._replace(path=path)

    def judge(
        self, problem: Problem, memory: _Memory, point: Point, proposal: Proposal, trial: Point
    ) -> tuple[Array, _Memory]:
        path, alpha, slack, mu = memory
        first, second = (jnp.square(norm(d) / nonzero_or_one(point.norm)) for d in path[:2])
        demanded = alpha**2 * (self.sigma[0] * first + self.sigma[1] * second + self.sigma[2])
        contracts = (alpha == 1) & trial.finite & (trial.norm <= self.rho * point.norm)  # (1.6)
        accepted = contracts | (reduction(point, trial) >= demanded - slack)  # (1.7), over ‖F‖²
        alpha = jnp.where(accepted, 1, self.shrink * alpha)
        return accepted, _Memory(path, alpha, jnp.where(accepted, slack / 2, slack), mu)
