"""One global fit, in which the curves share some parameters.

Each curve's own unknowns are a block for the Schur elimination. A curve that can't be fitted
is left out, and fails alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.lowering import compiled
from .._derivatives.rule import differentiable
from .._fitting import intervals
from .._fitting.covariance import Uncertainty
from .._fitting.fit import Fit
from .._fitting.programs import having_intervals
from .._problems.equations import Equations, pose
from .._problems.patterns import for_blocks
from .._problems.solve import as_solution, find, solve
from .._solution import Solution, Status, is_usable
from .._sparse.solver import Sparse
from .._tracing.control import select
from .._tracing.functions import is_traced, trace
from .._tracing.vectors import replicated
from .curves import Curves
from .elimination import uncertainties
from .parts import Part, Start


def fit_together(batches: Sequence[Curves], names: tuple[str, ...]) -> list[Fit]:
    """A fit for each batch, with one batch axis."""
    request = batches[0].request
    if request.options.history or callable(request.options.jac):
        raise ValueError("`shared` can't be combined with `history` or a `jac` function.")
    if request.is_constrained:
        raise ValueError("`shared` can't be combined with `eq` or `ineq`. Use `least_squares`.")
    inputs = [[replicated(column[:]) for column in curves.columns()] for curves in batches]
    if not sum(len(values[0]) for values in inputs):
        raise ValueError("`ydata` has no curves. A global fit needs data.")
    options = replace(request.options, has_aux=False)
    if isinstance(options.linear_solver, Sparse):  # The pattern is known.
        options = replace(options, linear_solver=Sparse())
    numbers = {"damping0": options.damping0} | options.traced
    options, parts = replace(options, **dict.fromkeys(numbers, 0)), []
    for curves, values in zip(batches, inputs, strict=True):
        blank = [np.ones(column.shape[1:], column.dtype) for column in values]
        curve = trace("f", partial(curves.curve, shared=len(names)), blank)
        parts.append(Part(curve, names, options, numbers))
    fits = _fit(parts, inputs)
    return fits if is_traced(fits) else jax.tree.map(np.asarray, fits)


class _Members(NamedTuple):
    """The curves of one part, as the global fit sees them."""

    values: list[Array]
    own: Array  # the start of their own unknowns, and then its bounds
    lower: Array
    upper: Array
    status: Array  # SUCCESS, or why a curve is left out

    @property
    def kept(self) -> Array:
        return self.status == Status.SUCCESS.value


@compiled
def _fit(parts: list[Part], inputs: list[list[Array]]) -> list[Fit]:
    first, (places, _) = parts[0].example, parts[0].places
    starts = [jax.vmap(part.start)(values) for part, values in zip(parts, inputs, strict=True)]
    common = _common_start(starts, places)
    members = list(map(partial(_as_members, common[0]), parts, starts, inputs))
    if first.distances is not None:  # As for one curve, start from the fit that takes x as exact.
        exact, x0 = lax.stop_gradient(
            _posed([replace(p, is_exact=True) for p in parts], common, members)
        )
        ordinary = solve(exact.restarted(), x0)
        shared, owns = select(ordinary.success, ordinary.x, x0)
        common = shared, *common[1:]
        members = [m._replace(own=own) for m, own in zip(members, owns, strict=True)]
    equations, whole, members = _solved(parts, common, members)
    bare = replace(whole, residual=None)
    solved = [
        jax.vmap(partial(part.solved, bare))(own, m.values, m.kept, m.status)
        for part, own, m in zip(parts, whole.x[1], members, strict=True)
    ]
    solutions, boxes, rows, points = zip(*solved, strict=True)
    movable = [
        jnp.ones(own.shape[:2], bool) if box is None else box[0] < box[1]
        for box, own in zip(boxes, rows, strict=True)
    ]
    equations, x = equations.flattened(whole.x)
    size, absolute = intervals.size_at(equations, x, is_usable(whole.status)), first.noise.absolute
    errors, dof = uncertainties(rows, movable, points, places, size, absolute)
    batches = zip(solutions, boxes, errors, inputs, strict=True)
    fits = [jax.vmap(part.fit)(*own) for part, own in zip(parts, batches, strict=True)]
    if first.level is None:
        return fits
    limit = intervals.threshold(size, dof, first.level, first.noise)
    return _with_intervals(parts, fits, errors, partial(intervals.ends, equations, x, limit))


def _as_members(shared: Array, part: Part, start: Start, values: list[Array]) -> _Members:
    own, lower, upper = (side[:, part.places[1]] for side in start[:3])
    residual = jax.vmap(part.residual, (None, 0, 0))(*lax.stop_gradient((shared, own, values)))
    is_finite = jnp.all(jnp.isfinite(residual), 1) & jnp.all(jnp.isfinite(own), 1)
    status = jnp.where(is_finite, Status.SUCCESS.value, Status.NONFINITE.value)
    status = jnp.where(start.is_valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)
    members = _Members(values, jnp.nan_to_num(lax.stop_gradient(own)), lower, upper, status)
    # One that is left out takes another's data, so that no derivative meets its NaN.
    rows = jnp.where(members.kept, jnp.arange(len(status)), jnp.argmax(members.kept))
    return jax.tree.map(lambda a: a[rows], members)._replace(status=status)


def _solved(
    parts: list[Part], common: tuple[Array, ...], members: list[_Members]
) -> tuple[Equations, Solution, list[_Members]]:
    """If the fit fails, it is made again without the curves that also fail by themselves."""
    equations, x0 = _posed(parts, common, members)
    flat, start = lax.stop_gradient(equations.flattened(x0))
    first = find(flat, start)
    has_failed, (shared, owns) = ~first.result.success, flat.settings.unknowns.unravel(first.x)

    def tried(part: Part, members: _Members, end: Array) -> _Members:
        # From the end alone, an unknown that has run off would look like one that never mattered.
        starts = jnp.where(has_failed, jnp.stack([members.own, end]), jnp.nan)
        alone = jax.vmap(jax.vmap(part.status_alone, (None, 0, 0)), (None, 0, None))
        status = jnp.max(alone(shared, starts, lax.stop_gradient(members.values)), 0)
        return members._replace(status=jnp.where(has_failed & members.kept, status, members.status))

    members = list(map(tried, parts, members, owns))
    equations, _ = _posed(parts, common, members)
    flat, _ = equations.flattened(x0)
    second = find(lax.stop_gradient(flat), jnp.where(has_failed, start, jnp.nan))
    found = differentiable(lambda _, found: found, flat, select(has_failed, second, first))
    return equations, as_solution(equations, found), members


def _common_start(starts: list[Start], places: np.ndarray) -> tuple[Array, Array, Array]:
    """The median of the curves' starts for the shared unknowns, and bounds that suit them all."""
    is_valid = jnp.concatenate([start.is_valid for start in starts])[:, None]
    x, lower, upper = (jnp.concatenate([start[i][:, places] for start in starts]) for i in range(3))
    lower = jnp.max(jnp.where(is_valid, lower, -jnp.inf), 0)
    upper = jnp.min(jnp.where(is_valid, upper, jnp.inf), 0)
    median = jnp.nanmedian(jnp.where(is_valid & jnp.isfinite(x), x, jnp.nan), 0)
    return lax.stop_gradient(jnp.clip(median, lower, upper)), lower, upper


