"""`xdata`, as its columns of numbers and the shape in which a model expects them."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing.functions import is_traced
from .._tracing.numpy_like import NumpyLike, is_pandas
from .._tracing.series import as_series
from .reading import NotNumbers, as_numbers, columns_in, is_nested

# From the columns, and whether a Series stays one, to its first argument.
Build = Callable[[dict[str, Any], bool], Any]


@jax.tree_util.register_pytree_node_class
class Table(dict[Any, Any]):
    """The columns of a data frame, in order, by name or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self and name != "columns":
            raise AttributeError(f"The data frame has no column {name!r}.")
        return self.get(name, list(self))

    def tree_flatten(self) -> tuple[Any, Any]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: Any, columns: Any) -> "Table":
        return cls(zip(names, columns, strict=True))


@dataclass(frozen=True, eq=False)
class Predictors:
    columns: dict[str, Any]  # by a label such as `xdata['t']`
    refusals: dict[str, NotNumbers]  # for those that aren't numbers, and are passed as they are
    build: Build
    is_one_array: bool  # whether a model gets its only column as it is
    has_series: bool  # whether a column is of pandas or polars, whose methods aren't NumPy's

    @property
    def numeric(self) -> dict[str, Any]:
        return {name: values for name, values in self.columns.items() if name not in self.refusals}

    def having(self, columns: dict[str, Any]) -> "Predictors":
        return replace(self, columns=self.columns | columns)

    def for_jax(self) -> Any:
        arrays = {name: jnp.asarray(a) for name, a in self.numeric.items() if hasattr(a, "dtype")}
        return self.build(self.columns | arrays, False)

    def for_numpy(self, keeps_series: bool) -> Any:
        """Concrete columns are NumPy's own, so a model may do anything at all with them."""
        columns = {k: NumpyLike(a) if is_traced(a) else a.copy() for k, a in self.numeric.items()}
        return self.build(self.columns | columns, keeps_series)


def as_predictors(xdata: Any) -> Predictors:
    if isinstance(xdata, Predictors):
        return xdata
    columns, refusals, series = {}, {}, []

    def column(label: str, value: Any) -> Build:
        try:
            columns[label] = as_numbers(label, value)
        except NotNumbers as refusal:
            columns[label], refusals[label] = np.asarray(value), refusal
        if type(value).__name__ != "Series" and not is_pandas(value):
            return lambda given, _: given[label]
        series.append(label)
        return lambda given, keeps: as_series(value, given[label]) if keeps else given[label]

    def table(label: str, value: Any, named: dict[Any, Any]) -> Build:
        parts = {name: parse(f"{label}[{name!r}]", part) for name, part in named.items()}

        def build(given: dict[str, Any], keeps_series: bool) -> Any:
            built = {name: part(given, keeps_series) for name, part in parts.items()}
            if is_pandas(value) and all(is_pandas(part) for part in built.values()):
                return sys.modules["pandas"].DataFrame(built)
            return built if isinstance(value, Mapping) else Table(built)

        return build

    def parse(label: str, value: Any) -> Build:
        if (named := columns_in(value)) is not None:
            return table(label, value, named)
        is_sequence = isinstance(value, list | tuple | range)
        if (is_sequence and _is_one_array(value)) or hasattr(value, "__array__"):
            return column(label, value)
        children, structure = jax.tree.flatten(value, lambda node: node is not value)
        if jax.tree_util.treedef_is_leaf(structure):
            return lambda *_: value
        parts = [parse(f"{label}[{i}]", child) for i, child in enumerate(children)]
        return lambda *how: structure.unflatten(part(*how) for part in parts)

    build = parse("xdata", xdata)
    return Predictors(columns, refusals, build, "xdata" in columns and not series, bool(series))


def _is_one_array(sequence: Any) -> bool:
    """SciPy stacks predictors of one length. Any others stay apart, each with its own type."""
    if not len(sequence) or np.isscalar(sequence[0]) or sequence[0] is None:
        return all(not np.ndim(entry) for entry in sequence[:32])
    try:
        as_numbers("xdata", sequence)
    except NotNumbers:
        return not any(map(np.ndim, sequence[:32]))
    return True


def mapped(function: Callable[[Any], Any], tree: Any, kind: Any) -> Any:
    """`jax.tree.map` over the leaves of some types, or that pass a test. A dict keeps its order."""
    if isinstance(tree, kind) if isinstance(kind, type | tuple) else kind(tree):
        return function(tree)
    if isinstance(tree, Predictors):
        return tree.having(mapped(function, tree.columns, kind))
    if isinstance(tree, dict):
        return type(tree)({key: mapped(function, part, kind) for key, part in tree.items()})
    if is_nested(tree):
        return getattr(tree, "_make", type(tree))([mapped(function, part, kind) for part in tree])
    return tree


def leaves_of(tree: Any, kind: Any) -> list[Any]:
    found = []
    mapped(found.append, tree, kind)
    return found
