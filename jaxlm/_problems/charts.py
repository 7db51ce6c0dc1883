"""Finding which leaves of `x0` lie on manifolds, and tracing the chart that they need."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._solver.chart import Chart
from .._tracing.functions import is_traced, trace
from .manifolds import LieGroup, Manifold, is_lie_group


def as_chart(manifold: Any, x0: Any, bounds: Any) -> Chart | None:
    """None if every leaf is plain."""
    kinds = _of_leaves(manifold, x0)
    if not any(kinds):
        return None
    _check(kinds, jax.tree.leaves(x0), bounds)
    structure = jax.tree.structure(x0)

    def each(method: Callable[..., Array], point: Any, *rest: Any) -> list[Array]:
        """`method(kind, point, *rest)` for every point of a manifold. A plain leaf is the last."""
        leaves = zip(kinds, jax.tree.leaves(point), *rest, strict=True)
        return [_mapped(method, kind, *own) if kind else own[-1] for kind, *own in leaves]

    def locate(point: Any) -> list[Array]:
        return each(lambda kind, point: kind._sizes(point), point)

    def project(point: Any) -> Any:
        return structure.unflatten(each(lambda kind, point: kind._project(point), point))

    located = trace("manifold", locate, x0, differentiated=False)
    moves = [np.zeros(shape, dtype) for shape, dtype in located.code.values().leaves]
    retract = trace("retract", lambda pair: structure.unflatten(each(_retract, *pair)), (x0, moves))
    return Chart(retract, located, trace("manifold", project, x0), tuple(map(bool, kinds)))


def in_coordinates(chart: Chart, bounds: Any) -> Any:
    """The bounds of a leaf on a manifold are infinite, but have the shape of its points."""

    def side(leaves: list[Any], far: float) -> list[Any]:
        return [far if flag else leaf for leaf, flag in zip(leaves, chart.is_curved, strict=True)]

    return side(bounds[0], -np.inf), side(bounds[1], np.inf)


def _retract(kind: Manifold, point: Array, delta: Array) -> Array:
    moved = jnp.asarray(kind.retract(point, delta))
    if moved.shape != point.shape:
        raise ValueError(
            f"`retract` must return a point of shape {point.shape}, but returned {moved.shape}."
        )
    return moved.astype(point.dtype)


def _mapped(method: Callable[..., Array], kind: Manifold, point: Array, *rest: Array) -> Array:
    if point.ndim == kind.ndim:
        return method(kind, point, *rest)
    return jax.vmap(lambda *own: _mapped(method, kind, *own))(point, *rest)


def _of_leaves(manifold: Any, x0: Any) -> list[Manifold | None]:
    def spread(kind: Any, tree: Any) -> list[Manifold | None]:
        if not isinstance(kind, Manifold | None):
            raise TypeError(
                f"`manifold` must hold None or instances such as `jaxlm.Sphere()`, got {kind!r}."
            )
        nodes = jax.tree.leaves(tree, is_lie_group)
        if kind and any(map(is_lie_group, nodes)):
            raise ValueError("A jaxlie group is its own manifold. Give None for it in `manifold`.")
        return [LieGroup(type(node)) if is_lie_group(node) else kind for node in nodes]

    kinds, prefix = jax.tree.flatten(manifold, lambda node: node is None)
    try:
        trees = prefix.flatten_up_to(x0)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`manifold` must be a pytree prefix of `x0`, with None for plain unknowns: {error}"
        ) from error
    return [leaf for pair in zip(kinds, trees, strict=True) for leaf in spread(*pair)]


def _check(kinds: list[Manifold | None], leaves: list[Any], bounds: Any) -> None:
    for place, (kind, leaf) in enumerate(zip(kinds, leaves, strict=True)):
        if kind is None:
            continue
        if leaf.ndim < kind.ndim or jnp.iscomplexobj(leaf):
            raise ValueError(
                f"A point of {kind} must be real, with `ndim` ≥ {kind.ndim}, but `x0` has "
                f"{leaf.dtype} of shape {leaf.shape} there."
            )
        sides = [side[place] for side in bounds or ()]
        if is_traced(sides) or any(np.isfinite(side).any() for side in sides):
            raise ValueError(
                "`bounds` can't limit an unknown that lies on a manifold. Give None for its leaf, "
                "or use `ineq`."
            )
