"""Which unknowns each entry of an array may depend on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sparse

# With its indices, a pattern of this many entries takes a quarter of a gigabyte.
MOST_ENTRIES = 5 * 10**7


class TooDense(Exception):
    pass


@dataclass(eq=False)
class Entries:
    """An array of a jaxpr, as far as it is known while tracing."""

    shape: tuple[int, ...]
    rows: Any = None  # a boolean matrix with a row for each entry, or None if none has a slope
    compute: Callable[[], np.ndarray] | None = None  # its value, if that is a constant

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def value(self) -> np.ndarray:
        assert self.compute is not None
        return self.compute()


def labels(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def union(patterns: Sequence[Any]) -> Any:
    distinct = {id(rows): rows for rows in patterns if rows is not None}
    return reduce(lambda a, b: a + b, distinct.values()) if distinct else None


def taken(rows: Any, sources: np.ndarray) -> Any:
    """The rows that `sources` names. -1 is a row with no entry."""
    if rows is None:
        return None
    sources = np.ravel(sources)
    if len(sources) == rows.shape[0] and np.array_equal(sources, np.arange(len(sources))):
        return rows
    return linked(rows, sources, np.arange(len(sources)), len(sources))


def linked(rows: Any, sources: np.ndarray, targets: np.ndarray, size: int) -> Any:
    """`size` rows, where each target gets what its source depends on. -1 is no link."""
    if rows is None:
        return None
    sources, targets = (np.ravel(a) for a in np.broadcast_arrays(sources, targets))
    real = (sources >= 0) & (targets >= 0)
    sources, targets = sources[real], targets[real]
    lengths = np.bincount(targets, np.diff(rows.indptr)[sources], size)
    if np.minimum(lengths, rows.shape[1]).sum() > MOST_ENTRIES:
        raise TooDense
    links = (np.ones(len(sources), bool), (targets, sources))
    return sparse.csr_array(links, shape=(size, rows.shape[0])) @ rows


def merged(entries: Entries, axes: Sequence[int]) -> tuple[Any, np.ndarray]:
    """A row for each slice along `axes`, and those rows' labels, with the axes kept."""
    groups = labels([1 if axis in axes else n for axis, n in enumerate(entries.shape)])
    return linked(entries.rows, labels(entries.shape), groups, groups.size), groups


def mixed(inputs: Sequence[Entries], shape: tuple[int, ...], kept: int = 0) -> Any:
    """Every entry depends on every input, except across the first `kept` axes."""
    parts = []
    for entries in inputs:
        own = kept if entries.shape[:kept] == shape[:kept] else 0
        rows, groups = merged(entries, range(own, len(entries.shape)))
        groups = groups.reshape(shape[:own] + (1,) * (len(shape) - own))
        parts.append(taken(rows, np.broadcast_to(groups, shape)))
    return union(parts)
