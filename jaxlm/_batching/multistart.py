"""Many starts for one problem: drawing them, and sorting out what they found."""

import itertools
from numbers import Integral
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.limits import check_count
from .._fitting.fit import Fit
from .._problems.inputs import as_bounds, as_start
from .._solution import Solution
from .._tracing.functions import is_traced
from .._tracing.vectors import Layout, ravel

Results = TypeVar("Results", Solution, Fit)
_MOST_STARTS = 10**8


def sample_starts(key: Array, bounds: Any, count: int) -> Any:
    """`count` starts that fill a box evenly, with the batch axis first.

    They are a Latin hypercube, paired up by a randomly shifted low-discrepancy sequence.

    Args:
        key: a JAX random key.
        bounds: finite `(lower, upper)`. At least one side has the shape of an `x0`.

    Examples:
        >>> jaxlm.sample_starts(jax.random.key(0), (jnp.zeros(2), 1.0), 100).shape
        (100, 2)
    """
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"`count` must be a positive integer, got {count!r}.")
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("`bounds` must be a pair `(lower, upper)`.")
    sides = [
        jnp.asarray(s) if isinstance(s, list) and not any(map(np.ndim, jax.tree.leaves(s))) else s
        for s in bounds
    ]
    template = max(
        (as_start(side, "bounds") for side in sides),
        key=lambda side: (Layout.of(side).size, not hasattr(side, "shape")),
    )
    layout, box = Layout.of(template), as_bounds(sides, template) or ()
    if not all(is_traced(b) or np.isfinite(b).all() for b in jax.tree.leaves(box)):
        raise ValueError(
            "`bounds` must be finite to be sampled. Give the region where you expect solutions."
        )
    dtype, count = layout.dtype, int(count)
    check_count("`count`", count, _MOST_STARTS, 40 * layout.size, "Draw them in several calls.")
    lower, upper = map(layout.spread, box)

    shift_key, jitter_key = jax.random.split(key)
    sequence = np.outer(np.arange(count), np.sqrt(_primes(layout.size))) % 1  # Richtmyer's
    shifted = (sequence.astype(dtype) + jax.random.uniform(shift_key, (1, layout.size), dtype)) % 1
    cells = jnp.argsort(jnp.argsort(shifted, axis=0), axis=0).astype(dtype)
    unit = (cells + jax.random.uniform(jitter_key, cells.shape, dtype)) / count
    points = jax.vmap(lambda u: jnp.clip(lower + u * (upper - lower), lower, upper))(unit)
    return jax.vmap(layout.unravel)(points)


def _primes(count: int) -> list[int]:
    numbers = (n for n in itertools.count(2) if all(n % d for d in range(2, int(n**0.5) + 1)))
    return list(itertools.islice(numbers, count))


def best(solutions: Results) -> Results:
    """The successful member with the lowest cost; if none succeeded, the failure with the lowest.

    It can be traced and differentiated. For the best of each row of a batch, `vmap` it.

    Examples:
        >>> fn = lambda x: jnp.array([x**2 - 1, 0.1 * (x - 1)])
        >>> sols = jax.vmap(lambda x0: jaxlm.least_squares(fn, x0))(jnp.array([-2.0, 2.0]))
        >>> print(f"{jaxlm.best(sols).x:.4f}")
        1.0000
    """
    members, sol = _in_one_row(solutions)
    if not sol.status.size:
        raise ValueError("`solutions` is an empty batch, so it has no best member.")
    eligible = (sol.success | ~jnp.any(sol.success)) & ~jnp.isnan(sol.cost)
    cost = jax.lax.stop_gradient(sol.cost)
    index = jnp.argmin(jnp.where(eligible, jnp.minimum(cost, jnp.finfo(cost.dtype).max), jnp.inf))
    return jax.tree.map(lambda a: (jnp.asarray(a) if is_traced(index) else a)[index], members)


def distinct(solutions: Results, tol: float | None = None) -> tuple[Results, np.ndarray]:
    """The different successful solutions, lowest cost first, and how often each was found.

    The length of the result depends on the values, so this runs outside `jit`.

    Args:
        tol: solutions are the same if every unknown agrees to this fraction of its size. The
            default is the cube root of the dtype's precision.

    Examples:
        >>> sols = jax.vmap(lambda x0: jaxlm.root(lambda x: x**2 - 4, x0))(jnp.array([-3, 1, 3]))
        >>> roots, counts = jaxlm.distinct(sols)
        >>> sorted(zip(roots.x.round(3).tolist(), counts.tolist()))
        [(-2.0, 1), (2.0, 2)]
    """
    members, sol = _in_one_row(solutions)
    if is_traced(sol):
        raise TypeError(
            "`distinct` needs concrete solutions. Call it outside `jit`, or use `best`."
        )
    dtypes = Layout.of(sol.x).real_dtypes
    eps = float(jnp.finfo(dtypes[0]).eps)
    tol = float(eps ** (1 / 3) if tol is None else tol)
    if not 0 <= tol < np.inf:
        raise ValueError(f"`tol` must be finite and not negative, got {tol!r}.")
    left = np.argsort(sol.cost, kind="stable")
    left = left[np.asarray(sol.success)[left]]
    points = np.asarray(jax.vmap(lambda x: ravel(x, dtypes[-1]))(sol.x))
    firsts, counts = [], []
    sizes = np.abs(points[left]) if left.size else np.zeros((1, 1))
    slack = tol * np.median(sizes, axis=0) + eps ** (2 / 3) * sizes.max()  # what passes for zero
    while left.size:
        point = points[left[0]]
        same = np.all(np.abs(points[left] - point) <= tol * np.abs(point) + slack, axis=1)
        firsts.append(left[0])
        counts.append(same.sum())
        left = left[~same]
    if sizes.max() < 100 * eps and 2 * len(counts) > sum(counts):
        # Tiny values that don't repeat are the rounding errors of one root at the origin.
        firsts, counts = firsts[:1], [sum(counts)]
    return jax.tree.map(lambda a: a[np.array(firsts, int)], members), np.array(counts, int)


def _in_one_row(solutions: Any) -> tuple[Any, Solution]:
    if not isinstance(solutions, Solution | Fit) or not np.ndim(solutions.success):
        raise TypeError(
            "`solutions` must be a batch of `Solution` or `Fit`, from `jax.vmap` or `batched`."
        )
    rank, count = np.ndim(solutions.success), np.size(solutions.success)
    members = jax.tree.map(lambda a: a.reshape(count, *a.shape[rank:]), solutions)
    return members, members.solution if isinstance(members, Fit) else members
