"""The default method: Levenberg-Marquardt with Moré's (1978) scaling and Nielsen's (1999) damping.

The symbols are those of `_linear/model.py`, and sⱼ is the largest size that unknown j has had.
A step d minimises ‖F + J·d‖² + λ·‖D·d‖² inside the bounds. It is accepted if its gain ratio is
large enough, and λ then falls; otherwise λ rises. Each safeguard is one function here, and
docs/reference/methods.md has its effect. The constants were chosen on `benchmarks/families`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.arithmetic import nonzero_or_one, safe_divide, scattered
from .._linear.direct import exceed_rounding
from .._tracing.control import rarely, select
from .corrections import corrected, is_long
from .kinks import DAMPING_AFTER_KINK, Bundle
from .method import Algorithm, Method, Proposal, gain_ratio, reduction, slopes_along
from .problem import Box, Point, Problem
from .subproblem import damped_step

FIRST_DAMPING = 1e-2
_LEAST_GAIN_RATIO, _GOOD_GAIN_RATIO = 1e-4, 0.75  # MINPACK's
_FASTEST_FALL = 1e-2  # of the damping, when the model is exact. Nielsen's is a third.
# Of `_with_floor`. Nearby values change the runs solved by less than 1%.
_FLOOR, _MOST_RAISED, _EARLY_STEPS = 20, 50, 6
_UNEQUAL = 0.1  # With a hundredth, a saddle takes twice as many steps to leave.
# More unknowns than this are mostly coordinates, whose sizes say nothing of their scales.
_MOST_FLOORED = 500
_MOST_EVENED = 1e3  # From 100 to 10,000, networks train about as fast.
_COLLAPSE = 0.03  # From 0.003 to 0.1, the runs solved change by less than 1%.
_FIRST_BOUNDARY_GAP = 0.9  # the fraction of the way to a bound that a step must leave
_LEAST_BOUNDARY_GAP = 1e-3  # Each success squares the gap, so the eighth step may reach a bound.
_FLAT_MOVE = 1e-2  # the fraction of each unknown by which it moves where J = 0


@dataclass(frozen=True)
class LM(Method):
    """The default: Levenberg-Marquardt with unit-free damping, and a second attempt on failure.

    It has no settings, and promises results, not iterates.

    Examples:
        >>> rosenbrock = lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> sol = jaxlm.least_squares(rosenbrock, jnp.array([-1.2, 1.0]), method=jaxlm.LM())
        >>> print(sol.x.round(4))
        [1. 1.]
    """


class _Damping(NamedTuple):
    value: Array  # λ
    rise: Array  # what the next rejection multiplies it by

    @classmethod
    def of(cls, value: Array) -> "_Damping":
        return cls(value, jnp.full_like(value, 2))


class _Memory(NamedTuple):
    steps: Array
    damping: _Damping
    column_norms: Array  # the largest recent ones
    boundary_gap: Array
    tried_undamped: Array  # whether an undamped step has been tried since the cost last fell
    never_failed: Array
    bundle: Bundle


@dataclass(frozen=True)
class DefaultSteps(Algorithm):
    column_memory: float = 0.8  # Moré's 1 damps an unknown long after a far start is left.
    # Screening ranks many starts by a few steps each, with no time for kinks or a second attempt.
    is_screening: bool = False

    honours_bounds = True

    @property
    def is_complete(self) -> bool:  # pyright: ignore
        return not self.is_screening

    def init(self, start: Point) -> _Memory:
        return _Memory(
            steps=jnp.zeros_like(start.norm),
            damping=_Damping.of(jnp.full_like(start.norm, FIRST_DAMPING)),
            column_norms=start.column_norms,
            boundary_gap=jnp.full_like(start.norm, _FIRST_BOUNDARY_GAP),
            tried_undamped=jnp.bool_(False),
            never_failed=jnp.bool_(True),
            bundle=Bundle.empty(start.sizes),
        )

    def resume(self, problem: Problem, start: Point, damping: Array) -> _Memory:
        # A low damping says that the model has been good, so the first steps need less caution.
        return self.init(start)._replace(
            damping=_Damping.of(damping),
            boundary_gap=_FIRST_BOUNDARY_GAP * jnp.minimum(damping / FIRST_DAMPING, 1),
            never_failed=~exceed_rounding(damping),  # Newton's steps go on if they were in use.
        )

    def propose(
        self, problem: Problem, memory: _Memory, point: Point, moved: Array
    ) -> tuple[Proposal, _Memory]:
        scaling = _scaling(problem, memory, point, self.is_screening)
        damping = jnp.where(_takes_newton_steps(problem, memory), 0, memory.damping.value)
        # A λ so small that it damps no unknown would take many rejections to rise.
        damping = jnp.maximum(damping, point.least_damping / jnp.max(scaling))
        box = _inner_box(problem, point, memory.boundary_gap)
        step = damped_step(problem, point, damping * scaling, box)

        x, predicted, is_last = step.x, step.predicted, memory.tried_undamped
        undamped = step.undamped & ~_is_cut_short(problem, box, x)
        if self._follows_kinks(problem):
            x, predicted = memory.bundle.redirected(problem, point, step)
            x = _off_flat_point(problem, point, x, memory.steps)
            undamped &= ~point.is_flat
            is_last &= ~point.is_flat | (memory.steps > 3)
        proposal = Proposal(
            x=x,
            move=x - point.x,
            predicted=predicted,
            damping=damping,
            undamped=undamped,
            is_last=is_last,
            full_rank=step.full_rank,
            unfinished=step.unfinished,
        )
        if not self.is_screening and problem.solver.solves_normal_equations:
            proposal = corrected(problem, point, step, box, proposal, memory.steps)
        damping = memory.damping._replace(value=damping)
        return proposal, memory._replace(damping=damping, steps=memory.steps + 1)

    def judge(
        self, problem: Problem, memory: _Memory, point: Point, proposal: Proposal, trial: Point
    ) -> tuple[Array, _Memory]:
        ratio, accepted, is_measurable = _gain(problem, point, proposal, trial)
        lands = problem.lands_on_bound(point.x, trial.x)  # That may rightly switch unknowns off.
        accepted &= lands | ~_has_collapsed(problem, point, trial)
        accepted |= point.is_flat & (reduction(point, trial) > 0)

        damping = select(accepted, _lowered(memory, proposal, ratio), _raised(problem, memory))
        bundle, has_new_model = memory.bundle, accepted & is_measurable
        if self._follows_kinks(problem):
            bundle, most_rise = bundle.after(problem, point, trial, accepted)
            damping = _at_kinks(memory, damping, bundle, accepted, most_rise)
            has_new_model |= bundle.samples > memory.bundle.samples
        # A step may be negligible only because it is damped, so the next one isn't.
        undamps = proposal.negligible
        fresh = _Damping.of(jnp.where(point.is_flat, FIRST_DAMPING, jnp.zeros_like(ratio)))
        recent_norms = jnp.maximum(self.column_memory * memory.column_norms, trial.column_norms)
        return accepted, _Memory(
            steps=memory.steps,
            damping=select(undamps | point.is_flat, fresh, damping),
            column_norms=jnp.where(accepted, recent_norms, memory.column_norms),
            boundary_gap=_next_gap(memory.boundary_gap, accepted, undamps, lands & ~trial.finite),
            tried_undamped=undamps | (memory.tried_undamped & ~has_new_model),
            never_failed=memory.never_failed & accepted,
            bundle=bundle,
        )

    def _follows_kinks(self, problem: Problem) -> bool:
        return not (self.is_screening or problem.settings.needs_root)


# The scaling


def _scaling(problem: Problem, memory: _Memory, point: Point, is_screening: bool) -> Array:
    """(Dⱼ/cⱼ)². Moré's Dⱼ is the largest recent cⱼ.

    A second attempt has Dⱼ ∝ 1/sⱼ instead, where sⱼ is the size of the unknown, and screening has
    the geometric mean of the two.
    """
    recent_norms = memory.column_norms
    faded = jnp.minimum(safe_divide(recent_norms, point.column_norms), 1 / problem.eps)
    scaling = jnp.where(point.column_norms > 0, jnp.square(faded), 1)

    def relative() -> Array:
        terms = recent_norms * point.sizes
        shares = jnp.maximum(safe_divide(terms, jnp.max(terms)), problem.eps**0.5)
        return scaling / jnp.square(jnp.where(terms > 0, shares, 1))

    if is_screening:
        return jnp.sqrt(scaling) * jnp.sqrt(relative())
    has_floor = not problem.settings.needs_root and len(scaling) <= _MOST_FLOORED
    first = _with_floor(scaling, point, memory.steps) if has_floor else scaling
    if problem.solver.is_dual:
        first = jnp.maximum(first, _in_common_units(point))
    return rarely(problem.is_second_attempt, relative, first)


def _in_common_units(point: Point) -> Array:
    """Dⱼ = min(max c, 1000·cⱼ), for far more unknowns than residuals, as in a network.

    Many steps then fit equally well. With Dⱼ = cⱼ, the shortest would move the weights with the
    smallest columns furthest, where the model is least linear. But if a quarter are that small, the
    units differ, and a few unknowns would have to do all the moving.
    """
    is_used = point.column_norms > 0
    ratios = jnp.where(is_used, safe_divide(jnp.max(point.column_norms), point.column_norms), 1)
    is_common = 4 * jnp.sum(ratios > _MOST_EVENED) < jnp.sum(is_used)
    return jnp.where(is_common, jnp.square(jnp.minimum(ratios, _MOST_EVENED)), 1)


def _with_floor(scaling: Array, point: Point, steps: Array) -> Array:
    """(Dⱼ/cⱼ)² ≥ 20/qⱼ, where qⱼ = cⱼ·sⱼ/‖F‖, or else a small column could leap onto a plateau.

    A model that is too small may grow by moving an unknown toward a pole, which often lies just
    beyond zero, as in V·x/(K + x). So if the cost falls as all of x grows, but also as xⱼ shrinks,
    the first steps multiply its floor by clip(1/qⱼ, 1, 50). That keeps its step below about sⱼ.

    Later the floors are made unequal. Equal ones would take a and b to zero together, where a·b has
    to change its sign, and end at that saddle.
    """
    q = jnp.maximum(point.scaled(point.sizes), jnp.finfo(scaling.dtype).tiny ** 0.5)
    inverse_q = jnp.where(point.column_norms * point.sizes > 0, 1 / q, 0)
    slopes = point.scaled_gradient * point.column_norms * point.x  # of ‖F‖, along log |xⱼ|
    early = jnp.where((slopes > 0) & (jnp.sum(slopes) < 0), jnp.clip(inverse_q, 1, _MOST_RAISED), 1)
    late = (1 + _UNEQUAL * scattered(len(scaling))).astype(scaling.dtype)
    return jnp.maximum(scaling, _FLOOR * inverse_q * jnp.where(steps < _EARLY_STEPS, early, late))


# The fraction to the boundary


def _inner_box(problem: Problem, point: Point, gap: Array) -> Box | None:
    """An early step that put a height on its bound at zero would switch a whole peak off."""
    if problem.bounds is None:
        return None
    if problem.settings.needs_root:  # Equations use only the gap that follows a singular bound.
        gap = jnp.where(gap > _LEAST_BOUNDARY_GAP, 0, gap)
    lower, upper = (jnp.where(jnp.isinf(b), b, b + gap * (point.x - b)) for b in problem.bounds)
    return lower, upper


def _is_cut_short(problem: Problem, box: Box | None, x: Array) -> Array:
    """Whether the inner box stopped a step before a true bound."""
    if box is None:
        return jnp.bool_(False)
    return ~jnp.all(((box[0] < x) & (x < box[1])) | (problem.bound_distances(x) == 0))


def _next_gap(gap: Array, accepted: Array, undamps: Array, is_singular: Array) -> Array:
    """F may be singular on a bound, as √x and log x are. The next step then stays off it."""
    gap = jnp.where(accepted, jnp.where(gap * gap < _LEAST_BOUNDARY_GAP, 0, gap * gap), gap)
    return jnp.where(is_singular, _LEAST_BOUNDARY_GAP, jnp.where(undamps, 0, gap))


# Acceptance


def _gain(problem: Problem, point: Point, proposal: Proposal, trial: Point) -> tuple[Array, ...]:
    """The gain ratio, whether it is enough, and whether rounding lets the cost show the reduction.

    Near a minimum the reduction is below the rounding of the cost. The slopes at the two ends of
    the step still give it, by the trapezium rule, whose error is of the order of ‖ĝ‖⁴.
    """
    actual, rounding = reduction(point, trial), problem.cost_rounding(point)
    is_measurable = (proposal.predicted > rounding) | (jnp.abs(actual) > rounding)
    is_free = problem.active_set(point) == 0  # At an active bound, the gradient never vanishes.
    gradients = point.scaled_gradient, point.gradient_at(trial)
    before, after = (jnp.sum(jnp.square(jnp.where(is_free, g, 0))) for g in gradients)
    by_slopes = ~is_measurable & (jnp.square(before) <= rounding)
    actual = jnp.where(by_slopes, -sum(slopes_along(point, trial)), actual)
    ratio = gain_ratio(actual, proposal.predicted)
    # Where F is rounded more coarsely than its terms show, the slopes could accept short steps for
    # ever. So such a step must have a good ratio, or shrink the gradient.
    may_cycle = by_slopes & (ratio <= _GOOD_GAIN_RATIO) & (after >= before)
    may_cycle &= ~is_long(point.scaled(proposal.move))
    return ratio, (ratio > _LEAST_GAIN_RATIO) & ~may_cycle, is_measurable


def _has_collapsed(problem: Problem, point: Point, trial: Point) -> Array:
    """Whether a column has shrunk far more than F, as on a plateau from which no slope leads."""
    shrinkage = jnp.minimum(safe_divide(trial.norm, point.norm), 1)
    collapsed = trial.column_norms < _COLLAPSE * shrinkage * point.column_norms
    if problem.solver.is_dual:  # In a network, a few columns pass through zero in most steps.
        return 100 * jnp.sum(collapsed) > len(collapsed)
    return jnp.any(collapsed)


def _off_flat_point(problem: Problem, point: Point, x: Array, steps: Array) -> Array:
    """Where J = 0, only a move tells a minimum from a maximum, a saddle or a plateau.

    It raises every unknown. From a flat start, the second lowers all, and the third every other.
    """
    lowers = (steps == 1) | ((steps == 2) & (np.arange(len(x)) % 2 == 1))
    if problem.bounds is not None:
        lowers = jnp.where(lowers, point.x > problem.bounds[0], point.x == problem.bounds[1])
    size = _FLAT_MOVE * nonzero_or_one(problem.scale(point.x))
    moved = point.x + jnp.where(lowers, -size, size)
    return jnp.where(point.is_flat, problem.project(moved), x)


# The damping


def _lowered(memory: _Memory, proposal: Proposal, ratio: Array) -> _Damping:
    """Nielsen's λ·max(1 - (2ρ - 1)³, 1/3), with a faster fall as the gain ratio ρ nears 1."""
    fastest = jnp.clip(3 * jnp.abs(1 - ratio), _FASTEST_FALL, 1 / 3)
    # The ratio of a corrected step doesn't show that the linear model is exact.
    fastest = jnp.where(proposal.evaluations > 0, 1 / 3, fastest)
    return _Damping.of(memory.damping.value * jnp.maximum(1 - (2 * ratio - 1) ** 3, fastest))


