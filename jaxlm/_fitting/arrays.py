"""Numbers as users hold them, brought to plain arrays. Every input of a fit takes this one path."""

import sys
import warnings
from decimal import Decimal
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.functions import is_traced

_REMEDIES = {
    "M": "dates. Count them from a start, as in `(t - t[0]) / np.timedelta64(1, 'D')`",
    "m": "time spans. Give them a unit, as in `t / np.timedelta64(1, 's')`",
    "c": "complex numbers. Use `least_squares` for those",
    "U": "text. Convert it to floats",
}
_KINDS = {"Timestamp": "M", "datetime": "M", "date": "M", "datetime64": "M", "Period": "M"}
_KINDS |= {"Timedelta": "m", "timedelta": "m", "timedelta64": "m", "complex": "c", "str": "U"}


class NotNumbers(TypeError, ValueError):
    """Both types, as SciPy raises either."""


def numbers_of(*values: Any) -> Any:
    """Concrete data are checked on the host, where the checks can raise even under `jit`."""
    return jnp if is_traced(values) else np


def as_numbers(name: str, value: Any) -> Any:
    """A real array of any width, with NaN for whatever is missing or masked."""
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        parts = [as_numbers(name, part) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise NotNumbers(f"`{name}` has rows of different lengths.")
        value = numbers_of(parts).asarray(parts)
    array: Any = value if is_traced(value) else np.asarray(value)
    if array.dtype == object:
        entries = [_as_number(name, entry) for entry in array.ravel()]
        array = np.array(entries, float).reshape(array.shape)
    if array.dtype.kind not in "biu" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise _refusal(name, array.dtype.kind, array.dtype)
    if isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    return array


def _as_number(name: str, entry: Any) -> float:
    if entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType":
        return np.nan
    if isinstance(entry, Real | Decimal | np.bool_) and not isinstance(entry, np.timedelta64):
        return float(entry)
    raise _refusal(name, _KINDS.get(type(entry).__name__), type(entry).__name__)


def _refusal(name: str, kind: Any, found: Any) -> NotNumbers:
    what = _REMEDIES.get(kind, f"{found}. Convert it to an array of floats")
    return NotNumbers(f"`{name}` must hold real numbers, but has {what}.")


def common_dtype(*arrays: Any) -> Any:
    """The narrowest of float32 and float64 that rounds none of the arrays, if JAX allows it."""
    floats = [a.dtype.itemsize for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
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
    needs_more = array.dtype.kind == "f" or _has_long_integers(array)
    return array.astype(np.promote_types(dtype, common_dtype(array)) if needs_more else dtype)


def rounding_warning(name: str, values: Any, rounded: Any) -> str | None:
    """What to say if rounding is a visible part of the range, or of the gap between points."""
    if is_traced(values) or values.dtype.kind == "b" or not values.ndim or not values.size:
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
