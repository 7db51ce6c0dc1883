"""The merit f + penalty·Σ wᵢ·violationᵢ, by which a step is judged, and the ceiling of its penalty.

The weights w make the constraints alike. The subproblem may violate a linearised constraint at the
price of the ceiling, which is high enough that it seldom does, unless it must.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import nonzero_or_one, reciprocal
from .._linear.shapes import Flag, Scalar
from .problem import Point, Problem
from .subproblem import Step

# The ceiling is this many times the objective's slope, or the multipliers.
_OVER_SLOPE, _OVER_MULTIPLIERS = 100, 10
_RISE, _FALL = 10, 0.3  # of the ceiling, in one step
_OPPOSED = 0.03  # the share of a step's fall in the penalty, from which f is in its way
_SLOW_FALL = 1e-3  # A violation that falls by less of itself may be near its minimum.
_MARGIN = 1.5  # An exact penalty exceeds every multiplier.


class Ceiling(NamedTuple):
    weights: Array  # w
    value: Scalar
    is_alone: Flag  # whether the objective counts for nothing beside the violation

    def after(
        self,
        problem: Problem,
        point: Point,
        units: Array,
        radius: Array,
        last: Step,
        merit: "Merit",
        first: Array,
    ) -> "Ceiling":
        """While steps leave constraints violated, the weights stay, so that one sum is lowered."""
        was_elastic, slope = last.is_elastic & ~first, point.slope(units)
        weights = jnp.where(was_elastic, self.weights, 1 / nonzero_or_one(point.terms(units)))
        # Over a wide trust region, a concave f could outrun a penalty that is only linear.
        over = _OVER_SLOPE * jnp.maximum(radius / 10, 1)
        floor = jnp.where(first, jnp.inf, _FALL * self.value)
        floor = jnp.minimum(floor, over * point.variation(units))
        usual = jnp.maximum(floor, _OVER_MULTIPLIERS * _largest(point, weights))
        is_alone = was_elastic & (slope <= problem.eps**0.75 * self.value)
        raised = jnp.where(merit.is_opposed & ~is_alone, _RISE, 1) * self.value
        value = nonzero_or_one(jnp.maximum(jnp.where(was_elastic, raised, usual), over * slope))
        return Ceiling(weights, value, is_alone)


class Merit(NamedTuple):
    penalty: Scalar
    predicted: Scalar  # the fall of the merit along a step, by the model
    rounding: Scalar  # a fall that is no larger means nothing
    is_opposed: Flag  # whether the objective may be what keeps the violation from falling

    @classmethod
    def of(
        cls, problem: Problem, point: Point, units: Array, step: Step, ceiling: Ceiling, last: Array
    ) -> "Merit":
        """The penalty is enough for the step to descend, and falls from the `last` only slowly.

        It is at least the steepest slope of f, as the multipliers may be far too small at first.
        """
        size, weights = jnp.abs(point.x), ceiling.weights
        matters = problem.is_equality | (step.multipliers != 0) | (point.values < 0)
        noise = 4 * problem.eps * jnp.sum(jnp.where(matters, weights * point.terms(size), 0))
        fall = _fall(problem, weights, point.values, step.values)
        steepest = jnp.max(jnp.abs(point.gradient) * units)
        descends = jnp.where(fall > noise, 2 * step.rise * reciprocal(fall), 0)
        needed = jnp.maximum(jnp.maximum(_MARGIN * _largest(step, weights), steepest), descends)
        needed = jnp.where(needed > 0, needed, ceiling.value / _OVER_SLOPE)
        penalty = jnp.maximum(needed, jnp.sqrt(needed) * jnp.sqrt(last))
        penalty = jnp.minimum(penalty, ceiling.value)
        terms = jnp.abs(point.cost) + point.slope(size) + problem.eps * point.variation(size)
        terms += jnp.sum(problem.gradient_terms(point, size) * jnp.abs(step.move))
        rounding = 4 * problem.eps * terms + penalty * noise
        violation = jnp.sum(weights * problem.violations(point.values))
        is_opposed = jnp.sum(jnp.abs(point.gradient * step.move)) >= _OPPOSED * penalty * fall
        is_opposed |= fall <= _SLOW_FALL * violation
        return cls(penalty, penalty * fall - step.rise, rounding, is_opposed)

    def gain_ratio(
        self, problem: Problem, weights: Array, point: Point, x: Array, trial: Point
    ) -> Array:
        """Of the step to x. It is 1 if rounding hides the fall, and -1 for NaN.

        Where the terms of f may have cancelled, its slopes give the fall, by the trapezium rule.
        """
        size, measured = jnp.abs(point.x), point.cost - trial.cost
        doubt = 4 * problem.eps * jnp.sum(problem.gradient_terms(point, size) * size)
        by_slopes = jnp.sum((point.gradient + trial.gradient) * (point.x - x)) / 2
        actual = jnp.clip(by_slopes, measured, measured + doubt)
        actual += self.penalty * _fall(problem, weights, point.values, trial.values)
        hidden = jnp.where(actual >= -self.rounding, 1, -1)
        ratio = actual / nonzero_or_one(self.predicted)
        ratio = jnp.where(self.predicted > self.rounding, ratio, hidden)
        return jnp.where(trial.finite & ~jnp.isnan(ratio + self.predicted), ratio, -1)


def _fall(problem: Problem, weights: Array, before: Array, after: Array) -> Array:
    return jnp.sum(weights * (problem.violations(before) - problem.violations(after)))


def _largest(holder: Point | Step, weights: Array) -> Array:
    return jnp.max(jnp.abs(holder.multipliers) / weights, initial=0)