def _posed(parts: list[Part], common: tuple, members: list[_Members]) -> tuple[Equations, Any]:
    def residual(x: Any, inputs: Any) -> list[Array]:
        return [
            jax.vmap(part.kept_residual, (None, 0, 0, 0))(x[0], own, *rest)
            for part, own, rest in zip(parts, x[1], inputs, strict=True)
        ]

    x0, lower, upper = ((common[i], [m[1 + i] for m in members]) for i in range(3))
    blocks = [
        (len(m.own), part.problem(part.example).settings.size, m.own.shape[1])
        for part, m in zip(parts, members, strict=True)
    ]
    options = replace(parts[0].options, **parts[0].numbers)
    inputs = [(m.values, m.kept) for m in members]
    options = replace(options, linear_solver=for_blocks(options.linear_solver, len(x0[0]), blocks))
    bounds = parts[0].example.equations.bounds and (lower, upper)
    return pose(residual, x0, (inputs,), options, needs_root=False, bounds=bounds)


def _with_intervals(
    parts: list[Part], fits: list[Fit], errors: list[Uncertainty], find_ends: Callable
) -> list[Fit]:
    places, used = [], len(parts[0].places[0])  # of each curve's parameters among the unknowns
    for part, fit in zip(parts, fits, strict=True):
        (shared, own), count = part.places, len(fit.success)
        both = np.empty((count, len(shared) + len(own)), int)
        both[:, shared] = np.arange(len(shared))
        both[:, own] = used + np.arange(count * len(own)).reshape(count, len(own))
        places, used = [*places, both], used + count * len(own)
    known = jnp.full(used, -1, errors[0].stderr.dtype)
    for where, fit, (_, stderr, *_) in zip(places, fits, errors, strict=True):
        known = known.at[where].max(jnp.where(fit.success[:, None], lax.stop_gradient(stderr), -1))
    ends, fall = find_ends(np.arange(used), jnp.where(known >= 0, known, jnp.nan))

    def completed(fit: Fit, where: np.ndarray) -> Fit:
        own = jnp.where(fit.success[None, :, None], ends[:, where], jnp.nan)
        return jax.vmap(having_intervals, (0, 1, None))(fit, own, fall)

    return list(map(completed, fits, places))
