"""Lists of curves, joined into common columns."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from .._fitting.data import point_axes
from .._fitting.matching import matched
from .._fitting.predictors import as_predictors
from .._fitting.reading import as_numbers, is_nested, labels_of, numbers_of
from .._fitting.request import Request
from .curves import Each
from .ragged import Grouping, Rows


def is_ragged(xdata: Any, ydata: Any) -> bool:
    """Whether a list of curves comes with a list of their predictors."""
    if not (isinstance(xdata, list) or (isinstance(xdata, tuple) and isinstance(ydata, tuple))):
        return False
    if not ydata or not xdata or np.isscalar(ydata[0]) or np.isscalar(xdata[0]):
        return False
    return np.ndim(ydata[0]) == 1 and (len(xdata) == len(ydata) or len(set(map(len, ydata))) > 1)


def as_rows(request: Request) -> tuple[Request, Grouping]:
    request = _matched(request)
    curves = [as_numbers("ydata", curve) for curve in request.ydata]
    if len(request.xdata) != len(curves) or any(curve.ndim != 1 for curve in curves):
        raise ValueError(
            f"`ydata` must be a list of 1-D curves, and `xdata` a list with the x of each. Got "
            f"{len(curves)} and {len(request.xdata)} entries."
        )
    lengths = np.array([len(curve) for curve in curves])
    parsed = [as_predictors(_as_arrays(x)) for x in request.xdata]
    longest, filled = int(np.argmax(lengths)), np.flatnonzero(lengths)
    # An empty curve may have any x.
    parsed = [x if length else parsed[longest] for x, length in zip(parsed, lengths, strict=True)]
    if any(set(x.columns) != set(parsed[longest].columns) for x in parsed):
        raise ValueError("The entries of `xdata` must all have the same columns.")

    def column(label: str) -> Rows | Each:
        parts = [x.columns[label] for x in parsed]
        if (axes := point_axes(parts[longest], (int(lengths[longest]),))) is None:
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
    x = replace(parsed[longest].having(columns), refusals=refusals)
    y = Rows(numbers_of(curves).concatenate([curves[i] for i in filled] or curves))
    errors = {name: _errors(name, getattr(request, name), lengths) for name in ("sigma", "sigma_x")}
    return replace(request, xdata=x, ydata=y, **errors), Grouping(np.arange(lengths.sum()), lengths)


def _matched(request: Request) -> Request:
    """With what is labelled in the order of its own curve."""
    given, count = (
        (request.xdata, request.ydata, request.sigma, request.sigma_x),
        len(request.ydata),
    )
    if not any(labels_of(own[0]) for own in given if is_nested(own)):
        return request
    lists = [own if is_nested(own) and len(own) == count else [None] * count for own in given]
    x, *errors = map(list, zip(*map(matched, *lists), strict=True))
    sigma, sigma_x = (
        new if own is old else old
        for new, own, old in zip(errors, lists[2:], given[2:], strict=True)
    )
    return replace(
        request, xdata=x if lists[0] is given[0] else given[0], sigma=sigma, sigma_x=sigma_x
    )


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
            rows = [xp.broadcast_to(part, (*lead, n)) for part, n in pairs]
            return Rows(xp.concatenate(rows, -1), len(lead))
    raise ValueError(
        f"`{name}` must be a scalar, or a list with an entry for each of the {count} curves: a "
        "scalar, or an array like that curve."
    )