def _raised(problem: Problem, memory: _Memory) -> _Damping:
    """Nielsen's: twice λ after one rejection, four times that after another, and so on."""
    value, rise = memory.damping
    value = jnp.where(_takes_newton_steps(problem, memory), FIRST_DAMPING, value * rise)
    return _Damping(value, 2 * rise)


def _takes_newton_steps(problem: Problem, memory: _Memory) -> Array:
    """Where they are cheaper, the first attempt takes undamped steps until one fails."""
    if not problem.solver.favours_newton:
        return jnp.bool_(False)
    return memory.never_failed & jnp.logical_not(problem.is_second_attempt)


def _at_kinks(
    memory: _Memory, damping: _Damping, bundle: Bundle, accepted: Array, most_rise: Array
) -> _Damping:
    """A new tangent plane is a better model, so the damping starts again."""
    limited = jnp.minimum(damping.value, most_rise * memory.damping.value)
    value = jnp.where(accepted, damping.value, limited)
    has_grown = bundle.samples > memory.bundle.samples
    value = jnp.where(has_grown, jnp.minimum(value, FIRST_DAMPING), value)
    value = jnp.where(bundle.samples < memory.bundle.samples, DAMPING_AFTER_KINK, value)
    return _Damping(value, jnp.where(has_grown, 2, damping.rise))
