"""Robust losses, as a change of the residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.functions import Function, is_traced, trace
from .._tracing.vectors import Layout

# SciPy's ρ(z), for z = (residual / f_scale)², in forms free of cancellation.
_NAMED: dict[str, Callable[[Array], Array]] = {
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    function: Function
    f_scale: Any
    rows: bool = field(metadata={"static": True})  # SciPy's form: ρ, ρ′ and ρ″ stacked

    @property
    def functions(self) -> list[Function]:
        return [self.function]

    def rho(self, z: Array) -> Array:
        value = self.function(z)
        return (value[0] if self.rows else value).astype(z.dtype)

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        ones = jnp.ones_like(z)
        return jax.jvp(lambda z: jax.jvp(self.rho, (z,), (ones,))[1], (z,), (ones,))

    def squared(self, residual: Array) -> Array:
        return jnp.square(residual / jnp.asarray(self.f_scale, residual.dtype))

    def weights(self, residual: Array) -> tuple[Array, Array]:
        """What each residual counts for in the gradient of the cost, and in its Hessian."""
        z = self.squared(residual)
        slope, curvature = self.derivatives(z)
        return slope, slope + 2 * z * curvature

    def soften(self, residual: Array) -> Array:
        """A residual whose square is f_scale²·ρ(z), so the cost and its derivatives are exact."""
        return residual * self.shrinkage(self.squared(residual))

    def shrinkage(self, z: Array) -> Array:
        """√(ρ(z)/z), which is smooth at z = 0."""
        tiny = z < jnp.finfo(z.dtype).eps ** 0.5
        safe = jnp.where(tiny, 1, z)
        slope, curvature = self.derivatives(jnp.zeros_like(z))
        return jnp.sqrt(jnp.where(tiny, slope + curvature * z / 2, self.rho(safe) / safe))

    def valid(self) -> Array:
        return jnp.isfinite(self.f_scale) & (self.f_scale > 0)


class _Leaf(NamedTuple):
    """How the entries of one leaf of the residual form blocks."""

    shape: tuple[int, ...]  # with a first axis for the two parts of a complex number
    axes: tuple[int, ...]  # along which a block lies

    @property
    def blocks(self) -> tuple[int, ...]:
        return tuple(1 if axis in self.axes else n for axis, n in enumerate(self.shape))

    def sums(self, entries: Array) -> Array:
        return jnp.sum(entries.reshape(self.shape), self.axes).ravel()

    def spread(self, of_blocks: Array) -> Array:
        return jnp.broadcast_to(of_blocks.reshape(self.blocks), self.shape).ravel()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Losses:
    """One for each leaf of the residual, or None. It has the methods of a `Loss`."""

    losses: list[Loss | None]
    leaves: tuple[_Leaf, ...] = field(metadata={"static": True})

    @property
    def functions(self) -> list[Function]:
        return [loss.function for loss in self.losses if loss]

    @property
    def f_scale(self) -> Array:
        """Of each entry. A leaf without a loss never leaves its quadratic part."""
        pairs = zip(self.losses, self.leaves, strict=True)
        scales = ((loss.f_scale if loss else np.inf, leaf.shape) for loss, leaf in pairs)
        return jnp.concatenate([jnp.full(math.prod(shape), scale) for scale, shape in scales])

    def _parts(self, residual: Array) -> Any:
        ends = np.cumsum([math.prod(leaf.shape) for leaf in self.leaves])
        return zip(self.losses, self.leaves, jnp.split(residual, ends[:-1]), strict=True)

    def weights(self, residual: Array) -> tuple[Array, Array]:
        """A block counts for ρ′ in the Hessian too, as in Ceres. ρ″ would couple its entries."""

        def of(loss: Loss | None, leaf: _Leaf, part: Array) -> tuple[Array, Array]:
            if loss is None:
                return jnp.ones_like(part), jnp.ones_like(part)
            if not leaf.axes:
                return loss.weights(part)
            slopes = leaf.spread(loss.derivatives(leaf.sums(loss.squared(part)))[0])
            return slopes, slopes

        slopes, curvatures = zip(*(of(*parts) for parts in self._parts(residual)), strict=True)
        return jnp.concatenate(slopes), jnp.concatenate(curvatures)

    def soften(self, residual: Array) -> Array:
        def of(loss: Loss | None, leaf: _Leaf, part: Array) -> Array:
            return (
                part * leaf.spread(loss.shrinkage(leaf.sums(loss.squared(part)))) if loss else part
            )

        return jnp.concatenate([of(*parts) for parts in self._parts(residual)])

    def valid(self) -> Array:
        return jnp.all(jnp.stack([loss.valid() for loss in self.losses if loss]))


def as_losses(
    loss: Any, f_scale: Any, axis: Any, values: Layout, dtype: Any
) -> Loss | Losses | None:
    """Each of the first three may be a pytree prefix of the residual."""
    given = {"loss": loss, "f_scale": f_scale, "loss_axis": axis}
    if axis is None and all(map(_is_setting, given.values())):
        return _as_loss(loss, f_scale, values.size, dtype)
    settings = zip(
        values.leaves, *(_for_leaves(*pair, values) for pair in given.items()), strict=True
    )
    losses, leaves = [], []
    for (shape, kind), loss, f_scale, axis in settings:
        leaves.append(_Leaf((1 + (kind.kind == "c"), *shape), _axes(axis, shape, loss)))
        losses.append(_as_loss(loss, f_scale, math.prod(leaves[-1].blocks), dtype))
    return Losses(losses, tuple(leaves)) if any(losses) else None


def _is_setting(node: Any) -> bool:
    return node is None or callable(node) or jax.tree.structure(node) == jax.tree.structure(0)


def _for_leaves(name: str, prefix: Any, values: Layout) -> list[Any]:
    settings, structure = jax.tree.flatten(prefix, _is_setting)
    try:
        trees = structure.flatten_up_to(values.structure.unflatten(range(len(values.leaves))))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be one value, or a pytree prefix of the residual, which is "
            f"{values.structure}. Got {prefix!r}."
        ) from error
    return [own for own, tree in zip(settings, trees, strict=True) for _ in jax.tree.leaves(tree)]


def _axes(axis: Any, shape: tuple[int, ...], loss: Any) -> tuple[int, ...]:
    if axis is None or loss == "linear":
        return ()
    is_integer = isinstance(axis, Integral) and not isinstance(axis, bool)
    if not is_integer or not -len(shape) <= int(axis) < len(shape):
        raise ValueError(f"`loss_axis` is {axis!r}, but a leaf of the residual has shape {shape}.")
    return 0, 1 + int(axis) % len(shape)


def _as_loss(loss: Any, f_scale: Any, size: int, dtype: Any) -> Loss | None:
    if (
        f_scale is None
        or np.ndim(f_scale)
        or not (is_traced(f_scale) or 0 < np.asarray(f_scale) < np.inf)
    ):
        raise ValueError(f"`f_scale` must be a positive, finite scalar, got {f_scale!r}.")
    if not callable(loss) and not (isinstance(loss, str) and loss in ("linear", *_NAMED)):
        raise ValueError(
            f"`loss` must be a function ρ(z) or one of {('linear', *_NAMED)}, got {loss!r}."
        )
    if loss == "linear":  # f_scale²·ρ(z) is the plain square, whatever the scale.
        return None
    function = trace("loss", loss if callable(loss) else _NAMED[loss], np.zeros(size, dtype))
    shape = getattr(function.code.output, "shape", None)
    if shape not in ((size,), (3, size)):
        raise ValueError(
            f"`loss` must return ρ(z) in the shape of z, {(size,)}, but returned {shape}."
        )
    return Loss(function, f_scale, shape == (3, size))
