"""The default method as `complementarity` and `kkt` run it.

The Fischer-Burmeister residual has local minima that are no solution. They are left by a jump
along -F, which points toward the solution of a monotone problem.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import nonzero_or_one
from .._tracing.control import rarely, select
from .lm import DefaultSteps
from .method import Algorithm, Proposal
from .problem import Point, Problem

_JUMPS, _JUMP_GROWTH = 6, 10.0  # Together the jumps cover six orders of magnitude.
# A column changes abruptly where a pair changes sides, and may soon change back.
_INNER = DefaultSteps(column_memory=0.95)


class _Memory(NamedTuple):
    inner: Any
    jumps: Array
    jumping: Array


@dataclass(frozen=True)
class EscapingSteps(Algorithm):
    honours_bounds = True
    monotone = False

    def init(self, start: Point) -> _Memory:
        return _Memory(_INNER.init(start), jnp.zeros_like(start.norm), jnp.bool_(False))

    def resume(self, problem: Problem, start: Point, damping: Array) -> _Memory:
        return self.init(start)._replace(inner=_INNER.resume(problem, start, damping))

    def propose(
        self, problem: Problem, memory: _Memory, point: Point, moved: Array
    ) -> tuple[Proposal, _Memory]:
        proposal, inner = _INNER.propose(problem, memory.inner, point, moved)
        root_eps = problem.eps**0.5
        far = root_eps * point.residual_scale < 1
        is_stuck = (jnp.abs(proposal.predicted) < root_eps) & far & (point.norm > 0)
        jumping = is_stuck & (memory.jumps < _JUMPS)

        def jump() -> Array:
            reach = _JUMP_GROWTH ** (memory.jumps + 1) / nonzero_or_one(jnp.max(inner.column_norms))
            move = -reach * problem.unweighted.fn(point.x)
            return problem.project(point.x + move)

        x = rarely(jumping, jump, proposal.x)
        no, count = jnp.bool_(False), proposal.evaluations + 1
        jumped = proposal._replace(x=x, undamped=no, is_last=no, evaluations=count)
        return select(jumping, jumped, proposal), memory._replace(inner=inner, jumping=jumping)

    def judge(
        self, problem: Problem, memory: _Memory, point: Point, proposal: Proposal, trial: Point
    ) -> tuple[Array, _Memory]:
        improved, inner = _INNER.judge(problem, memory.inner, point, proposal, trial)
        inner = select(memory.jumping & trial.finite, _INNER.init(trial), inner)
        jumps = memory.jumps + memory.jumping.astype(memory.jumps.dtype)
        accepted = jnp.where(memory.jumping, trial.finite, improved)
        return accepted, memory._replace(inner=inner, jumps=jumps)
