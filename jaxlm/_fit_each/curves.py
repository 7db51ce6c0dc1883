"""Curves of one length, as one `Request` in which what differs between them is marked."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._fitting.curve import Curve, as_curve
from .._fitting.parameters import Parameters, as_parameters
from .._fitting.predictors import Predictors, mapped
from .._fitting.reading import as_numbers, common_dtype, rounding_warning, warn_caller
from .._fitting.request import Request
from .._tracing.functions import is_traced
from .._tracing.snapshots import snapshot


@dataclass(frozen=True, eq=False)
class Each:
    """A value for each curve, along the first axes. It is read only when a chunk is fitted."""

    values: Any


@dataclass(frozen=True)
class Curves:
    request: Request
    shape: tuple[int, ...]  # of the batch
    dtype: Any  # the least in which to fit

    def varying(self) -> list[tuple[str, Any]]:
        """The values of every `Each`, and the arguments that they are in."""
        found = []
        self.request.mapped(lambda name, each: found.append((name, each.values)), Each)
        return found

    def having(self, values: Any) -> Request:
        """The request with these in place of every `Each`."""
        supply = iter(values)
        return self.request.mapped(lambda *_: next(supply), Each)

    def columns(self) -> list["Column"]:
        request = self.request
        is_strict = request.nan_policy == "raise" or bool(request.check_finite)
        pairs, rest = self.varying(), (self.shape, self.dtype)
        return [Column(n, values, *rest, is_strict and n == "ydata") for n, values in pairs]

    def curve(self, values: Any, shared: int = 0) -> Curve:
        """One of them, from its own row of each column."""
        return as_curve(self.having(values), shared)

    def state(self, *more: Hashable) -> Hashable | None:
        """All that a fit's trace depends on, besides the types of the columns. None if unknown."""
        request = self.request.mapped(lambda *_: "each", Each)
        if isinstance(x := request.xdata, Predictors) and x.is_one_array and not x.refusals:
            x = x.columns["xdata"]
        if not isinstance(x, str | np.ndarray):
            return None
        fields = vars(request) | {"xdata": x, "options": vars(request.options)}
        leaves, structure = jax.tree.flatten(fields)
        known = snapshot(tuple(leaves))
        return known and (known, structure, more)

    def warn_of_rounding(self) -> None:
        for column in self.columns():
            if column.name in ("xdata", "ydata") and len(column) and not is_traced(column.values):
                sample = column.unrounded(slice(0, 64))
                if warning := rounding_warning(column.name, sample, column[:1]):
                    warn_caller(warning)


def parameters_of(request: Request, axes: int) -> Parameters:
    """For a batch with this many axes."""
    given = [request.p0, request.fixed]
    p0, fixed = mapped(lambda each: np.ones(each.values.shape[axes:]), given, Each)
    return as_parameters(request.f, p0, fixed, None, np.float32)[0]


@dataclass(frozen=True)
class Column:
    """The values of an `Each` with a row for each curve, converted as they are read."""

    name: str
    values: Any
    shape: tuple[int, ...]
    dtype: Any
    is_strict: bool  # whether the user asked for an error at NaN

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, rows: Any) -> Any:
        values = self.unrounded(rows)
        if self.name == "real":
            return values
        if self.is_strict and not is_traced(values) and not np.isfinite(values).all():
            raise ValueError(
                "`ydata` contains NaN, inf or masked values. Without `check_finite` and "
                '`nan_policy="raise"`, those curves fail alone.'
            )
        wide = common_dtype(values) if values.dtype.kind in "fc" else self.dtype
        dtype = np.result_type(wide, self.dtype, *[np.complex64] * (values.dtype.kind == "c"))
        with np.errstate(over="ignore"):
            return values if values.dtype == dtype else values.astype(dtype)

    def unrounded(self, rows: Any) -> Any:
        values, axes = self.values, len(self.shape)
        if is_traced(values) or _can_merge(values, axes):
            return as_numbers(self.name, values.reshape(len(self), *values.shape[axes:])[rows])
        rows = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        return as_numbers(self.name, values[np.unravel_index(rows, self.shape)])


def _can_merge(values: np.ndarray, axes: int) -> bool:
    """Whether the first axes become one without a copy, which may not fit in memory."""
    shape, strides = values.shape, values.strides
    return all(strides[i] == shape[i + 1] * strides[i + 1] for i in range(axes - 1))
