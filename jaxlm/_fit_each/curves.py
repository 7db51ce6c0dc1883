"""Curves of one length, as the arguments of `curve_fit` with those marked that differ."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from .._fitting.arrays import as_numbers, rounding_warning, warn_caller
from .._fitting.curve import DATA, Curve, as_curve
from .._fitting.parameters import Parameters, as_parameters
from .._fitting.predictors import Predictors
from .._tracing.functions import is_traced
from .._tracing.snapshots import snapshot


@dataclass(frozen=True, eq=False)
class Each:
    """A value for each curve, along the first axes. It is read only when a chunk is fitted."""

    values: Any


def mapped(function: Callable[[Any], Any], tree: Any, kind: Any = Each) -> Any:
    """`jax.tree.map` over the leaves of one kind, except that a dict keeps its order."""
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, Predictors):
        return tree.having(mapped(function, tree.columns, kind))
    if isinstance(tree, dict):
        return type(tree)({key: mapped(function, part, kind) for key, part in tree.items()})
    if isinstance(tree, list | tuple):
        parts = [mapped(function, part, kind) for part in tree]
        return getattr(tree, "_make", type(tree))(parts)
    return tree


def leaves_of(tree: Any, kind: Any = Each) -> list[Any]:
    found = []
    mapped(found.append, tree, kind)
    return found


def with_each(function: Callable, arguments: Mapping[str, Any], kind: Any = Each) -> dict[str, Any]:
    """The arguments with `function(name, leaf)` for each leaf of one kind."""
    names = [name for name in (*DATA, "real") if name in arguments]
    return {**arguments} | {n: mapped(partial(function, n), arguments[n], kind) for n in names}


@dataclass(frozen=True)
class Curves:
    arguments: dict[str, Any]  # with `real` too, if some points are padding
    shape: tuple[int, ...]  # of the batch
    dtype: Any  # the least in which to fit

    def varying(self) -> list[tuple[str, Any]]:
        """The values of every `Each`, and the arguments that they are in."""
        found = []
        with_each(lambda name, each: found.append((name, each.values)), self.arguments)
        return found

    def having(self, values: Any) -> dict[str, Any]:
        """The arguments with these in place of every `Each`."""
        supply = iter(values)
        return with_each(lambda *_: next(supply), self.arguments)

    def columns(self) -> list["Column"]:
        arguments = self.arguments
        is_strict = arguments["nan_policy"] == "raise" or bool(arguments["check_finite"])
        pairs, rest = self.varying(), (self.shape, self.dtype)
        return [Column(n, values, *rest, is_strict and n == "ydata") for n, values in pairs]

    def curve(self, values: Any, shared: int = 0) -> Curve:
        """One of them, from its own row of each column."""
        arguments = self.having(values)
        return as_curve(arguments, arguments.get("real"), shared)

    def state(self, *more: Hashable) -> Hashable | None:
        """All that a fit's trace depends on, besides the types of the columns. None if unknown."""
        arguments = with_each(lambda *_: "each", self.arguments)
        if isinstance(x := arguments["xdata"], Predictors) and x.is_one_array and not x.refusals:
            arguments["xdata"] = x.columns["xdata"]
        if not isinstance(arguments["xdata"], str | np.ndarray):
            return None
        leaves, structure = jax.tree.flatten(arguments)
        known = snapshot(tuple(leaves))
        return known and (known, structure, more)

    def warn_of_rounding(self) -> None:
        for column in self.columns():
            if column.name in ("xdata", "ydata") and len(column) and not is_traced(column.values):
                sample = column.unrounded(slice(0, 64))
                if warning := rounding_warning(column.name, sample, column[:1]):
                    warn_caller(warning)


def parameters_of(arguments: Mapping[str, Any], axes: int) -> Parameters:
    """For a batch with this many axes."""
    given = [arguments["p0"], arguments["fixed"]]
    p0, fixed = mapped(lambda each: np.ones(each.values.shape[axes:]), given)
    return as_parameters(arguments["f"], p0, fixed, None, np.float32)[0]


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
        is_wide = values.dtype.kind == "f" and values.dtype.itemsize > 4
        wide = jax.dtypes.canonicalize_dtype(np.float64) if is_wide else self.dtype
        with np.errstate(over="ignore"):
            return values if values.dtype == wide else values.astype(wide)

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
