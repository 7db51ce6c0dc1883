"""The best fit from many starts.

The starts get a few steps each, in rounds. Later rounds redraw some parameters of the best points
so far, which finds a second peak once the first is known. The most promising are then finished.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._problems.constrained import Constrained
from .._solution import Status
from .._solver.formulation import FlatSolution, Formulation
from .._solver.lm import DefaultSteps
from .._solver.settings import largest
from .starts import Sizes, draw

_ROUNDS, _TRIAL_STEPS = 8, 20
_PARENTS, _FINALISTS = 8, 8
# Costs that agree to this, or to the rounding of the data, belong to the same fit.
_SAME = 1e-5


class _Trials(NamedTuple):
    x: Array
    cost: Array
    status: Array


def search(count: int, equations: Formulation, inputs: tuple[Array, Sizes]) -> FlatSolution:
    """The first start is x0."""
    x0, sizes = inputs
    floor = jnp.square(100 * equations.settings.eps * sizes.norm)
    trials = _try_all(count, equations, x0, sizes)
    unfinished = trials.status == Status.MAX_STEPS.value
    _, promising = lax.top_k(-jnp.where(unfinished, trials.cost, jnp.inf), min(count, _FINALISTS))
    finished = _best(trials, floor)
    starts = jnp.concatenate([x0[None], trials.x[finished][None], trials.x[promising]])
    finals = jax.vmap(equations.find)(starts[:count])
    results = _as_trials(finals)
    if isinstance(equations, Constrained):  # A failure may be lower only as it is infeasible.
        is_valid = finals.result.success | ~jnp.any(finals.result.success)
        results = results._replace(cost=jnp.where(is_valid, results.cost, jnp.inf))
    winner = _best(results, floor, first_wins=True)
    found = jax.tree.map(lambda a: a[winner], finals)
    origins = jnp.concatenate([jnp.zeros(1, int), finished[None], promising.astype(int)])[:count]
    costs = trials.cost.at[origins].min(results.cost)
    reached = jnp.sum(costs <= results.cost[winner] * (1 + _SAME) + floor, dtype=jnp.int32)
    return found._replace(starts_agreeing=reached)


def _try_all(count: int, equations: Formulation, x0: Array, sizes: Sizes) -> _Trials:
    find = _for_screening(equations).find
    rounds = min(_ROUNDS, -(-count // 64))
    width, rng = -(-count // rounds), np.random.default_rng(0)
    # A Latin hypercube in each round, so that every kind of size gets its share.
    cells = rng.random((rounds, width, 6, len(x0))).argsort(axis=1)
    chances = ((cells + 0.999 * rng.random(cells.shape)) / width).astype(x0.dtype)
    places = np.arange(width)

    def one_round(parents: _Trials, inputs: Any) -> tuple[_Trials, _Trials]:
        number, chance = inputs
        fresh = jax.vmap(lambda chance: draw(sizes, equations.bounds, chance))(chance[:, :5])
        parent = jax.tree.map(lambda a: a[places // 4 % len(a)], parents)
        share = np.array([1, 0.25, 0.4, 0.6], x0.dtype)[places % 4, None]
        redrawn = (chance[:, 5] <= share) | ~jnp.isfinite(parent.cost)[:, None]
        starts = jnp.where(redrawn, fresh, parent.x)
        starts = jnp.where(((number == 0) & (places == 0))[:, None], x0[None], starts)
        trials = _as_trials(jax.vmap(find)(starts))
        return _distinct_best(jax.tree.map(lambda *a: jnp.concatenate(a), parents, trials)), trials

    costs, statuses = jnp.full(_PARENTS, jnp.inf, x0.dtype), jnp.zeros(_PARENTS, jnp.int32)
    blank = _Trials(jnp.tile(x0, (_PARENTS, 1)), costs, statuses)
    _, trials = lax.scan(one_round, blank, (np.arange(rounds), chances))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], trials)


def _for_screening(equations: Formulation) -> Formulation:
    limits = equations.limits
    most_steps, ftol = -largest(-limits.max_steps, -_TRIAL_STEPS), largest(limits.ftol, _SAME / 100)
    brief = {"max_steps": most_steps, "ftol": ftol}
    traced = {name: brief.pop(name, value) for name, value in equations.traced_limits.items()}
    limits, method = equations.settings.limits._replace(**brief), DefaultSteps(is_screening=True)
    equations = replace(equations, traced_limits=traced)
    return equations.restarted(limits=limits, saturates=False, method=method)


def _as_trials(found: FlatSolution) -> _Trials:
    cost = found.outputs.cost
    return _Trials(found.x, jnp.where(found.usable, cost, jnp.inf), found.result.status)


def _distinct_best(trials: _Trials) -> _Trials:
    order = jnp.argsort(trials.cost)
    costs = trials.cost[order]
    repeats = jnp.append(False, costs[1:] < 1.01 * costs[:-1])
    _, chosen = lax.top_k(-jnp.where(repeats, jnp.inf, costs), _PARENTS)
    return jax.tree.map(lambda a: a[order[chosen]], trials)


def _best(trials: _Trials, floor: Array, first_wins: bool = False) -> Array:
    """The lowest success, unless a failure has half its cost. Of equal fits, the plainest."""
    cost = jnp.where(trials.status == Status.SUCCESS.value, trials.cost, 2 * (trials.cost + floor))
    tied = cost <= jnp.min(cost) * (1 + _SAME) + floor
    # Signs and aliased frequencies give many forms of one fit.
    oddness = jnp.sum(jnp.log1p(jnp.abs(trials.x)) + jnp.where(trials.x < 0, 1, 0), axis=1)
    oddness = oddness.at[0].set(-1) if first_wins else oddness
    return jnp.argmin(jnp.where(tied, oddness, jnp.inf))
