"""`xdata`, as its columns of numbers and the shape in which a model expects them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing.functions import is_traced
from .arrays import NotNumbers, as_numbers

# From the columns, and whether the model is written for NumPy, to its first argument.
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

    @property
    def numeric(self) -> dict[str, Any]:
        return {name: values for name, values in self.columns.items() if name not in self.refusals}

    def having(self, columns: dict[str, Any]) -> "Predictors":
        return replace(self, columns=self.columns | columns)

    def for_jax(self) -> Any:
        arrays = {name: jnp.asarray(a) for name, a in self.numeric.items() if hasattr(a, "dtype")}
        return self.build(self.columns | arrays, False)

    def for_numpy(self, wrap: Callable[[Any], Any]) -> Any:
        """Concrete columns are NumPy's own, so a model may do anything at all with them."""
        columns = {name: wrap(a) if is_traced(a) else a.copy() for name, a in self.numeric.items()}
        return self.build(self.columns | columns, True)


def as_predictors(xdata: Any) -> Predictors:
    if isinstance(xdata, Predictors):
        return xdata
    columns, refusals = {}, {}

    def column(label: str, value: Any) -> Build:
        try:
            columns[label] = as_numbers(label, value)
        except NotNumbers as refusal:
            columns[label], refusals[label] = np.asarray(value), refusal

        def build(given: dict[str, Any], for_numpy: bool) -> Any:
            is_series = for_numpy and hasattr(value, "iloc") and np.ndim(given[label]) == 1
            is_series &= isinstance(given[label], np.ndarray)
            return _like(value, given[label]) if is_series else given[label]

        return build

    def table(label: str, value: Any, names: list[Any]) -> Build:
        if len(set(names)) < len(names):
            raise ValueError(f"`{label}` has two columns of one name. Rename or drop one.")
        parts = {name: parse(f"{label}[{name!r}]", value[name]) for name in names}

        def build(given: dict[str, Any], for_numpy: bool) -> Any:
            built = {name: part(given, for_numpy) for name, part in parts.items()}
            if hasattr(value, "iloc") and all(hasattr(part, "iloc") for part in built.values()):
                return type(value)(built)
            return built if isinstance(value, Mapping) else Table(built)

        return build

    def parse(label: str, value: Any) -> Build:
        if isinstance(value, Mapping):
            return table(label, value, list(value))
        if hasattr(value, "columns") or getattr(getattr(value, "dtype", None), "names", None):
            names = value.columns if hasattr(value, "columns") else value.dtype.names
            return table(label, value, list(names))
        is_sequence = isinstance(value, list | tuple | range)
        if (is_sequence and _is_one_array(value)) or hasattr(value, "__array__"):
            return column(label, value)
        children, structure = jax.tree.flatten(value, lambda node: node is not value)
        if jax.tree_util.treedef_is_leaf(structure):
            return lambda *_: value
        parts = [parse(f"{label}[{i}]", child) for i, child in enumerate(children)]
        return lambda *how: structure.unflatten(part(*how) for part in parts)

    build = parse("xdata", xdata)
    return Predictors(columns, refusals, build, "xdata" in columns and not hasattr(xdata, "iloc"))


def _is_one_array(sequence: Any) -> bool:
    """SciPy stacks predictors of one length. Any others stay apart, each with its own type."""
    if not len(sequence) or np.isscalar(sequence[0]) or sequence[0] is None:
        return all(not np.ndim(entry) for entry in sequence[:32])
    try:
        as_numbers("xdata", sequence)
    except NotNumbers:
        return not any(map(np.ndim, sequence[:32]))
    return True


def _like(series: Any, values: Any) -> Any:
    index = series.index if len(values) == len(series) else None
    return type(series)(values, index, name=series.name)
