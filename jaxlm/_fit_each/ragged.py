"""Curves of any lengths, as rows of common columns. They are padded to a few lengths."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import jax
import numpy as np

from .._fitting.arrays import as_numbers, common_dtype, numbers_of, warn_caller
from .._fitting.data import point_axes
from .._fitting.fit import Fit
from .._fitting.predictors import Predictors, as_predictors
from .._tracing.functions import is_traced
from .curves import Curves, Each, mapped, with_each
from .models import Needs, Unread, needs_of
from .running import Run
from .shapes import with_parameters

# Fitting this many points of padding takes a small part of the time of one more compilation.
_SPARE_POINTS = 2**19
_MANY_LENGTHS = 30
_MOST_PADDING = 4  # Otherwise a curve is padded to at most this many times its length.


@dataclass(frozen=True, eq=False)
class Rows:
    """A value for each point of every curve, along one axis."""

    values: Any
    axis: int = 0


@dataclass(frozen=True)
class Grouping:
    order: np.ndarray  # the rows, curve after curve
    lengths: np.ndarray

    def rows(self, members: np.ndarray, size: int) -> np.ndarray:
        """Those of some curves, with the last of each repeated."""
        starts, lengths = (np.cumsum(self.lengths) - self.lengths)[members], self.lengths[members]
        places = starts[:, None] + np.minimum(np.arange(size), lengths[:, None] - 1)
        return self.order.take(places, mode="clip")


def fit_rows(arguments: Mapping[str, Any], grouping: Grouping, run: Run) -> Fit:
    """`xdata` is parsed already. It, `ydata` and the errors are in `Rows` or `Each`, or common."""
    if not grouping.order.size:
        raise ValueError("`ydata` is empty. A fit needs data.")
    x, count = arguments["xdata"], len(grouping.lengths)
    dtype = common_dtype(
        *(getattr(part, "values", part) for part in [arguments["ydata"], *x.numeric.values()])
    )
    arguments = with_parameters(arguments, (count,), dtype)
    groups = list(_groups(arguments, grouping, dtype))
    batches = [
        Curves(_selected(arguments, grouping, *group), (len(group[0]),), dtype) for group in groups
    ]
    fits = run.batches(batches, has_residual=False)
    order = np.argsort(np.concatenate([members for members, _, _ in groups]))
    try:
        return jax.tree.map(lambda *parts: numbers_of(parts).concatenate(parts)[order], *fits)
    except (TypeError, ValueError) as error:
        raise ValueError("With `has_aux`, every curve must give aux of one shape.") from error


def _groups(
    arguments: Mapping[str, Any], grouping: Grouping, dtype: Any
) -> Iterator[tuple[np.ndarray, int, bool]]:
    """Curves to fit as a batch, its length, and whether the model gets their x as numbers."""
    lengths, x = grouping.lengths, arguments["xdata"]
    longest = np.argmax(lengths, keepdims=True)

    def example(size: Any) -> dict[str, Any]:
        def blank(part: Rows | Each) -> Any:
            shape = list(part.values.shape)
            if isinstance(part, Rows):
                shape[part.axis] = size
            return jax.ShapeDtypeStruct(shape if isinstance(part, Rows) else shape[1:], dtype)

        varying = {k: part for k, part in x.numeric.items() if isinstance(part, Rows | Each)}
        return mapped(blank, varying, (Rows, Each))

    needs, least = needs_of(arguments, example, int(lengths.max()), dtype)
    if needs is Needs.NOTHING:
        yield from ((members, size, False) for members, size in _padded_groups(lengths))
        return
    # A curve that is too short only has to fail, so it borrows a length that the model accepts.
    is_short = lengths < least
    is_alone = ~is_short & ((needs is Needs.VALUES) | _misses_x(x, grouping))
    sizes = np.where(is_short, max(lengths[longest[0]], 1), lengths)
    if (count := len(np.unique(sizes))) > _MANY_LENGTHS:
        warn_caller(
            f"The model is compiled for each of {count} lengths, which is slow, since "
            f"{'it has aux' if arguments['has_aux'] else needs.value}. Work out what you can "
            "beforehand, and pass it as another column of `xdata`."
        )
    for member in np.flatnonzero(is_alone):
        yield np.array([member]), int(lengths[member]), True
    for size in np.unique(sizes[~is_alone]):
        members = np.flatnonzero((sizes == size) & ~is_alone)
        yield members, int(size), needs is Needs.VALUES


def _padded_groups(lengths: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    left = np.arange(len(lengths))
    while left.size:
        longest = max(int(lengths[left].max()), 2)
        unit = 1 << max(longest.bit_length() - 3, 2)  # so that other tables find it compiled
        size = -(-longest // unit) * unit
        is_short = lengths[left] * _MOST_PADDING < longest
        is_short &= np.sum(is_short) * size > _SPARE_POINTS and longest > _MOST_PADDING**2
        yield left[~is_short], size
        left = left[is_short]


def _misses_x(x: Predictors, grouping: Grouping) -> np.ndarray:
    """Such a point must be dropped before a model that mixes points sees it."""
    curves = np.repeat(np.arange(len(grouping.lengths)), grouping.lengths)
    misses = np.zeros(len(grouping.lengths), bool)
    for part in x.numeric.values():
        if isinstance(part, Rows) and not is_traced(part.values):
            holes = np.isnan(np.moveaxis(part.values, part.axis, 0)[grouping.order])
            misses[curves[holes.reshape(len(curves), -1).any(1)]] = True
    return misses


def _selected(
    arguments: Mapping[str, Any],
    grouping: Grouping,
    members: np.ndarray,
    size: int,
    is_concrete: bool,
) -> dict[str, Any]:
    """The arguments for some of the curves, at one length."""
    lengths, x = grouping.lengths[members], arguments["xdata"]

    def select(part: Rows | Each, members: np.ndarray = members) -> Each:
        if isinstance(part, Each):
            return Each(
                _matrices(part.values, members, size)
                if isinstance(part.values, list)
                else part.values[members]
            )
        xp = numbers_of(part.values)
        return Each(
            xp.moveaxis(xp.take(part.values, grouping.rows(members, size), part.axis), part.axis, 0)
        )

    selected = with_each(lambda _, part: select(part), {**arguments, "xdata": None}, (Rows, Each))
    if is_concrete:
        shown = members[:1] if lengths[0] == size else np.argmax(grouping.lengths, keepdims=True)
        selected["xdata"] = mapped(lambda part: select(part, shown).values[0, ...], x, (Rows, Each))
        if arguments["nan_policy"] != "raise" and arguments["check_finite"] is None:
            selected["check_finite"] = False
    else:
        selected["xdata"] = mapped(select, Unread.instead(x, size), (Rows, Each))
    return selected | {"real": Each(np.arange(size) < lengths[:, None])}


def _matrices(matrices: list[Any], members: np.ndarray, size: int) -> Any:
    xp = numbers_of(matrices)
    return xp.stack([xp.pad(matrices[i], (0, size - len(matrices[i]))) for i in members])


def is_ragged(xdata: Any, ydata: Any) -> bool:
    """Whether a list of curves comes with a list of their predictors."""
    if not (isinstance(xdata, list) or (isinstance(xdata, tuple) and isinstance(ydata, tuple))):
        return False
    if not ydata or not xdata or np.isscalar(ydata[0]) or np.isscalar(xdata[0]):
        return False
    return np.ndim(ydata[0]) == 1 and (len(xdata) == len(ydata) or len(set(map(len, ydata))) > 1)


def of_lists(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], Grouping]:
    curves = [as_numbers("ydata", curve) for curve in arguments["ydata"]]
    if len(arguments["xdata"]) != len(curves) or any(curve.ndim != 1 for curve in curves):
        raise ValueError(
            f"`ydata` must be a list of 1-D curves, and `xdata` a list with the x of each. Got "
            f"{len(curves)} and {len(arguments['xdata'])} entries."
        )
    lengths = np.array([len(curve) for curve in curves])
    parsed = [as_predictors(_as_arrays(x)) for x in arguments["xdata"]]
    longest, filled = int(np.argmax(lengths)), np.flatnonzero(lengths)
    # An empty curve may have any x.
    parsed = [x if length else parsed[longest] for x, length in zip(parsed, lengths, strict=True)]
    if any(set(x.columns) != set(parsed[longest].columns) for x in parsed):
        raise ValueError("The entries of `xdata` must all have the same columns.")

    def column(label: str) -> Rows | Each:
        parts = [x.columns[label] for x in parsed]
        if (axes := point_axes(parts[longest], (lengths[longest],))) is None:
            return Each(numbers_of(parts).stack(parts))
        for i in filled:
            if parts[i].shape[axes[0] : axes[0] + 1] != (lengths[i],):
                raise ValueError(
                    f"Curve {i} has {lengths[i]} values of y, but its `{label}` has "
                    f"shape {parts[i].shape}."
                )
        return Rows(numbers_of(parts).concatenate([parts[i] for i in filled], axes[0]), axes[0])

    columns = {label: column(label) for label in parsed[longest].columns} if filled.size else {}
    refusals = {label: why for x in parsed for label, why in x.refusals.items()}
    changed = {
        "xdata": replace(parsed[longest].having(columns), refusals=refusals),
        "ydata": Rows(numbers_of(curves).concatenate([curves[i] for i in filled] or curves)),
        "sigma": _errors("sigma", arguments["sigma"], lengths),
        "sigma_x": _errors("sigma_x", arguments["sigma_x"], lengths),
    }
    return {**arguments, **changed}, Grouping(np.arange(lengths.sum()), lengths)


def _as_arrays(x: Any) -> Any:
    """A number or a text beside a curve's columns may differ from curve to curve too."""
    if isinstance(x, dict):
        return {key: np.asarray(a) if isinstance(a, Real | str) else a for key, a in x.items()}
    if isinstance(x, tuple) and any(map(np.ndim, x)):
        return getattr(x, "_make", tuple)(np.asarray(a) if np.isscalar(a) else a for a in x)
    return x


