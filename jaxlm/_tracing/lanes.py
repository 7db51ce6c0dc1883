"""Mapping code for one problem over a block of lanes.

This is `vmap` with two differences. The lane axis can stay last in every intermediate value, so
that XLA vectorises across small problems. And a branch runs only if a live lane takes it, where
`vmap` would always run both sides. User code with control flow arrives marked `opaque`, and goes
through `vmap` itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from .replay import bind, body_of, replay

# `vmap` moves the lanes to the front when these mix scalars with arrays.
_ELEMENTWISE = frozenset(
    """abs add add_any and atan2 clamp complex convert_element_type cos div eq exp ge gt
    integer_pow is_finite le log lt max min mul ne neg not or pow rem rsqrt select_n sign sin sqrt
    square sub xor""".split()
)
# With the lanes last, these need no change to their parameters.
_LEADING_AXES = frozenset(
    """concatenate reduce_and reduce_max reduce_min reduce_or reduce_sum split squeeze stack
    unstack""".split()
)


@dataclass
class Laned:
    """A value that differs from lane to lane. Anything else is shared by all of them."""

    array: Array


def _is_laned(value: Any) -> bool:
    return isinstance(value, Laned)


def _raw(value: Any) -> Any:
    return value.array if _is_laned(value) else value


@dataclass(frozen=True)
class Lanes:
    count: int
    axis: int  # -1 suits fused kernels, 0 suits matrix products and LAPACK

    def shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return (*shape, self.count) if self.axis else (self.count, *shape)

    def spread(self, value: Any, shape: Sequence[int] | None = None) -> Array:
        """`value` with a lane axis. A scalar can also be broadcast to `shape`."""
        array, laned = _raw(value), _is_laned(value)
        rank = jnp.ndim(array) - laned
        full = self.shape(shape) if shape is not None and rank == 0 else None
        if laned and (full is None or len(full) == 1):
            return array
        full = full or self.shape(jnp.shape(array))
        first = self.axis + 1
        kept = (self.axis % len(full),) if laned else tuple(range(first, first + rank))
        return lax.broadcast_in_dim(array, full, kept)

    def where(self, mask: Array, if_true: Any, if_false: Any) -> Laned:
        if_true, if_false = self.spread(if_true), self.spread(if_false)
        mask = lax.broadcast_in_dim(mask, if_true.shape, (self.axis % if_true.ndim,))
        return Laned(jnp.where(mask, if_true, if_false))

    def map(self, function: Callable[..., Any], live: Array, *args: Any) -> Any:
        """Apply `function` in every lane. Leaves of `args` are `Laned` or shared."""
        leaves, structure = jax.tree.flatten(args)

        def one_lane(leaf: Any) -> Any:
            if not _is_laned(leaf):
                return leaf
            return lax.index_in_dim(leaf.array, 0, self.axis, keepdims=False)

        examples = structure.unflatten(map(one_lane, leaves))
        closed, output = jax.make_jaxpr(function, return_shape=True)(*examples)
        outputs = self._run(closed, leaves, live)
        return jax.tree.unflatten(jax.tree.structure(output), map(self.spread, outputs))

    def _run(self, closed: Any, inputs: Sequence[Any], live: Array, seen: Any = None) -> list[Any]:
        seen = {} if seen is None else seen

        def rule(eqn: Any, inputs: list[Any]) -> Sequence[Any]:
            if body := body_of(eqn):
                return self._run(body, inputs, live, seen)
            laned = any(map(_is_laned, inputs))
            if laned and eqn.primitive.name == "cond":
                return self._branch(eqn.params["branches"], inputs, live)
            if laned and eqn.primitive.name == "while":
                return self._loop(eqn.params, inputs, live)
            # Columns of J repeat the residual. XLA rewrites the copies differently before it would
            # merge them, and then computes each `exp` twice.
            key = _signature(eqn, inputs)
            if key not in seen:
                seen[key] = (
                    inputs,
                    list(map(Laned, self._apply(eqn, inputs))) if laned else bind(eqn, inputs),
                )
            return seen[key][1]

        return replay(closed.jaxpr, closed.consts, inputs, rule)

    def _apply(self, eqn: Any, inputs: list[Any]) -> Sequence[Array]:
        name, params = eqn.primitive.name, eqn.params
        shape = eqn.outvars[0].aval.shape if eqn.outvars else ()
        if name in _ELEMENTWISE:
            shared_scalar = [not _is_laned(v) and jnp.ndim(v) == 0 for v in inputs]
            keep = (
                shared_scalar
                if name not in ("add_any", "clamp", "select_n")
                else [False] * len(inputs)
            )
            return bind(
                eqn, [v if k else self.spread(v, shape) for v, k in zip(inputs, keep, strict=True)]
            )
        if self.axis and name in _LEADING_AXES:
            return bind(eqn, [self.spread(value) for value in inputs])
        if self.axis and name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(inputs[0].array, self.shape(shape))]
        if self.axis and name == "broadcast_in_dim":
            kept = (*params["broadcast_dimensions"], len(shape))
            return [lax.broadcast_in_dim(inputs[0].array, self.shape(shape), kept)]
        if self.axis and name == "reduce":
            half = len(inputs) // 2
            return bind(eqn, [*map(self.spread, inputs[:half]), *inputs[half:]])
        axes = [self.axis if _is_laned(value) else None for value in inputs]
        return jax.vmap(lambda *xs: bind(eqn, xs), axes, self.axis)(*map(_raw, inputs))

    def _branch(self, branches: Any, inputs: list[Any], live: Array) -> list[Laned]:
        usual_branch, rare_branch = branches
        taken = (self.spread(inputs[0]) > 0) & live
        usual = self._run(usual_branch, inputs[1:], live)

        def mixed() -> list[Array]:
            rare = self._run(rare_branch, inputs[1:], taken)
            return [self.where(taken, a, b).array for a, b in zip(rare, usual, strict=True)]

        return list(map(Laned, lax.cond(taken.any(), mixed, lambda: list(map(self.spread, usual)))))

    def _loop(self, params: Any, inputs: list[Any], live: Array) -> list[Any]:
        split = params["cond_nconsts"]
        test_data, body_data = inputs[:split], inputs[split : split + params["body_nconsts"]]
        start = inputs[split + params["body_nconsts"] :]
        test, body = params["cond_jaxpr"], params["body_jaxpr"]
        # A counted loop keeps its counter shared, so that indexing by it stays a slice.
        counted = not _depends(
            test, [*map(_is_laned, test_data), False, *[True] * (len(start) - 1)]
        )
        laned = [not counted, *[True] * (len(start) - 1)]

        def wrap(carry: Sequence[Any]) -> list[Any]:
            return [Laned(a) if mark else a for a, mark in zip(carry, laned, strict=True)]

        def unwrap(values: Sequence[Any]) -> list[Any]:
            return [self.spread(v) if mark else v for v, mark in zip(values, laned, strict=True)]

        def going(carry: Sequence[Any]) -> Array:
            (answer,) = self._run(test, [*test_data, *wrap(carry)], live)
            return answer if counted else answer.array & live

        def advance(carry: Sequence[Any]) -> list[Any]:
            if counted:
                return unwrap(self._run(body, [*body_data, *wrap(carry)], live))
            mask = going(carry)
            new = self._run(body, [*body_data, *wrap(carry)], mask)
            return unwrap([self.where(mask, a, b) for a, b in zip(new, wrap(carry), strict=True)])

        return wrap(lax.while_loop(lambda carry: going(carry).any(), advance, unwrap(start)))


def _signature(eqn: Any, inputs: Sequence[Any]) -> Any:
    """Equal for two equations that must give the same result."""
    if eqn.effects:
        return object()
    pairs = zip(eqn.invars, inputs, strict=True)
    operands = (
        (np.asarray(v).tobytes(), a.aval) if isinstance(a, Literal) and not np.ndim(v) else id(v)
        for a, v in pairs
    )
    return eqn.primitive, tuple(eqn.params.items()), *operands


def _depends(closed: Any, marked: Sequence[bool]) -> bool:
    """Whether the one output of a jaxpr depends on a marked input."""

    def rule(eqn: Any, inputs: list[Any]) -> list[bool]:
        return [any(value is True for value in inputs)] * len(eqn.outvars)

    return replay(closed.jaxpr, closed.consts, marked, rule)[0] is True
