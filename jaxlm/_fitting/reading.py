"""Data as users hold them: their values, mask, labels and unit. No other file knows a holder."""

import re
import sys
import warnings
from collections.abc import Mapping
from decimal import Decimal
from numbers import Complex, Real
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.changes import is_float
from .._tracing.functions import is_traced
from .._tracing.numpy_like import is_pandas

OF_PARAMETERS = ("p0", "bounds", "fixed")
_REMEDIES = {
    "M": "dates. Count them from a start, as in `(t - t[0]) / np.timedelta64(1, 'D')`",
    "m": "time spans. Give them a unit, as in `t / np.timedelta64(1, 's')`",
    "c": "complex numbers. Give the two parts apart",
}
_KINDS: dict[str, str] = dict.fromkeys(
    ("Timestamp", "datetime", "date", "datetime64", "Period"), "M"
)
_KINDS |= dict.fromkeys(("Timedelta", "timedelta", "timedelta64"), "m") | {"complex": "c"}


class NotNumbers(TypeError, ValueError):
    """Both types, as SciPy raises either."""


def numbers_of(*values: Any) -> Any:
    """Concrete data are checked on the host, where the checks can raise even under `jit`."""
    return jnp if is_traced(values) else np


def is_nested(value: Any) -> bool:
    """Whether it is a list or a tuple of more than Python's numbers."""
    return isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}


def is_xarray(value: Any) -> bool:
    """Types are asked, as a table also answers to the names of its columns."""
    return hasattr(type(value), "sizes")


def unmasked(value: Any) -> tuple[Any, Any]:
    """The entries of any array, and its mask or None. `np.asarray` alone would drop a mask."""
    value = value.data if is_xarray(value) else value
    value = value.magnitude if hasattr(type(value), "magnitude") else value  # Pint
    array = np.asanyarray(value.compute() if hasattr(type(value), "compute") else value)
    return np.asarray(getattr(array, "unmasked", array)), getattr(array, "mask", None)


def _is_table(value: Any) -> bool:
    return hasattr(type(value), "columns") or hasattr(type(value), "colnames")


def columns_in(value: Any) -> dict[Any, Any] | None:
    """Of a mapping, a record array, or a table of pandas, polars, Arrow or astropy."""
    names = getattr(getattr(value, "dtype", None), "names", None)
    if names is None and _is_table(value):
        names = list(value.column_names if hasattr(type(value), "column_names") else value.columns)
        if len(set(names)) < len(names):
            raise ValueError(f"A table has two columns of one name, among {names}. Drop one.")
    names = value if isinstance(value, Mapping) else names
    return None if names is None else {name: value[name] for name in names}


def labels_of(value: Any) -> list[Any]:
    """For each axis, its labels or None. The list is empty for what has no labels."""
    if is_pandas(value):
        return value.axes
    if is_xarray(value):
        return [getattr(value, "indexes", {}).get(dim) for dim in value.dims]
    return [None, list(columns_in(value) or ())] if _is_table(value) else []


def unit_of(value: Any) -> Any:
    """A step of one unit, as a quantity of astropy or Pint; or the name of a unit; or None."""
    if isinstance(value, list | tuple):
        return unit_of(value[0]) if value else None
    if isinstance(value, Array) or type(value) is np.ndarray or is_pandas(value):
        return None
    if is_xarray(value):
        unit = unit_of(value.data)
        return value.attrs.get("units") or None if unit is None else unit
    if hasattr(type(value), "magnitude"):  # An error is a difference, which matters for °C.
        return type(value)(1, value.units) - type(value)(0, value.units)
    unit = getattr(value, "unit", getattr(value, "units", None))
    return unit or None if isinstance(unit, str | None) else 1 * unit - 0 * unit


def title_of(name: str, value: Any) -> str:
    """How a message calls an argument."""
    column = getattr(value, "name", None)
    is_named = isinstance(column, str) and column and repr(column) not in name
    return f"`{name}`" + (f" (column {column!r})" if is_named else "")


def as_numbers(name: str, value: Any) -> Any:
    """An array of any width, with NaN for whatever is missing or masked."""
    if is_nested(value):
        if name not in OF_PARAMETERS and unit_of(value) is not None and not np.ndim(value[0]):
            if len(units := {str(unit_of(part)) for part in value}) > 1:
                raise NotNumbers(f"`{name}` mixes units: {sorted(units)}. Convert them to one.")
        parts = [as_numbers(name, part) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise NotNumbers(f"`{name}` has rows of different lengths.")
        value = numbers_of(parts).asarray(parts)
    array: Any = value
    array, mask = (array, None) if isinstance(value, jax.core.Tracer) else unmasked(value)
    if array.dtype.kind in "OSTU":
        array = array if mask is None else np.where(mask, np.nan, array.astype(object))
        entries = array.ravel().astype(object)
        array = np.array([_as_number(name, value, entries, e) for e in entries]).reshape(
            array.shape
        )
    is_real = array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)
    if not (is_real or (array.dtype.kind == "c" and name in ("ydata", "sigma"))):
        raise _refusal(name, value, _REMEDIES.get(array.dtype.kind, f"{array.dtype}"))
    return array if mask is None else np.where(mask, np.nan, array)