def _errors(name: str, given: Any, lengths: np.ndarray) -> Any:
    if isinstance(given, Mapping):
        return {key: _errors(name, part, lengths) for key, part in given.items()}
    if given is None or not (isinstance(given, list | tuple) or np.ndim(given)):
        return given
    parts = [as_numbers(name, part) for part in given]
    xp, count, shapes = numbers_of(parts), len(lengths), [part.shape for part in parts]
    if set(shapes) == {()} and set(lengths) == {len(parts)}:
        if len(parts) == count > 1:
            raise ValueError(
                f"`{name}` is ambiguous: it could be an error for each point or for each curve. "
                "Give a list with an array for each curve."
            )
        return Rows(xp.tile(xp.stack(parts), count))
    if len(parts) == count:
        if set(shapes) == {()}:
            return Each(xp.stack(parts))
        if name == "sigma" and shapes == [(n, n) for n in lengths]:
            return Each(parts)
        lead = max(shapes, key=len)[:-1] if name == "sigma_x" else ()
        if all(shape in ((), (*lead, n)) for shape, n in zip(shapes, lengths, strict=True)):
            pairs = zip(parts, lengths, strict=True)
            return Rows(
                xp.concatenate([xp.broadcast_to(a, (*lead, n)) for a, n in pairs], -1), len(lead)
            )
    raise ValueError(
        f"`{name}` must be a scalar, or a list with an entry for each of the {count} curves: a "
        "scalar, or an array like that curve."
    )
