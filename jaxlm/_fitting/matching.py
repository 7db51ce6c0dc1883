"""Bringing one input to the labels and the unit of another."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._tracing.numpy_like import is_pandas
from .predictors import leaves_of, mapped
from .reading import as_numbers, columns_in, is_nested, is_xarray, labels_of, unit_of, warn_caller


def matched(x: Any, y: Any, sigma: Any, sigma_x: Any) -> tuple[Any, Any, Any]:
    """x and the errors of one curve, with whatever is labelled in the order of its points."""
    if sigma_x is None and not labels_of(y):
        return x, sigma, sigma_x
    x = mapped(partial(_like, "xdata", y), x, labels_of)
    of_x = next(iter(leaves_of(x, labels_of)), y)
    sigma_x = mapped(partial(_like, "sigma_x", of_x), sigma_x, labels_of)
    return x, _like("sigma", y, sigma), sigma_x


def _like(name: str, y: Any, given: Any) -> Any:
    wanted, rank = labels_of(y), len(labels_of(given))
    if is_xarray(y) and is_xarray(given) and {*given.dims} & {*y.dims}:
        given = given.transpose(..., *y.dims) if {*y.dims} <= {*given.dims} else given
        return aligned(name, given, [y.indexes.get(dim) for dim in given.dims])
    if name == "sigma" and len(wanted) == 1:  # Both axes of a covariance run over the points.
        return aligned(name, given, wanted * rank)
    # SciPy pairs x and y by position, which a lag or a plot of quantiles relies on.
    return aligned(name, given, wanted if name == "sigma" else wanted[:1], name != "xdata")


def aligned(name: str, given: Any, wanted: Sequence[Any], reorders: bool = True) -> Any:
    """With each axis in the order of the `wanted` labels. Rows that are only numbered have none."""
    for axis, (own, labels) in enumerate(zip(labels_of(given), wanted, strict=False)):
        if own is None or labels is None or len(own) != len(labels):
            continue
        places = order_of(own, labels)
        is_numbered = places != slice(None) and (_is_numbered(own) or _is_numbered(labels))
        if isinstance(places, list) and reorders:
            if is_numbered and is_pandas(given):  # The numbers may be only pandas' default.
                warn_caller(
                    f"`{name}` has its rows in another order than its data, and is matched by "
                    "label. To match it by position, pass `.to_numpy()`."
                )
            given = _taken(name, given, places, axis)
        elif isinstance(places, list) or not (places or is_numbered):
            fault = f"`{name}` has other labels than its data: {differing(own, labels)}."
            remedy = "Align them, or pass `.to_numpy()`."
            if name != "xdata":
                raise ValueError(f"{fault} {remedy}")
            warn_caller(f"{fault} They are matched by position, as in SciPy. {remedy}")
    return given


def _is_numbered(labels: Any) -> bool:
    return np.array_equal(labels, np.arange(len(labels)))


def order_of(own: Any, labels: Any) -> Any:
    """The index that puts `own` in the order of `labels`. None unless each label has one place."""
    if own.equals(labels) if hasattr(own, "equals") else list(own) == list(labels):
        return slice(None)
    if {str(getattr(side, "dtype", "")) for side in (own, labels)} == {"float32", "float64"}:
        return order_of(own.astype(np.float32), labels.astype(np.float32))
    places = {label: i for i, label in enumerate(own)}
    is_same = len(places) == len(own) == len(labels) and places.keys() == set(labels)
    return [places[label] for label in labels] if is_same else None


def differing(own: Any, labels: Any) -> str:
    pairs = [(a, b) for a, b in zip(own, labels, strict=False) if a != b][:3]
    return ", ".join(f"{a} beside {b}" for a, b in pairs) or f"{len(own)} beside {len(labels)}"


def _taken(name: str, given: Any, places: list[int], axis: int) -> Any:
    if is_xarray(given):
        return given.isel({list(given.dims)[axis]: places})
    return (given if is_pandas(given) else as_numbers(name, given)).take(places, axis)


def by_parameter(name: str, given: Any, names: list[str]) -> Any:
    """Values whose labels are names of parameters: in the order of those, or else as a dict."""
    for axis, own in enumerate(labels_of(given)):
        if own is None or set(names).isdisjoint(own):
            continue
        places = order_of(own, names[: len(own)])
        if np.ndim(given) == 1 and (places is None or name != "p0"):
            return dict(zip(own, as_numbers(name, given), strict=True))
        given = _taken(name, given, places, axis) if isinstance(places, list) else given
    return given


def in_units(name: str, errors: Any, values: Any) -> Any:
    """The errors of some values, in the unit of those. Plain numbers are taken as given."""
    if (own := _parts(errors)) is None and unit_of(errors) is None:
        return errors
    if (theirs := _parts(values)) and own is None and isinstance(errors, list | tuple):
        own = dict(enumerate(errors)) if len(errors) == len(theirs) else None
    if own is not None or theirs is not None:
        own = dict.fromkeys(theirs or (), errors) if own is None else own
        parts = {k: in_units(name, e, (theirs or {}).get(k, values)) for k, e in own.items()}
        if all(parts[key] is own[key] for key in own):
            return errors
        return parts if columns_in(errors) or columns_in(values) else list(parts.values())
    unit, wanted = unit_of(errors), unit_of(values)
    if wanted is None or _name_of(unit) == _name_of(wanted):
        return errors
    numbers = as_numbers(name, errors)
    power = 2 if name == "sigma" and numbers.ndim == 2 and as_numbers(name, values).ndim == 1 else 1
    with suppress(TypeError, ValueError):
        if float(unit**2 / wanted) == 1:  # the root of counts
            return errors
    try:
        numbers = numbers * float(unit / wanted**power)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` is in {_name_of(unit)} and its data in {_name_of(wanted)}, and no "
            "conversion is known. Give both one unit, spelt alike, or pass plain numbers."
        ) from None
    return type(errors)(numbers, errors.coords, errors.dims) if is_xarray(errors) else numbers  # pyright: ignore


def _parts(value: Any) -> dict[Any, Any] | None:
    is_listed = is_nested(value) and any(map(np.ndim, value[:32]))
    return dict(enumerate(value)) if is_listed else columns_in(value)


def _name_of(unit: Any) -> str:
    name = str(getattr(unit, "unit", getattr(unit, "units", unit)))
    return "K" if name in ("deg_C", "degC") else name  # The two have the same steps.


def warn_of_units(name: str, curves: Any) -> None:
    units = map(unit_of, curves if is_nested(curves) else ())
    if len(names := {_name_of(unit) for unit in units if unit is not None}) > 1:
        warn_caller(
            f"The curves of `{name}` are in different units, {sorted(names)}, and each is fitted "
            "in its own. To compare or share their parameters, convert them to one."
        )
