"""Columns of pandas and polars, as a model that is written for NumPy sees them."""

from functools import partialmethod
from typing import Any

import numpy as np

from .numpy_like import NumpyLike, is_pandas


class _Column(np.ndarray):
    """A polars column can't meet a traced value. As an array it keeps its sample variance."""

    std = partialmethod(np.ndarray.std, ddof=1)  # pyright: ignore
    var = partialmethod(np.ndarray.var, ddof=1)  # pyright: ignore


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
    return type(original)(values, index, name=original.name)
