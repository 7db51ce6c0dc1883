"""The default method: scale, step, judge, update.

Its constants were chosen on the tuning families in `benchmarks/families`. docs/methods.md has what
each mechanism is for.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import nonzero_or_one, safe_divide
from .._linear.model import Point
from .._tracing.control import rarely, select
from .kinks import DAMPING_AT_KINK, Bundle
from .method import Algorithm, Method, Proposal, gain_ratio, reduction, slopes_along
from .problem import Problem
from .valleys import corrected

_FIRST_DAMPING = 1e-2
_LEAST_GAIN, _GOOD_GAIN = 1e-4, 0.75  # MINPACK's
_FASTEST_FALL = 1e-2  # of the damping, when the model is exact. Nielsen's is a third.
_RELATIVE_SCALE = 20  # From 10 to 30, the runs solved change by less than 1%.
_COLLAPSE = 0.03  # From 0.003 to 0.1, likewise.
_FIRST_MARGIN, _LEAST_MARGIN = 0.9, 1e-3  # So the eighth step may reach a bound.
_NUDGE = 1e-2
# Long steps are corrected from this step on. Most solves end sooner, and a block of lanes pays for
# a correction if any one of them needs it.
_PATIENCE, _LONG_STEP = 25, 1e-3


class _Memory(NamedTuple):
    steps: Array
    damping: Array
    rise: Array  # what the next rejection multiplies the damping by
    column_norms: Array  # the largest norms of the columns, fading
    margin: Array  # the part of the way to a bound that a step must leave
    probed: Array  # whether an undamped step has been tried since the cost last fell
    is_newton: Array  # whether every step so far could have gone undamped
    bundle: Bundle


@dataclass(frozen=True)
class LM(Method):
    """The default: Levenberg-Marquardt with unit-free damping, and a second attempt on failure.

    It has no settings, and promises results, not iterates.

    >>> rosenbrock = lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> sol = jaxlm.least_squares(rosenbrock, jnp.array([-1.2, 1.0]), method=jaxlm.LM())
    >>> print(sol.x.round(4))
    [1. 1.]
    """


@dataclass(frozen=True)
class DefaultSteps(Algorithm):
    column_memory: float = 0.8  # Moré's 1 damps an unknown long after a far start is left.
    # A few steps from many poor starts leave no time for kinks, valleys or a second attempt.
    is_screening: bool = False

    honours_bounds = True

    def init(self, start: Point) -> _Memory:
        one = jnp.ones_like(start.norm)
        return _Memory(
            steps=jnp.zeros_like(one),
            damping=_FIRST_DAMPING * one,
            rise=2 * one,
            column_norms=start.column_norms,
            margin=_FIRST_MARGIN * one,
            probed=jnp.bool_(False),
            is_newton=jnp.bool_(True),
            bundle=Bundle.empty(start.x),
        )

    def propose(
        self, problem: Problem, memory: _Memory, point: Point, moved: Array
    ) -> tuple[Proposal, _Memory]:
        scaling = _scaling(problem, memory, point, self.is_screening)
        damping = jnp.where(_is_newton(problem, memory), 0, memory.damping)
        damping = jnp.maximum(damping, problem.least_damping(point) / jnp.max(scaling))
        bounds = _inner_box(problem, point, memory.margin)
        step = problem.step(point, damping * scaling, bounds)
        x, predicted, undamped = step.x, step.predicted, step.undamped
        if bounds is not None:
            undamped &= jnp.all(((bounds[0] < x) & (x < bounds[1])) | (problem.gaps(x) == 0))
        if not (self.is_screening or problem.needs_root):
            bundle = memory.bundle
            x, predicted = rarely(
                bundle.samples > 0, lambda: bundle.step(problem, point, step), (x, predicted)
            )
            # Where J is zero, only a move tells a minimum from a maximum or a plateau.
            nudged = problem.project(point.x + _NUDGE * nonzero_or_one(jnp.abs(point.x)))
            x, undamped = jnp.where(point.is_flat, nudged, x), undamped & ~point.is_flat
        move, evaluations = x - point.x, jnp.int32(0)
        if not self.is_screening:
            is_plain = jnp.all(jnp.isfinite(x) & (x == step.x))
            corrects = (memory.steps >= _PATIENCE) & _is_long(step.scaled) & is_plain
            x, evaluations = rarely(
                corrects, lambda: corrected(problem, point, step, bounds), (x, evaluations)
            )
        proposal = Proposal(
            x, move, predicted, damping, undamped, memory.probed, evaluations, step.regular
        )
        return proposal, memory._replace(damping=damping, steps=memory.steps + 1)

    def judge(
        self, problem: Problem, memory: _Memory, point: Point, proposal: Proposal, trial: Point
    ) -> tuple[Array, _Memory]:
        actual, rounding = reduction(point, trial), problem.cost_rounding(point)
        # Near a minimum the gain is below rounding, but the slopes at the two ends still tell it.
        measurable = (proposal.predicted > rounding) | (jnp.abs(actual) > rounding)
        by_slopes = ~measurable & (
            jnp.square(jnp.sum(jnp.square(point.scaled_gradient))) <= rounding
        )
        gained = jnp.where(by_slopes, -sum(slopes_along(point, trial)), actual)
        gain = gain_ratio(gained, proposal.predicted)
        lands = problem.lands_on_bound(point.x, trial.x)  # That may rightly switch unknowns off.
        accepted = (gain > _LEAST_GAIN) & (lands | ~_has_collapsed(point, trial))
        accepted &= ~(by_slopes & _may_cycle(point, proposal, trial, gain))
        accepted |= point.is_flat & (actual > 0)

        success = _after_success(memory, proposal, trial, gain, self.column_memory)
        new = select(accepted, success, _after_failure(problem, memory))
        new = new._replace(probed=memory.probed & ~(accepted & measurable))
        if not (self.is_screening or problem.needs_root):
            new = _with_kinks(problem, memory, new, point, trial, accepted)
        # A step may be negligible only because it is held back. Find out.
        probe = new._replace(
            damping=jnp.zeros_like(new.damping),
            rise=jnp.full_like(new.rise, 2),
            margin=jnp.zeros_like(new.margin),
            probed=jnp.bool_(True),
        )
        new = select(proposal.negligible, probe, new)
        # F may be singular on a bound, as √x and log x are.
        margin = jnp.where(lands & ~trial.finite, _LEAST_MARGIN, new.margin)
        return accepted, new._replace(margin=margin)


def _scaling(problem: Problem, memory: _Memory, point: Point, is_screening: bool) -> Array:
    """How much to damp each unknown, relative to the squared norm of its column.

    Moré's scaling damps each by its largest column. That lets an unknown with a small column leap
    onto a plateau, so a fit also damps the change of each relative to its size. The second attempt
    damps that alone, and screening takes the mean of the two.
    """
    faded = jnp.minimum(safe_divide(memory.column_norms, point.column_norms), 1 / problem.eps)
    scaling = jnp.where(point.column_norms > 0, jnp.square(faded), 1)
    # Uneven scales would slow CG, which iterates in this metric. And the unknowns of a large
    # problem are mostly coordinates, whose distance from the origin says nothing of their scale.
    if problem.solver.matrix_free:
        return scaling

    def relative() -> Array:
        terms = memory.column_norms * problem.sizes
        shares = jnp.maximum(safe_divide(terms, jnp.max(terms)), problem.eps**0.5)
        return scaling / jnp.square(jnp.where(terms > 0, shares, 1))

    if is_screening:
        return jnp.sqrt(scaling) * jnp.sqrt(relative())
    first = scaling
    if not problem.needs_root:
        shares = jnp.maximum(point.scaled(problem.sizes), jnp.finfo(scaling.dtype).tiny ** 0.5)
        floor = jnp.where(point.column_norms * problem.sizes > 0, _RELATIVE_SCALE / shares, 0)
        first = jnp.maximum(scaling, floor)
    return rarely(problem.is_second_attempt, relative, first)


def _inner_box(problem: Problem, point: Point, margin: Array) -> tuple[Array, Array] | None:
    """An early step that put a height on its bound at zero would switch a whole peak off."""
    if problem.bounds is None:
        return None
    margin = jnp.where(problem.needs_root & (margin > _LEAST_MARGIN), 0, margin)
    lower, upper = (
        jnp.where(jnp.isfinite(side), side + margin * (point.x - side), side)
        for side in problem.bounds
    )
    return lower, upper


def _has_collapsed(point: Point, trial: Point) -> Array:
    """Whether a column has shrunk far more than F, as on a plateau from which no slope leads."""
    shrinkage = jnp.minimum(safe_divide(trial.norm, point.norm), 1)
    return jnp.any(trial.column_norms < _COLLAPSE * shrinkage * point.column_norms)


def _is_long(scaled: Array) -> Array:
    return jnp.sum(jnp.square(scaled)) > _LONG_STEP


def _may_cycle(point: Point, proposal: Proposal, trial: Point, gain: Array) -> Array:
    """Whether a short step had a poor gain, and didn't shrink the gradient either.

    Where F is rounded more coarsely than its terms show, the slopes accept such steps for ever.
    """
    before, after = (
        jnp.sum(jnp.square(g)) for g in (point.scaled_gradient, point.slopes_at(trial))
    )
    return (gain <= _GOOD_GAIN) & (after >= before) & ~_is_long(point.scaled(proposal.move))


def _after_success(
    memory: _Memory, proposal: Proposal, trial: Point, gain: Array, column_memory: float
) -> _Memory:
    """Nielsen's (1999) update."""
    fastest = jnp.clip(3 * jnp.abs(1 - gain), _FASTEST_FALL, 1 / 3)
    # The gain of a corrected step doesn't show that the linear model is exact.
    fastest = jnp.where(proposal.evaluations > 0, 1 / 3, fastest)
    margin = jnp.square(memory.margin)
    return memory._replace(
        damping=memory.damping * jnp.maximum(1 - (2 * gain - 1) ** 3, fastest),
        rise=jnp.full_like(memory.rise, 2),
        column_norms=jnp.maximum(column_memory * memory.column_norms, trial.column_norms),
        margin=jnp.where(margin < _LEAST_MARGIN, 0, margin),
    )


