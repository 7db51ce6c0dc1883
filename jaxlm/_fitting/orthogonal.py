"""Errors in x as well: orthogonal distance regression, after Boggs, Byrd and Schnabel (1987).

Each x may move by δ times its error, at a cost of δ². The unknowns are the parameters and the δ,
and each point's δ are one block for the Schur elimination.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.primitive import apply
from .._linear.arithmetic import norm
from .._linear.jacobian import probe
from .._linear.residual import Modes
from .._problems.equations import Equations, pose
from .._problems.options import Options
from .._problems.patterns import arrowhead, for_blocks
from .._solution import Solution, Status
from .arrays import as_numbers, numbers_of
from .data import Checks, Data, point_axes
from .misfit import Misfit
from .model import Model
from .predictors import Predictors, as_predictors

Errors = dict[str, Any]  # by the label of a column, with a row for each point


def as_errors(
    sigma_x: Any, x: Predictors, shape: tuple[int, ...], dtype: Any, checks: Checks, real: Any
) -> tuple[Errors, Any]:
    """The errors of the predictors that have any, and `real` without the points that miss one."""
    columns = {label: values for label, values in x.numeric.items() if point_axes(values, shape)}
    if not columns:
        raise ValueError(f"`sigma_x` needs an x for each point of `ydata`, whose shape is {shape}.")
    errors = {}
    for label, given in _by_label(sigma_x, x, columns).items():
        spread = _like(columns[label], given, shape).astype(dtype)
        errors[label] = _by_point(spread, shape)
    if checks.nan_policy == "omit":
        for label, values in errors.items():
            xp = numbers_of(values)
            present = ~xp.isnan(values).any(1).reshape(shape)
            errors[label] = xp.where(xp.isnan(values), 0, values)
            real = present if real is None else present & real
    for values in errors.values():
        message = "`sigma_x` must be finite and not negative. Give 0 for an x that is exact."
        checks.require((values >= 0) & (values < np.inf), message)
    return errors, real


def _by_label(sigma_x: Any, x: Predictors, columns: dict[str, Any]) -> dict[str, Any]:
    if "xdata" in x.columns or np.isscalar(sigma_x) or getattr(sigma_x, "ndim", None) == 0:
        return dict.fromkeys(columns, sigma_x)
    if isinstance(sigma_x, list | tuple):
        given = {f"xdata[{i}]": part for i, part in enumerate(sigma_x)}
    else:
        numbers = partial(as_numbers, "sigma_x")
        arrays = jax.tree.map(numbers, sigma_x, is_leaf=lambda node: isinstance(node, list))
        given = as_predictors(arrays).columns
    if not given or not set(given) <= set(columns):
        raise ValueError(
            f"`sigma_x` must be a scalar, or have entries for some of {', '.join(columns)}."
        )
    return given


def _like(column: Any, given: Any, shape: tuple[int, ...]) -> Any:
    """`given`, in the shape of the column. A sequence may have an entry for each predictor."""
    is_stack = column.ndim > len(shape) and min(point_axes(column, shape) or ()) > 0
    is_listed = isinstance(given, list | tuple) or np.ndim(given) == 1
    if is_stack and is_listed and len(given) == len(column):
        rows = [_like(row, part, shape) for row, part in zip(column, given, strict=True)]
        return numbers_of(rows).stack(rows)
    given = as_numbers("sigma_x", given)
    try:
        return numbers_of(given).broadcast_to(given, column.shape)
    except ValueError:
        raise ValueError(
            f"`sigma_x` has shape {given.shape}, but must be a scalar, have the shape of `xdata`, "
            f"{column.shape}, or have an entry for each predictor."
        ) from None


def _by_point(column: Any, shape: tuple[int, ...]) -> Any:
    count = math.prod(shape)
    is_last = min(point_axes(column, shape) or ()) > 0
    return column.reshape(-1, count).T if is_last else column.reshape(count, -1)


def distances(exact: Equations, x0: Array, args: Any, options: Options) -> Equations:
    """From the equations of the fit that takes x as exact. Each point has its misfit, then δ."""
    misfit, data, _, errors = args
    refused = {
        "a `jac` function": exact.jac is not None,
        "a robust `loss`": exact.loss is not None,
        '`estimator="poisson"`': misfit.poisson,
        "a covariance matrix for `sigma`": data.factor is not None,
    }
    if clashes := [name for name, is_given in refused.items() if is_given]:
        raise ValueError(f"`sigma_x` can't be combined with {clashes[0]}. Leave one of them out.")
    moves = np.zeros((data.y.size, sum(part.shape[1] for part in errors.values())), x0.dtype)
    bounds = exact.bounds and ((exact.bounds[0][0], None), (exact.bounds[1][0], None))
    solver = for_blocks(options.linear_solver, _pattern(len(x0), moves.shape))
    fn = partial(_distances, exact.settings.derivative_modes)
    options, sound = replace(options, linear_solver=solver), exact.sound
    return pose(fn, (x0, moves), args, options, needs_root=False, bounds=bounds, sound=sound)[0]


def _distances(
    modes: Modes, unknowns: Any, misfit: Misfit, data: Data, held: Any, errors: Errors
) -> Any:
    free, moves = unknowns

    def misfits_at(moves: Array) -> tuple[Array, Any]:
        model = _moved(misfit.model, data.y.shape, errors, moves)
        output = replace(misfit, model=model)(free, data, held)
        return output if misfit.has_aux else (output, None)

    if modes.forward:
        misfits, jvp, aux = jax.linearize(misfits_at, moves, has_aux=True)
        seeds = np.eye(moves.shape[1], dtype=moves.dtype)
        slopes = jnp.stack([jvp(jnp.broadcast_to(seed, moves.shape)).ravel() for seed in seeds], 1)
    else:
        misfits, vjp, aux = jax.vjp(misfits_at, moves, has_aux=True)
        (slopes,) = vjp(jnp.ones_like(misfits))
    # If y is far more exact than x, the minimum lies in a valley narrower than the rounding of y.
    # So y's error gains a small part of that which x causes. A weight moves by its square.
    part = float(jnp.finfo(moves.dtype).eps) ** 0.25 / 4
    slopes = jnp.where(jnp.hstack([*errors.values()]) > 0, part * slopes, 0)
    misfits /= jnp.sqrt(1 + jnp.sum(jnp.square(slopes), 1)).reshape(misfits.shape)
    moves = moves.reshape(*misfits.shape, -1).astype(misfits.dtype)
    both = jnp.concatenate([misfits[..., None], moves], -1)
    return (both, aux) if misfit.has_aux else both


def _moved(model: Model, shape: tuple[int, ...], errors: Errors, moves: Array) -> Model:
    shape, columns, used = shape if model.rows is None else model.rows.shape, {}, 0
    for label, error in errors.items():
        shift, column = error * moves[:, used : used + error.shape[1]], model.x.columns[label]
        shift, used = shift if model.rows is None else shift[model.rows], used + error.shape[1]
        is_last = min(point_axes(column, shape) or ()) > 0
        columns[label] = column + (shift.T if is_last else shift).reshape(column.shape)
    return replace(model, x=model.x.having(columns))


def _pattern(parameters: int, moves: tuple[int, ...]) -> Any:
    points, predictors = moves
    shared = np.arange(1 + predictors)[:, None] == np.zeros(parameters)
    own = np.vstack([np.ones(predictors), np.eye(predictors)])
    return arrowhead([(points, shared, own)])


def pattern(equations: Equations) -> Any:
    ((parameters,), _), (moves, _) = equations.settings.unknowns.leaves
    return _pattern(parameters, moves)


def start(equations: Equations, x0: Array) -> tuple[Array, Any]:
    return x0, np.zeros(*equations.settings.unknowns.leaves[1])


def projected(equations: Equations, solution: Solution) -> tuple[Equations, Solution]:
    """Flat equations in the parameters alone, with the same cost and covariance; and the solution.

    Their residuals are the distances to the model's tangents. The input is invalid unless each
    point follows its own x alone, as those tangents assume.
    """
    equations, x = equations.flattened(solution.x)
    (free, moves), bare = equations.settings.unknowns.unravel(x), replace(equations, blocks=None)
    slopes, is_pointwise = apply("slopes", _slopes, bare, x)
    lengths = norm(jnp.append(slopes, jnp.ones((len(moves), 1), x.dtype), 1))
    args = bare, moves, jnp.sum(slopes * moves, 1), lengths
    bounds = equations.bounds and tuple(side[: len(free)] for side in equations.bounds)
    reduced, _ = pose(_to_tangents, free, args, Options(), needs_root=False, bounds=bounds)
    return reduced.flattened(free)[0], _presented(solution, is_pointwise)


def _slopes(equations: Equations, x: Array) -> tuple[Array, Array]:
    """Of each misfit in its own δ, and whether that explains a random move of them all."""
    free, moves = equations.settings.unknowns.unravel(x)
    jvp, _ = equations.linearizable().operators(x)

    def along(change: Any) -> Array:
        direction = jnp.append(np.zeros(free.shape, x.dtype), jnp.broadcast_to(change, moves.shape))
        return jvp(direction).reshape(len(moves), -1)[:, 0]

    slopes = jnp.stack(list(map(along, np.eye(moves.shape[1], dtype=x.dtype))), 1)
    change = probe(moves.ravel(), 0).reshape(moves.shape)
    error = jnp.abs(along(change) - jnp.sum(slopes * change, 1))
    return slopes, ~jnp.any(error > equations.settings.eps ** (1 / 3) * jnp.max(jnp.abs(slopes)))


def _to_tangents(
    free: Array, equations: Equations, moves: Array, offsets: Array, lengths: Array
) -> Array:
    misfits = equations.value(jnp.append(free, moves)).reshape(len(moves), -1)[:, 0]
    return (misfits - offsets) / lengths


def _presented(solution: Solution, is_valid: Array) -> Solution:
    """With the parameters alone for x, and the misfits and each predictor's δ in rows."""
    history = solution.history and solution.history._replace(x=solution.history.x[0])
    residual = jnp.moveaxis(solution.residual, -1, 0)
    status = jnp.where(is_valid, solution.status, Status.INVALID_INPUT.value)
    shown = replace(solution, x=solution.x[0], residual=residual, history=history)
    return replace(shown, status=status, success=solution.success & is_valid)
