"""One global fit, in which the curves share some parameters.

Each curve's own unknowns are a block for the Schur elimination. A curve whose data or start are
unsound is left out, and fails alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array, lax

from .._backends.lowering import compiled
from .._derivatives.modes import gated
from .._fitting import intervals, orthogonal
from .._fitting.covariance import Uncertainty, information
from .._fitting.curve import Curve, as_options
from .._fitting.fit import Fit
from .._fitting.programs import fields_of, having_intervals
from .._linear.sparse import Sparse
from .._problems.equations import Equations, pose
from .._problems.options import Options
from .._problems.patterns import arrowhead, for_blocks
from .._problems.solve import solve
from .._solution import Solution, Status
from .._tracing.functions import Function, is_traced, trace
from .curves import Curves
from .elimination import uncertainties


def fit_together(batches: Sequence[Curves], names: tuple[str, ...]) -> list[Fit]:
    """A fit for each batch, with one batch axis."""
    arguments = batches[0].arguments
    if arguments["history"] or callable(arguments["jac"]):
        raise ValueError("`shared` can't be combined with `history` or a `jac` function.")
    inputs = [[column[:] for column in curves.columns()] for curves in batches]
    if not sum(len(values[0]) for values in inputs):
        raise ValueError("`ydata` has no curves. A global fit needs data.")
    options = replace(as_options(arguments), has_aux=False)
    if isinstance(options.linear_solver, Sparse):  # The pattern is known.
        options = replace(options, linear_solver=Sparse())
    parts = []
    for curves, values in zip(batches, inputs, strict=True):
        blank = [np.ones(column.shape[1:], column.dtype) for column in values]
        curve = trace("f", partial(curves.curve, shared=len(set(names))), blank)
        parts.append(_Part(curve, names, options))
    fits = _fit(parts, inputs)
    return fits if is_traced(fits) else jax.tree.map(np.asarray, fits)


class _Start(NamedTuple):
    x: Array  # of all of a curve's unknowns, like the next two
    lower: Array
    upper: Array
    is_valid: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Part:
    """A batch of curves. Its methods are for one of them, given by its `values`."""

    curve: Function  # from the values to a `Curve`
    names: tuple[str, ...] = field(metadata={"static": True})
    options: Options = field(metadata={"static": True})

    @property
    def example(self) -> Curve:
        """With shapes in place of arrays."""
        return self.curve.code.output

    @cached_property
    def pattern(self) -> Any:
        if (distances := self.example.distances) is not None:
            return orthogonal.pattern(distances)
        settings = self.example.equations.settings
        return sparse.csr_array(np.ones((settings.size, settings.unknowns.size), bool))

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the shared unknowns and of the curve's own, among all of its unknowns."""
        parameters = self.example.parameters
        free = [parameters.names[i] for i in parameters.free]
        if others := [name for name in self.names if name not in free]:
            raise ValueError(
                f"`shared` names {others}, but the free parameters are {', '.join(free)}."
            )
        shared = np.flatnonzero([name in self.names for name in free])
        return shared, np.setdiff1d(np.arange(self.pattern.shape[1]), shared)

    def joined(self, shared: Array, own: Array) -> Array:
        both = [*shared, *own] if len(own) <= len(self.example.parameters.names) else None
        order = np.argsort(np.concatenate(self.places))
        # A stack shows the back ends which derivatives are zero.
        return jnp.stack([both[i] for i in order]) if both else jnp.append(shared, own)[order]

    def start(self, values: list[Array]) -> _Start:
        equations, x0 = self.curve(values).problem()
        equations, x0 = equations.flattened(x0)
        bounds = equations.bounds or (jnp.full_like(x0, -jnp.inf), jnp.full_like(x0, jnp.inf))
        return _Start._make([jnp.clip(x0, *bounds), *bounds, equations.valid()])

    def residual(self, shared: Array, own: Array, values: list[Array]) -> Array:
        curve = self.curve(values)
        return (curve.distances or curve.equations).residual(self.joined(shared, own))

    def kept_residual(self, shared: Array, own: Array, values: list[Array], kept: Array) -> Array:
        (shared, own), _ = gated(kept, (shared, own), [])
        return jnp.where(kept, self.residual(shared, own, values), 0)

    def solved(
        self, whole: Solution, own: Array, values: list[Array], kept: Array, status: Array
    ) -> tuple[Solution, Any, Array, Array]:
        """The curve's solution, the bounds of its parameters, their information and its points."""
        curve = self.curve(values)
        equations = curve.distances or curve.equations
        unknowns = equations.settings.unknowns.unravel(self.joined(whole.x[0], own))
        equations, x = equations.flattened(unknowns)
        outputs = gated(kept, equations.outputs(x), [])[0]
        status = jnp.where(kept, whole.status, status)
        solution = replace(whole, x=unknowns, **outputs._asdict())
        if curve.distances is not None:
            equations, x, is_pointwise = orthogonal.projected(equations, x)
            status = jnp.where(is_pointwise, status, Status.INVALID_INPUT.value)
            solution = orthogonal.presented(solution)
        solution = replace(solution, status=status, success=status == Status.SUCCESS.value)
        rows = jnp.where(kept, information(equations, x, curve.noise), 0)
        return solution, equations.bounds, rows, jnp.where(kept, curve.noise.points, 0)

    def fit(self, solution: Solution, bounds: Any, errors: Uncertainty, values: list[Array]) -> Fit:
        curve = self.curve(values)
        fields = fields_of(curve.parameters, solution, curve.start, bounds, errors)
        return Fit(**fields, _parameters=curve.parameters, _level=curve.level)


