"""Columns of pandas and polars, as a model that is written for NumPy sees them."""

from functools import cache, partialmethod
from typing import Any

import numpy as np
from jax import Array

from .numpy_like import NumpyLike, is_pandas

_OPERATORS = ("add", "sub", "mul", "truediv", "pow")


class _Column(np.ndarray):
    """A polars column can't meet a traced value. As an array it keeps its sample variance."""

    std = partialmethod(np.ndarray.std, ddof=1)  # pyright: ignore
    var = partialmethod(np.ndarray.var, ddof=1)  # pyright: ignore


@cache
def _for_models(series: Any) -> Any:
    """A kind of pandas Series that can meet a traced value."""

    class Series(series):
        _constructor = property(type)

        def align(self, other: Any, *args: Any, **options: Any) -> Any:
            aligned = super().align(other, *args, **options)
            if len(aligned[0]) > len(self):  # `x[1:] - x[:-1]` would hold NaN.
                raise TypeError("It combines Series whose indexes differ.")
            return aligned

        def _combined(self, name: str, other: Any) -> Any:
            if isinstance(other, Array):
                return getattr(NumpyLike(other), _mirrored(name))(self)
            return getattr(super(), name)(other)

    for name in (f"__{side}{operator}__" for operator in _OPERATORS for side in ("", "r")):
        setattr(Series, name, partialmethod(Series._combined, name))
    return Series


def _mirrored(name: str) -> str:
    return "__" + (name[3:] if name.startswith("__r") else "r" + name[2:])


def as_series(original: Any, values: Any) -> Any:
    """These values of the original's rows, or of some of them, which then lose their labels."""
    if np.ndim(values) != 1:
        return values
    if isinstance(values, NumpyLike):
        values.labels = ()
        return values
    if not is_pandas(original):
        return values.view(_Column)
    index = original.index if len(values) == len(original) else None
    return _for_models(type(original))(values, index, name=original.name)
