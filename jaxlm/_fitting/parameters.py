"""The parameters of a model: their names, starts and bounds, and which are held."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._problems.inputs import as_bounds, as_start
from .._tracing.functions import is_traced
from .reading import as_numbers, common_dtype, numbers_of


@jax.tree_util.register_static
@dataclass(frozen=True)
class Parameters:
    names: tuple[str, ...]
    held: frozenset[str]
    by_name: bool  # whether the user gave, and gets back, a dict

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Parameters":
        return cls(tuple(fields["names"]), frozenset(fields["held"]), fields["by_name"])

    @property
    def free(self) -> list[int]:
        return [i for i, name in enumerate(self.names) if name not in self.held]

    def free_part(self, values: Any) -> Any:
        return values[np.array(self.free)] if self.held else values

    def entries(self, free: Array, rest: Any) -> list[Any]:
        """A value for each name: from `free`, or for a held parameter from `rest`."""
        supply = iter(free)
        return [rest[i] if name in self.held else next(supply) for i, name in enumerate(self.names)]

    def spread(self, free: Array, rest: Any) -> Array:
        if not self.held:
            return free
        rest = jnp.broadcast_to(jnp.asarray(rest, free.dtype), len(self.names))
        return jnp.stack(self.entries(free, rest))

    def present(self, values: Array) -> Any:
        return dict(zip(self.names, values, strict=True)) if self.by_name else values

    def as_vector(self, presented: Any) -> Array:
        if not self.by_name:
            return presented
        return numbers_of(presented).stack([presented[name] for name in self.names], -1)

    def call(self, f: Callable[..., Any], x: Any, values: Any) -> Any:
        return f(x, **dict(zip(self.names, values, strict=True))) if self.by_name else f(x, *values)


def as_parameters(
    f: Any, p0: Any, fixed: Any, bounds: Any, dtype: Any
) -> tuple[Parameters, Any, Any]:
    """The parameters, the start of each, and the bounds of the free ones."""
    if not callable(f):
        raise TypeError(f"`f` must be a function `f(x, *params)`, got {type(f).__name__}.")
    given = [as_numbers("p0", leaf) for leaf in jax.tree.leaves(p0) if _has_own_dtype(leaf)]
    if floating := [a for a in given if jnp.issubdtype(a.dtype, jnp.floating)]:
        # JAX arrays choose the precision. A start such as `y.max()` can only widen it.
        chosen = all(isinstance(leaf, Array) for leaf in jax.tree.leaves(p0))
        dtype = np.promote_types(common_dtype(*floating), np.float32 if chosen else dtype)
    by_name = isinstance(p0, Mapping)
    if p0 is not None and not by_name:
        p0 = _vector("p0", p0, dtype)
    held = [fixed] if isinstance(fixed, str) else [] if fixed is None else list(fixed)
    names = _names(f, p0, held)
    _check_names("fixed", held, names)
    parameters = Parameters(names, frozenset(held), by_name)
    if not parameters.free:
        raise ValueError("There is no parameter to fit: `p0` is empty, or `fixed` holds them all.")

    if isinstance(bounds, tuple | list):
        pairs = zip(bounds, (-math.inf, math.inf, None), strict=False)
        bounds = [_by_position(side, names, default) for side, default in pairs]
        bounds = jax.tree.map(lambda b: as_numbers("bounds", b) if np.ndim(b) else b, bounds)
    box = as_bounds(bounds, np.zeros(len(names), dtype))
    if box and not is_traced(box) and np.all((box[0][0] == -np.inf) & (box[1][0] == np.inf)):
        box = None
    sides = box and [numbers_of(s).broadcast_to(s[0], len(names)) for s in box]
    values = dict(fixed) if isinstance(fixed, Mapping) else {}
    if isinstance(p0, Mapping):
        values = {**p0, **values}
        if missing := ", ".join(name for name in names if name not in values):
            raise ValueError(f"`p0` has no start for {missing}. Give one for each parameter.")
    elif p0 is None:
        p0 = _inside(*sides) if sides else np.ones(len(names), dtype)
    if values:
        entries = [values[name] if name in values else p0[i] for i, name in enumerate(names)]
        p0 = _vector("p0", entries, dtype)
    if len(p0) != len(names):
        raise ValueError(f"`p0` must have a scalar for each of {', '.join(names)}.")
    if sides and held and not is_traced((p0, sides)):
        rows = zip(names, p0, *sides, strict=True)
        if outside := ", ".join(n for n, p, a, b in rows if n in held and not a <= p <= b):
            raise ValueError(f"`fixed` holds {outside} outside `bounds`. Change one of the two.")
    return parameters, as_start(p0, "p0"), sides and tuple(map(parameters.free_part, sides))


def _has_own_dtype(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False)


def _declared(f: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        return []


def declared_names(f: Any) -> list[str]:
    return [p.name for p in _declared(f)[1:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def _names(f: Any, p0: Any, held: list[str]) -> tuple[str, ...]:
    declared = _declared(f)
    positional = [p for p in declared if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    names = [p.name for p in positional]
    required = [p.name for p in positional if p.default is p.empty]
    open_ended = not declared or any(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in declared)
    if isinstance(p0, Mapping):
        names += [p.name for p in declared if p.kind == p.KEYWORD_ONLY]
        names += sorted(set(p0) - set(names)) if open_ended else []
        _check_names("p0", list(p0), tuple(names))
        return tuple(name for name in names if name in p0 or name in held or name in required)
    if p0 is None:
        if not names:
            raise ValueError(
                "The signature of `f` doesn't show how many parameters it has. Give `p0`."
            )
        return tuple(names)
    if len(p0) < len(required) or (len(p0) > len(names) and not open_ended):
        raise ValueError(
            f"`p0` has {len(p0)} values, but the parameters of `f` are {', '.join(names)}."
        )
    return (*names[: len(p0)], *(f"p{i}" for i in range(len(names), len(p0))))


def _check_names(argument: str, given: list[Any], names: tuple[str, ...]) -> None:
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"`{argument}` names {unknown}, but the parameters are {', '.join(names)}."
        )


def _by_position(side: Any, names: tuple[str, ...], default: Any) -> Any:
    if not isinstance(side, Mapping):
        return side
    _check_names("bounds", list(side), names)
    return [side.get(name, default) for name in names]


def _vector(name: str, values: Any, dtype: Any) -> Any:
    vector = as_numbers(name, values).astype(dtype)
    if vector.ndim > 1:
        raise ValueError(
            f"`{name}` must have one scalar for each parameter, got shape {vector.shape}. "
            "Batch with `jax.vmap`."
        )
    return vector.reshape(-1)


def _inside(lower: Any, upper: Any) -> Any:
    """SciPy's default start: the middle of a finite range, 1 from a lone bound, or else 1."""
    xp = numbers_of(lower, upper)
    low, high = xp.isfinite(lower), xp.isfinite(upper)
    lower, upper = xp.where(low, lower, 0), xp.where(high, upper, 0)
    return xp.where(high, xp.where(low, (lower + upper) / 2, upper - 1), lower + 1)