@compiled
def _fit(parts: list[_Part], inputs: list[list[Array]]) -> list[Fit]:
    first, (places, _) = parts[0].example, parts[0].places
    starts = [jax.vmap(part.start)(values) for part, values in zip(parts, inputs, strict=True)]
    shared, lower, upper = _common_start(starts, places)
    owns, kept, statuses = [], [], []
    for part, start, values in zip(parts, starts, inputs, strict=True):
        own = lax.stop_gradient(start.x[:, part.places[1]])
        residual = jax.vmap(part.residual, (None, 0, 0))(shared, own, values)
        kept.append(
            start.is_valid & jnp.all(jnp.isfinite(residual), 1) & jnp.all(jnp.isfinite(own), 1)
        )
        statuses.append(
            jnp.where(start.is_valid, Status.NONFINITE.value, Status.INVALID_INPUT.value)
        )
        owns.append(own)
    # One that is left out takes another's data, so that no derivative meets its NaN.
    stand_ins = [jnp.where(flags, jnp.arange(len(flags)), jnp.argmax(flags)) for flags in kept]
    sound, owns, starts = (
        [jax.tree.map(lambda a: a[rows], tree) for tree, rows in zip(trees, stand_ins, strict=True)]  # noqa: B023
        for trees in (inputs, owns, starts)
    )
    owns = list(map(jnp.nan_to_num, owns))
    bounds = first.equations.bounds and [
        (
            common,
            [start[side][:, part.places[1]] for part, start in zip(parts, starts, strict=True)],
        )
        for side, common in ((1, lower), (2, upper))
    ]
    equations, x0 = _posed(parts, (shared, owns), (sound, kept), bounds)
    whole = solve(equations, x0)

    solved = [
        jax.vmap(partial(part.solved, replace(whole, residual=None)))(*rest)
        for part, *rest in zip(parts, whole.x[1], sound, kept, statuses, strict=True)
    ]
    solutions, boxes, rows, points = zip(*solved, strict=True)
    movable = [
        jnp.ones(own.shape[:2], bool) if box is None else box[0] < box[1]
        for box, own in zip(boxes, rows, strict=True)
    ]
    errors, dof = uncertainties(
        rows, movable, points, solutions, places, whole.cost, first.noise.absolute
    )
    fits = [
        jax.vmap(part.fit)(solutions[i], boxes[i], errors[i], inputs[i])
        for i, part in enumerate(parts)
    ]
    return (
        fits if first.level is None else _with_intervals(parts, fits, errors, equations, whole, dof)
    )


def _common_start(starts: list[_Start], places: np.ndarray) -> tuple[Array, Array, Array]:
    """The median of the curves' starts for the shared unknowns, and bounds that suit them all."""
    is_valid = jnp.concatenate([start.is_valid for start in starts])[:, None]
    x, lower, upper = (jnp.concatenate([start[i][:, places] for start in starts]) for i in range(3))
    lower = jnp.max(jnp.where(is_valid, lower, -jnp.inf), 0)
    upper = jnp.min(jnp.where(is_valid, upper, jnp.inf), 0)
    median = jnp.nanmedian(jnp.where(is_valid & jnp.isfinite(x), x, jnp.nan), 0)
    return lax.stop_gradient(jnp.clip(median, lower, upper)), lower, upper


def _posed(parts: list[_Part], x0: Any, args: Any, bounds: Any) -> tuple[Equations, Any]:
    def residual(x: Any, inputs: Any, kept: Any) -> list[Array]:
        return [
            jax.vmap(part.kept_residual, (None, 0, 0, 0))(x[0], *rest)
            for part, *rest in zip(parts, x[1], inputs, kept, strict=True)
        ]

    pattern = arrowhead(
        [
            (len(own), part.pattern[:, part.places[0]], part.pattern[:, part.places[1]])
            for part, own in zip(parts, x0[1], strict=True)
        ]
    )
    options = parts[0].options
    options = replace(options, linear_solver=for_blocks(options.linear_solver, pattern))
    return pose(residual, x0, args, options, needs_root=False, bounds=bounds)


def _with_intervals(
    parts: list[_Part],
    fits: list[Fit],
    errors: list[Uncertainty],
    equations: Equations,
    whole: Solution,
    dof: Array,
) -> list[Fit]:
    first, layout = parts[0].example, equations.settings.unknowns
    assert first.level is not None
    rise, deviations = intervals.threshold(whole.cost, dof, first.level, first.noise.absolute)
    count, places = len(first.parameters.free), []  # of each curve's parameters among the unknowns
    used = len(parts[0].places[0])
    for part, own in zip(parts, whole.x[1], strict=True):
        both = np.empty((len(own), part.pattern.shape[1]), int)
        both[:, part.places[0]] = np.arange(len(part.places[0]))
        both[:, part.places[1]] = used + np.arange(own.size).reshape(own.shape)
        places, used = [*places, both[:, :count]], used + own.size
    steps = jnp.full(layout.size, -1, whole.cost.dtype)
    for where, fit, own in zip(places, fits, errors, strict=True):
        steps = steps.at[where].max(jnp.where(fit.success[:, None], deviations * own.stderr, -1))
    wanted = np.unique(np.concatenate(places))
    steps = jnp.where(steps[wanted] >= 0, steps[wanted], jnp.nan)
    ends = intervals.ends(*equations.flattened(whole.x), whole.cost, rise, wanted, steps)
    return [
        jax.vmap(having_intervals, (0, 1))(
            fit,
            jnp.where(fit.success[None, :, None], ends[:, np.searchsorted(wanted, where)], jnp.nan),
        )
        for fit, where in zip(fits, places, strict=True)
    ]
