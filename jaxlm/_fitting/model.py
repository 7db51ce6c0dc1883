"""Calling a model that is written for JAX or for NumPy, and saying why one can't be traced."""

import re
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing.numpy_like import NumpyLike, call_with_numpy
from .._tracing.rebinding import is_library, with_twins
from .parameters import Parameters
from .predictors import Predictors

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclass(frozen=True, eq=False)
class Model:
    """How to call `f` or `jac`. `rows` are the points that `x` holds, if some were dropped."""

    parameters: Parameters
    x: Predictors
    rows: np.ndarray | None = None

    def __call__(self, name: str, f: Callable[..., Any], values: Any) -> Any:
        def as_numpy(keeps_series: bool = False) -> Any:
            wrapped = [NumpyLike(jnp.asarray(value)) for value in values]
            return self.parameters.call(with_twins(f), self.x.for_numpy(keeps_series), wrapped)

        def as_jax() -> Any:
            return self.parameters.call(f, self.x.for_jax(), values)

        notes = [f"If it computes with this: {why}" for why in self.x.refusals.values() if why]
        if self.x.has_series:  # An array would give `x.std()` and `x[0]` another meaning.
            with suppress(Exception):
                return call_with_numpy(lambda: as_numpy(keeps_series=True))
        return either(name, as_jax, as_numpy, notes)

    def shapes(self, f: Callable[..., Any], start: Any) -> Any:
        return jax.eval_shape(lambda start: self("f", f, list(start)), start)

    def works(self, f: Callable[..., Any], start: Any) -> bool:
        try:
            self.shapes(f, start)
        except Exception:
            return False
        return True

    def reads(self, label: str, f: Callable[..., Any], start: Any) -> bool:
        """Whether the model fails if a column holds things that can't be computed with."""
        if len(self.x.columns) == 1:
            return True
        useless = np.full(self.x.columns[label].shape, object())
        x = replace(self.x.having({label: useless}), refusals={**self.x.refusals, label: None})
        return not replace(self, x=x).works(f, start)


def either(name: str, as_jax: Callable, as_numpy: Callable, notes: Sequence[str] = ()) -> Any:
    """The result of the first call that works. Both call the user's function `name`."""
    try:
        return as_jax()
    except Exception as error:
        first = error
    try:
        return call_with_numpy(as_numpy)
    except Exception as second:
        is_same = _line_of(first) == _line_of(second) and type(first) is type(second)
        if is_same and not isinstance(first, (*_NEEDS_VALUES, TypeError)):
            raise first from second  # a plain mistake in the function
        if isinstance(second, IndexError) and "out of bounds" in str(second):
            raise second from None
        causes = "\n".join([*notes, _remedy(second)])
        raise Untraceable(f"`{name}` can't be traced{_line_of(second)}{causes}") from second


class Untraceable(TypeError, ValueError):
    """Both types, since it stands for the model's own error."""


def _line_of(error: Exception) -> str:
    """The deepest line of the user's code."""
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        if not is_library(frame.f_globals.get("__name__")):
            (line,) = traceback.StackSummary.extract([(frame, number)])  # pyright: ignore
            return f" at line {number} of {line.filename}:\n    {line.line}\n"
    return ": "


def _remedy(error: Exception) -> str:
    frames = traceback.walk_tb(error.__traceback__)
    if any(frame.f_globals.get("__name__", "").startswith("scipy") for frame, _ in frames):
        return "That part of SciPy needs plain numbers. Use `jax.scipy`, or write the formula out."
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return "It branches on a parameter. Use `np.where` or `jnp.where`, or `np.maximum`."
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "It hands NumPy a value from JAX, or an index. Use jax.numpy throughout."
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return "It selects by a condition on a parameter. Use `np.where` or `jnp.where`."
    if re.search(r"\]\s*[-+*/]?=[^=]", _line_of(error)):
        return "It writes into an array. Build a new one, with `np.where` or `jnp.where`."
    if isinstance(error, _NEEDS_VALUES) or isinstance(error.__cause__, _NEEDS_VALUES):
        return (
            "It needs a parameter as a plain number, for `math`, `float` or a size. "
            "Use NumPy's functions on whole arrays, such as `np.exp` and `np.where`."
        )
    return str(error)