def _as_number(name: str, value: Any, entries: np.ndarray, entry: Any) -> float | complex:
    if entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType":
        return np.nan
    if isinstance(entry, Complex | Decimal | np.bool_) and not isinstance(entry, np.timedelta64):
        return float(entry) if isinstance(entry, Real | Decimal | np.bool_) else complex(entry)
    if isinstance(entry, str | bytes):
        raise _refusal(name, value, _text_among(entries))
    kind = type(entry).__name__
    raise _refusal(
        name, value, _REMEDIES.get(_KINDS.get(kind, ""), f"{kind}. Convert it to floats")
    )


def _text_among(entries: np.ndarray) -> str:
    """One cell that is no number makes a reader of files keep its whole column as text."""
    for row, entry in enumerate(entries):
        if isinstance(entry, str) and re.fullmatch(r"\s*[-+]?[\d.]*,[\d,.eE+-]+\s*", entry):
            return (
                f"text, such as {entry!r} in row {row}. Tell the reader of the file whether a "
                "comma marks decimals or thousands"
            )
        if isinstance(entry, str) and not re.fullmatch(r"\s*[-+]?[\d.]+([eE][-+]?\d+)?\s*", entry):
            return f"text, such as {entry!r} in row {row}. Remove such rows, or read them as NaN"
    return "text. Convert it to floats"


def _refusal(name: str, value: Any, found: str) -> NotNumbers:
    return NotNumbers(f"{title_of(name, value)} must hold real numbers, but has {found}.")


def common_dtype(*arrays: Any) -> Any:
    """The narrowest of float32 and float64 that rounds none of the arrays, if JAX allows it."""
    floats = [jnp.finfo(a.dtype).bits // 8 for a in arrays if is_float(a)]
    wide = not floats or max(floats) > 4 or any(map(_has_long_integers, arrays))
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def _has_long_integers(array: Any) -> bool:
    if array.dtype.kind not in "iu" or array.dtype.itemsize <= 2:
        return False
    if is_traced(array) or not isinstance(array, np.ndarray | Array):
        return array.dtype.itemsize > 4
    return max(-int(array.min(initial=0)), int(array.max(initial=0))) > 2**24


def as_floats(array: Any, dtype: Any) -> Array:
    """In `dtype`, or wider if the array needs it."""
    dtype = np.promote_types(dtype, np.complex64) if array.dtype.kind == "c" else dtype
    needs_more = array.dtype.kind in "fc" or _has_long_integers(array)
    return array.astype(np.promote_types(dtype, common_dtype(array)) if needs_more else dtype)


def rounding_warning(name: str, values: Any, rounded: Any) -> str | None:
    """What to say if rounding is a visible part of the range, or of the gap between points."""
    if is_traced(values) or values.dtype.kind in "bc" or not values.ndim or not values.size:
        return None
    if values.dtype.kind == "f" and values.dtype.itemsize <= rounded.dtype.itemsize:
        return None
    axis = values.ndim - 1 - int(np.argmax(values.shape[::-1]))
    rows = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])[:64]
    # No float holds a 64-bit integer on every platform, so it is split into two that are exact.
    is_long = rows.dtype.kind in "iu" and rows.dtype.itemsize > 4
    low = rows % 2**32 if is_long else np.zeros_like(rows)
    high, low = (part.astype(np.promote_types(rows.dtype, float)) for part in (rows - low, low))
    with np.errstate(all="ignore"):
        errors = np.fmax.reduce(np.abs(rows.astype(rounded.dtype) - high - low), axis=1)
        offsets = high - np.fmin.reduce(high, axis=1, keepdims=True) + low
        spreads = np.fmax.reduce(offsets, axis=1) - np.fmin.reduce(offsets, axis=1)
    lost = np.flatnonzero((spreads > 0) & (errors > spreads * min(1e-4, 0.1 / rows.shape[1])))
    if not lost.size:
        return None
    x64 = 'Call `jax.config.update("jax_enable_x64", True)`, or subtract'
    return (
        f"{rounded.dtype} can't resolve `{name}`: values that span {spreads[lost[0]]:.3g} are "
        f"rounded by {errors[lost[0]]:.3g}. {x64 if rounded.dtype == np.float32 else 'Subtract'} "
        "an offset."
    )


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called jaxlm."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxlm."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