def _after_failure(problem: Problem, memory: _Memory) -> _Memory:
    damping = jnp.where(_is_newton(problem, memory), _FIRST_DAMPING, memory.damping * memory.rise)
    return memory._replace(damping=damping, rise=2 * memory.rise, is_newton=jnp.bool_(False))


def _is_newton(problem: Problem, memory: _Memory) -> Array:
    """Where they are cheaper, the first attempt takes Newton's steps until one fails."""
    if not problem.solver.favours_newton:
        return jnp.bool_(False)
    return memory.is_newton & jnp.logical_not(problem.is_second_attempt)


def _with_kinks(
    problem: Problem, old: _Memory, new: _Memory, point: Point, trial: Point, accepted: Array
) -> _Memory:
    """A new tangent plane is a better model, so the damping starts again."""
    bundle, limit = old.bundle.after(problem, point, trial, accepted)
    damping = jnp.where(accepted, new.damping, jnp.minimum(new.damping, limit * old.damping))
    grown, emptied = bundle.samples > old.bundle.samples, bundle.samples < old.bundle.samples
    damping = jnp.where(grown, jnp.minimum(damping, _FIRST_DAMPING), damping)
    return new._replace(
        damping=jnp.where(emptied, DAMPING_AT_KINK, damping),
        rise=jnp.where(grown, 2, new.rise),
        probed=new.probed & ~grown,
        bundle=bundle,
    )
