"""The default method."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linear.arithmetic import over, positive
from .._linear.model import Point
from .._linear.problem import Problem, Step
from .._tracing.control import rarely
from .base import Method, Proposal, gain_ratio, reduction
from .kinks import RADIUS, Bundle, radii

# The constants were chosen on the NIST, Moré-Garbow-Hillstrom and MCPLIB sets, from their own
# starts and from perturbed ones, and on ordinary fits and linkages from careless starts.
_FIRST_DAMPING = 1e-2
_LEAST_GAIN = 1e-4  # MINPACK's
_FASTEST_FALL = 1e-2
# Each accepted step fades the scales by this. Without fading, a far start damps its unknowns long
# after their columns have shrunk; at 0.1, unknowns run off onto plateaus.
_COLUMN_MEMORY, _SIZE_MEMORY = 0.7, 0.5
_COLLAPSE = 0.03
# Corrections start after this many steps that left more than `_SLOW` of the residual, or after
# half as many if the next step of a fit promises `_MUCH` of the cost. Most solves finish sooner,
# and a block of lanes pays for a correction if any one of them needs it.
_PATIENCE, _SLOW, _MUCH = 8, 0.1, 0.25
# A step is corrected at most this often, while corrections matter, and only if it is long.
_BENDS, _NEGLIGIBLE_BEND, _LONG_STEP = 3, 1e-8, 1e-3
_ROUNDING = 8  # of the cost, in eps of its terms
_SHORT_OF_BOUND = 1e-3
_NUDGE = 1e-2
# An unknown may move by its own size at first, and by 1 to this many times it after a rejection.
_WARY_REACH = 3.0
# Once the terms of F are this many times ‖F‖, the fit is close, and the reach widens.
_CLOSE_FIT = 2.0


class _Memory(NamedTuple):
    damping: Array
    growth: Array  # what the next rejection multiplies the damping by
    steepest: Array  # the norms of the columns, with a short memory
    sizes: Array  # |x|, with a short memory
    slow_steps: Array
    probed: Array  # whether the least damping has been tried since the last real progress
    shy: Array  # whether landing on a bound has made F or J non-finite
    reach: Array  # how many times its own size an unknown may move
    bundle: Bundle


@dataclass(frozen=True)
class LM(Method):
    """The default: Levenberg-Marquardt with unit-free damping and a correction for curved valleys.

    It has no settings, and promises results, not iterates.

    >>> rosenbrock = lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> sol = jaxlm.least_squares(rosenbrock, jnp.array([-1.2, 1.0]), method=jaxlm.LM())
    >>> print(sol.x.round(4))
    [1. 1.]
    """

    _honours_bounds = True
    _thorough = True  # whether it follows curved valleys and kinks

    def _init(self, start: Point) -> _Memory:
        one, no = jnp.ones_like(start.norm), jnp.bool_(False)
        return _Memory(
            damping=_FIRST_DAMPING * one,
            growth=2 * one,
            steepest=start.columns,
            sizes=jnp.abs(start.x),
            slow_steps=0 * one,
            probed=no,
            shy=no,
            reach=one,
            bundle=Bundle.empty(start.x),
        )

    def _propose(
        self, problem: Problem, memory: _Memory, point: Point, moved: Array
    ) -> tuple[Proposal, _Memory]:
        weights = _weights(problem, memory, point)
        damping = jnp.maximum(memory.damping, problem.least_damping(point) / jnp.max(weights))
        bounds = _reachable_bounds(problem, memory, point)
        least = 0 if problem.needs_root else _restraint(problem, memory, point, moved)
        step = problem.step(point, jnp.maximum(damping * weights, least), bounds)
        target, predicted, undamped = step.x, step.predicted, step.undamped
        on_kink = memory.bundle.samples > 0
        if not problem.needs_root and self._thorough:
            target, predicted = rarely(
                on_kink, lambda: memory.bundle.redirect(problem, point, step), (target, predicted)
            )
            # Where nothing has a slope, only a look around tells a minimum from a plateau.
            blind = jnp.all(point.columns == 0)
            nudged = problem.project(point.x + _NUDGE * positive(jnp.abs(point.x)))
            target, undamped = jnp.where(blind, nudged, target), undamped & ~blind
        # Every step of an equation promises the whole cost, so there the promise says nothing.
        promising = (step.predicted > _MUCH) & (not problem.needs_root)
        patience = jnp.where(promising, _PATIENCE // 2, _PATIENCE)
        bends = (memory.slow_steps >= patience.astype(damping.dtype)) & (
            jnp.sum(jnp.square(step.scaled)) > _LONG_STEP
        )
        bends &= jnp.all(jnp.isfinite(step.x)) & ~on_kink
        x, evaluations = target, jnp.int32(0)
        if self._thorough:
            x, evaluations = rarely(
                bends, lambda: _bend(problem, point, step, bounds), (x, evaluations)
            )
        proposal = Proposal(
            x,
            target - point.x,
            predicted,
            damping,
            undamped,
            memory.probed,
            evaluations,
            step.regular,
        )
        return proposal, memory._replace(damping=damping)

    def _judge(
        self, problem: Problem, memory: _Memory, point: Point, proposal: Proposal, trial: Point
    ) -> tuple[Array, _Memory]:
        actual = reduction(point, trial)
        rounding = _ROUNDING * problem.eps * (1 + point.magnitude)
        resolved = (proposal.predicted > rounding) | (jnp.abs(actual) > rounding)
        # Below the rounding of the cost, the slopes at the two ends still tell what was gained.
        end_slope = (
            trial.cosines * over(trial.columns, point.columns) * over(trial.norm, point.norm)
        )
        by_slopes = -jnp.sum((point.cosines + end_slope) * point.scaled(trial.x - point.x))
        gain = gain_ratio(jnp.where(resolved, actual, by_slopes), proposal.predicted)
        gain = jnp.where(_collapses(problem, point, trial), -jnp.inf, gain)
        accepted = (gain > _LEAST_GAIN) | (jnp.all(point.columns == 0) & (actual > 0))
        bundle = memory.bundle
        if not problem.needs_root and self._thorough:
            bundle = bundle.after(problem, point, trial, accepted, memory.sizes)
        informed = bundle.samples > memory.bundle.samples

        # Nielsen's update, falling faster when the model is nearly exact.
        fall = jnp.maximum(
            1 - (2 * gain - 1) ** 3, jnp.clip(3 * jnp.abs(1 - gain), _FASTEST_FALL, 1 / 3)
        )
        rise = memory.growth
        if not problem.needs_root:  # The trials mustn't skip the lengths that reveal a kink.
            distance = radii(problem, point, trial)
            rise = jnp.where(distance > 1, jnp.minimum(rise, 2 * distance), rise)
        damping = memory.damping * jnp.where(accepted, fall, rise)
        damping = jnp.where(informed, jnp.minimum(damping, _FIRST_DAMPING), damping)
        # After a step along a kink, a short trial finds its other side again.
        damping = jnp.where(bundle.samples < memory.bundle.samples, 2 / RADIUS, damping)
        # A step may be negligible only because it is damped: find out, by dropping the damping.
        probes = proposal.negligible
        progress = accepted & resolved & ~probes
        shy = memory.shy | (~trial.finite & problem.lands_on_bound(point.x, trial.x))
        return accepted, _Memory(
            damping=jnp.where(probes, 0, damping),
            growth=jnp.where(accepted | probes | informed, 2, 2 * memory.growth),
            steepest=jnp.where(
                accepted,
                jnp.maximum(_COLUMN_MEMORY * memory.steepest, trial.columns),
                memory.steepest,
            ),
            sizes=jnp.where(
                accepted, jnp.maximum(_SIZE_MEMORY * memory.sizes, jnp.abs(trial.x)), memory.sizes
            ),
            slow_steps=memory.slow_steps + (actual < 1 - _SLOW**2).astype(actual.dtype),
            probed=probes | (memory.probed & ~progress & ~informed),
            shy=shy,
            reach=jnp.where(probes, jnp.inf, _next_reach(memory.reach, gain)),
            bundle=bundle,
        )


class HastyLM(LM):
    """For a first look from many poor starts, where some lane would always take a rare branch."""

    _thorough = False


def _weights(problem: Problem, memory: _Memory, point: Point) -> Array:
    """How much to damp each unknown, relative to the present norm of its column.

    The scale is the geometric mean of two unit-free ones: the recent norm of the column
    (Moré's), and the one that treats all relative changes alike.
    """
    faded = jnp.minimum(over(memory.steepest, point.columns), 1 / problem.eps)
    weights = jnp.where(point.columns > 0, jnp.square(faded), 1)
    # Uneven shares would slow CG, which iterates in this metric. And the unknowns of a large
    # problem are mostly coordinates, whose distance from the origin says nothing of their scale.
    if problem.solver._matrix_free:
        return weights
    terms = memory.steepest * memory.sizes
    shares = over(terms, jnp.max(terms))
    return weights / jnp.where(shares > 0, jnp.maximum(shares, problem.eps**0.5), 1)


def _restraint(problem: Problem, memory: _Memory, point: Point, moved: Array) -> Array:
    """The damping that keeps each unknown within reach.

    Without it, a first step can leap to the wrong valley, and an unknown with a tiny column leaps
    so far that every step is refused.
    """
    trust = jnp.where(moved, jnp.maximum(1, jnp.square(point.magnitude / _CLOSE_FIT)), 1)
    shares = jnp.maximum(point.scaled(memory.sizes), jnp.finfo(point.x.dtype).tiny)
    return jnp.where(memory.sizes > 0, jnp.abs(point.cosines) / (memory.reach * trust * shares), 0)


def _next_reach(reach: Array, gain: Array) -> Array:
    """It is squared while the model is exact, so that even a start of 1e-200 is soon left."""
    growth = jnp.where(jnp.abs(gain - 1) < 0.01, jnp.maximum(reach, 2), jnp.where(gain > 0.5, 2, 1))
    narrower = jnp.clip(0.8 * reach, 1, _WARY_REACH)
    return jnp.where(gain > _LEAST_GAIN, reach * growth, narrower)


def _bend(problem: Problem, point: Point, step: Step, bounds: Any) -> tuple[Array, Array]:
    """Follow a curved valley, and count the evaluations spent.

    Each correction is a further step from the same factor, for the part of F that the linear model
    missed. It is kept only if it is shorter than the one before.
    """

    def length(scaled: Array) -> Array:
        return jnp.sum(step.damping * jnp.square(scaled))

    def correct(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, last = carry
        slope = problem.slope_at(point, x) + step.damping * point.scaled(x - point.x)
        correction, _ = problem.resolve(point, step, slope)
        moved, size = x + point.unscaled(correction), length(correction)
        moved = moved if bounds is None else jnp.clip(moved, *bounds)
        return count + 1, jnp.where(size <= last, moved, x), jnp.where(size <= last, size, 0)

    whole = length(step.scaled)
    start = (jnp.int32(0), step.x, whole)
    count, x, _ = lax.while_loop(
        lambda c: (c[0] < _BENDS) & (c[2] > _NEGLIGIBLE_BEND * whole), correct, start
    )
    return x, count


def _collapses(problem: Problem, point: Point, trial: Point) -> Array:
    """Whether a step threw an unknown onto a plateau, from which no gradient leads back."""
    shrink = jnp.minimum(over(trial.norm, point.norm), 1)
    lost = trial.columns < _COLLAPSE * shrink * point.columns
    # A bound may rightly switch other unknowns off.
    return jnp.any(lost) & ~problem.lands_on_bound(point.x, trial.x)


def _reachable_bounds(
    problem: Problem, memory: _Memory, point: Point
) -> tuple[Array, Array] | None:
    """The box, or most of the way to it if F has a singularity there, as √x and log x have."""
    if problem.bounds is None:
        return None
    lower, upper = (
        jnp.where(memory.shy & jnp.isfinite(side), side + _SHORT_OF_BOUND * (point.x - side), side)
        for side in problem.bounds
    )
    return lower, upper
