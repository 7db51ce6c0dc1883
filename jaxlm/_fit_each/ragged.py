"""Curves of any lengths, as rows of common columns. They are padded to a few lengths."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from .._fitting.fit import Fit
from .._fitting.predictors import Predictors, mapped
from .._fitting.reading import common_dtype, numbers_of, warn_caller
from .._fitting.request import Request
from .._tracing.functions import is_traced
from .curves import Curves, Each
from .models import Needs, Unread, needs_of
from .running import Run
from .shapes import with_parameters

# Fitting this many points of padding takes a small part of the time of one more compilation.
_SPARE_POINTS = 2**19
_MANY_LENGTHS = 30
_MOST_PADDING = 4  # Otherwise a curve is padded to at most this many times its length.
# Curves to fit as a batch, its length, and whether the model gets their x as numbers
_Group = tuple[np.ndarray, int, bool]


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


def fit_rows(request: Request, grouping: Grouping, run: Run) -> Fit:
    """`xdata` is parsed already. It, `ydata` and the errors are in `Rows` or `Each`, or common."""
    if not grouping.order.size:
        raise ValueError("`ydata` is empty. A fit needs data.")
    x, count = request.xdata, len(grouping.lengths)
    columns = [request.ydata, *x.numeric.values()]
    dtype = common_dtype(*(getattr(column, "values", column) for column in columns))
    request = with_parameters(request, (count,), dtype)
    groups = list(_groups(request, grouping, dtype, len(run.shared)))
    batches = [Curves(_selected(request, grouping, g), (len(g[0]),), dtype) for g in groups]
    fits = run.batches(batches, has_residual=False)
    order = np.argsort(np.concatenate([members for members, _, _ in groups]))
    try:
        return jax.tree.map(lambda *parts: numbers_of(parts).concatenate(parts)[order], *fits)
    except (TypeError, ValueError) as error:
        raise ValueError("With `has_aux`, every curve must give aux of one shape.") from error


def _groups(request: Request, grouping: Grouping, dtype: Any, shared: int) -> Iterator[_Group]:
    lengths, x = grouping.lengths, request.xdata

    def example(size: Any) -> dict[str, Any]:
        def blank(part: Rows | Each) -> Any:
            shape = list(part.values.shape)
            if isinstance(part, Rows):
                shape[part.axis] = size
            return jax.ShapeDtypeStruct(shape if isinstance(part, Rows) else shape[1:], dtype)

        varying = {k: part for k, part in x.numeric.items() if isinstance(part, Rows | Each)}
        return mapped(blank, varying, (Rows, Each))

    needs, free = needs_of(request, example, lengths, dtype)
    if needs is Needs.NOTHING:
        yield from ((members, size, False) for members, size in _padded_groups(lengths))
        return
    # A curve that is too short only has to fail, so it borrows a length that the model accepts.
    is_short = lengths < max(free - shared, 1)
    is_alone = ~is_short & ((needs is Needs.VALUES) | _misses_x(x, grouping))
    sizes = np.where(is_short, lengths.max(), lengths)
    if (count := len(np.unique(sizes))) > _MANY_LENGTHS:
        warn_caller(
            f"The model is compiled for each of {count} lengths, which is slow, since "
            f"{'it has aux' if request.options.has_aux else needs.value}. Work out what you can "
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


def _selected(request: Request, grouping: Grouping, group: _Group) -> Request:
    """For some of the curves, at one length."""
    members, size, is_concrete = group
    lengths, x = grouping.lengths[members], request.xdata

    def select(part: Rows | Each, members: np.ndarray = members) -> Each:
        if isinstance(part, Each):
            is_ragged = isinstance(values := part.values, list)
            return Each(_matrices(values, members, size) if is_ragged else values[members])
        xp, rows = numbers_of(part.values), grouping.rows(members, size)
        return Each(xp.moveaxis(xp.take(part.values, rows, part.axis), part.axis, 0))

    selected = replace(request, xdata=None).mapped(lambda _, part: select(part), (Rows, Each))
    if is_concrete:
        shown = members[:1] if lengths[0] == size else np.argmax(grouping.lengths, keepdims=True)
        x = mapped(lambda part: select(part, shown).values[0, ...], x, (Rows, Each))
        if request.nan_policy != "raise" and request.check_finite is None:
            selected = replace(selected, check_finite=False)
    else:
        x = mapped(select, Unread.instead(x, size), (Rows, Each))
    return replace(selected, xdata=x, real=Each(np.arange(size) < lengths[:, None]))


def _matrices(matrices: list[Any], members: np.ndarray, size: int) -> Any:
    xp = numbers_of(matrices)
    return xp.stack([xp.pad(matrices[i], (0, size - len(matrices[i]))) for i in members])
