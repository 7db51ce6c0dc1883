"""Traced values that NumPy hands its calls to, through its own protocols. Nothing is patched."""

import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cached_property, partial
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.mixins import NDArrayOperatorsMixin

from .control import setting
from .functions import is_traced
from .numpy_twins import twin_of_function, twin_of_ufunc

# For these, a list is several arrays or a shape. For the rest it is one array.
_TAKE_LISTS = frozenset(
    """block broadcast_to column_stack concatenate dstack einsum hstack moveaxis pad reshape
    select split stack tensordot tile transpose vstack""".split()
)
_VIEWS = frozenset("T __getitem__ imag ravel real reshape squeeze swapaxes transpose".split())
# More operations than this on one array's entries must differ from entry to entry.
_MOST_SHARED = 64
_WRITES = "It writes into an array. Build a new one, with `np.where` or `y = y + ...`."
_overwritten: ContextVar[list[weakref.ref[Any]]] = ContextVar("overwritten")
_snapshots: ContextVar[dict[Any, np.ndarray]] = ContextVar("snapshots")


def call_with_numpy(function: Callable[[], Any]) -> Any:
    """Run code that meets `NumpyLike` values, and return JAX arrays in their place."""
    with setting(_overwritten, []), setting(_snapshots, {}):
        output = function()
        _check_writes()
        return _unwrapped(output)


@jax.tree_util.register_pytree_node_class
class NumpyLike(NDArrayOperatorsMixin):
    __pandas_priority__ = 10_000
    _viewed: "NumpyLike | None" = None  # the array whose memory NumPy would let this one share
    labels: Any = None  # its index, or else (), if it stands for a column of a table

    def __init__(self, value: Any) -> None:
        self.value = value

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.value,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "NumpyLike":
        return NumpyLike(*children)

    def __jax_array__(self) -> Array:
        return self.value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        twin, targets = twin_of_ufunc(ufunc, method), options.pop("out", ())
        if "where" in options and method == "__call__":
            mask, rest = options.pop("where"), targets[0] if targets else np.nan
            result = _apply(lambda m, r, *a: jnp.where(m, twin(*a), r), mask, rest, *inputs)
        elif method == "__call__" and not options and not ufunc.signature:
            result = _on_entries(twin, inputs)
        else:
            result = _apply(twin, *inputs, **options)
        if method == "__call__" and isinstance(result, NumpyLike) and result.ndim == 1:
            result.labels = _common_labels(inputs)
        # `y += ...` takes the result as the new y. That is right if nothing else holds the old one.
        for target in targets:
            if target.ndim:
                _overwritten.get().append(weakref.ref(_owner(target)))
        return result

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function is np.piecewise:
            return _piecewise(*args, **options)
        if function in (np.ndim, np.shape):
            return function(self.value)
        if function.__name__ not in _TAKE_LISTS:
            args = [_as_operand(arg) if isinstance(arg, list) else arg for arg in args]
        return self._view(function.__name__, _call(twin_of_function(function), args, options))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """`np.array` can't be handed over, so it gets an array of objects."""
        if dtype not in (None, np.dtype(object)):
            raise TypeError(
                "It converts a parameter to NumPy numbers. Leave any `dtype` out, and write "
                "`np.piecewise` as `np.where` or `np.select`."
            )
        entries = np.empty(self.size, object)
        for i in range(self.size):
            entries[i] = _Entry(self, i) if self.ndim else self
        return entries.reshape(self.shape)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "value":
            raise AttributeError(name)
        if not hasattr(np.ndarray, name) and isinstance(getattr(np, name, None), np.ufunc):
            return partial(getattr(np, name), self)  # as NumPy calls it on an array of objects
        if name in ("sort", "fill", "put"):
            raise TypeError(_WRITES)
        attribute = getattr(self.value, name)
        if name in ("std", "var") and self.labels is not None:
            attribute = partial(attribute, ddof=1)
        if callable(attribute) and name != "dtype":
            return lambda *args, **options: self._view(name, _call(attribute, args, options))
        return self._view(name, _wrapped(attribute))

    def __getitem__(self, index: Any) -> Any:
        index = np.array(index) if isinstance(index, list) else index
        if isinstance(index, int) and hasattr(self.labels, "get_loc"):
            index = self.labels.get_loc(index)
        return self._view("__getitem__", _call(lambda a, index: a[index], [self, index], {}))

    def _view(self, operation: str, result: Any) -> Any:
        if operation in _VIEWS:
            result._viewed = self
        return result

    def __setitem__(self, index: Any, value: Any) -> None:
        raise TypeError(_WRITES)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __len__(self) -> int:
        return len(self.value)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __float__(self) -> float:
        return float(self.value)

    def __int__(self) -> int:
        return int(self.value)

    def __round__(self, digits: int = 0) -> Any:
        return _apply(jnp.round, self, decimals=digits)

    @cached_property
    def _shared(self) -> dict[Any, Any]:
        return {}


@jax.tree_util.register_pytree_node_class
class _Entry(NumpyLike):
    """One entry of an array. What is done to every entry in turn is traced once, on the array."""

    def __init__(self, array: NumpyLike, index: int) -> None:
        self._array, self._index = array, index

    ndim, shape, size = 0, (), 1

    @cached_property
    def value(self) -> Array:  # pyright: ignore
        return self._array.value.ravel()[self._index]


def is_pandas(value: Any) -> bool:
    """Whether it is a Series or a data frame, without importing pandas."""
    return hasattr(type(value), "iat") and hasattr(type(value), "axes")


def _common_labels(operands: Any) -> Any:
    """Those that pandas would give to the result of arithmetic."""
    found = [a.index for a in operands if is_pandas(a)]
    found += [a.labels for a in operands if isinstance(a, NumpyLike) and a.labels is not None]
    indexes = [index for index in found if len(index)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise TypeError("It combines Series whose indexes differ. Align them beforehand.")
    return indexes[0] if indexes else () if found else None


def _on_entries(twin: Callable[..., Any], inputs: tuple[Any, ...]) -> Any:
    first = next((a for a in inputs if isinstance(a, _Entry)), None)

    def alike(a: Any) -> bool:
        if isinstance(a, _Entry) and first is not None:
            return (a._index, a._array.shape) == (first._index, first._array.shape)
        return isinstance(a, Number) or (isinstance(a, NumpyLike) and not a.ndim)

    if first is None or not all(map(alike, inputs)):
        return _apply(twin, *inputs)
    wholes = [a._array if isinstance(a, _Entry) else a for a in inputs]
    shared = first._array._shared
    key = (twin, *(id(a) if isinstance(a, NumpyLike) else (repr(a),) for a in wholes))
    if key not in shared and len(shared) < _MOST_SHARED:
        shared[key] = _apply(twin, *wholes), wholes  # While these live, their ids are theirs.
    return _Entry(shared[key][0], first._index) if key in shared else _apply(twin, *inputs)


def _piecewise(x: Any, conditions: Any, pieces: Any, *args: Any, **options: Any) -> Any:
    conditions = conditions if isinstance(conditions, list | tuple) else [conditions]
    if len(pieces) - len(conditions) not in (0, 1):
        raise ValueError("`np.piecewise` needs a function for each condition, or one more.")
    values = [piece(x, *args, **options) if callable(piece) else piece for piece in pieces]
    result = values[-1] if len(values) > len(conditions) else 0.0
    for condition, value in zip(conditions, values, strict=False):
        result = _apply(jnp.where, condition, value, result)
    return result


def on_traced(original: Callable[..., Any], twin: Callable[..., Any]) -> Callable[..., Any]:
    """A function that is the original for plain numbers, and otherwise its twin in JAX."""

    def call(*args: Any, **options: Any) -> Any:
        plain = _unwrapped(args)
        return (
            _call(twin, [_as_operand(args[0]), *args[1:]], options)
            if is_traced(plain)
            else original(*args, **options)
        )

    return call


def _apply(function: Callable[..., Any], *operands: Any, **options: Any) -> Any:
    return _call(function, list(map(_as_operand, operands)), options)


def _call(function: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    _check_writes()
    return _wrapped(function(*_unwrapped(tuple(args)), **_unwrapped(options)))


def _owner(array: Any) -> Any:
    """What a write into `array` would change in NumPy."""
    base = array._viewed if isinstance(array, NumpyLike) else array.base
    return _owner(base) if isinstance(base, np.ndarray | NumpyLike) else array


def _check_writes() -> None:
    overwritten = _overwritten.get([])
    if any(reference() is not None for reference in overwritten):
        raise TypeError(_WRITES)
    overwritten.clear()


def _wrapped(output: Any) -> Any:
    if isinstance(output, Array | tuple | list):
        return jax.tree.map(lambda a: NumpyLike(a) if isinstance(a, Array) else a, output)
    return output


def _as_operand(value: Any) -> Any:
    return jnp.asarray(_unwrapped(value)) if isinstance(value, list | tuple) else value


def _unwrapped(value: Any) -> Any:
    if isinstance(value, NumpyLike):
        return value.value
    if type(value) in (list, tuple):
        return type(value)(map(_unwrapped, value))
    if type(value) is dict:
        return {key: _unwrapped(part) for key, part in value.items()}
    if isinstance(value, Array | np.generic | type) or not hasattr(value, "__array__"):
        return value
    if np.ma.is_masked(value):
        raise TypeError("It uses a masked array. Fill it, or put the mask on `ydata`.")
    array = np.asarray(value)
    if array.dtype == object:
        return _gathered(array)
    # A copy, since the model may write into its array later. Equal ones share it.
    array = array.astype(array.dtype.newbyteorder("="))
    return _snapshots.get({}).setdefault((array.dtype, array.shape, array.tobytes()), array)


def _gathered(objects: np.ndarray) -> Any:
    """An array of objects as one array, made of whole arrays wherever its entries are of those."""
    entries = objects.ravel().tolist()
    if not any(isinstance(entry, NumpyLike) for entry in entries):
        return np.array(entries).reshape(objects.shape)
    numbers = [entry for entry in entries if not isinstance(entry, NumpyLike)]
    parts, starts, places = [jnp.asarray(numbers)] if numbers else [], {}, []
    taken, total = 0, len(numbers)
    for entry in entries:
        if not isinstance(entry, NumpyLike):
            places.append(taken)
            taken += 1
            continue
        whole, index = (entry._array, entry._index) if isinstance(entry, _Entry) else (entry, 0)
        if id(whole) not in starts:
            starts[id(whole)], total = total, total + whole.size
            parts.append(jnp.ravel(whole.value))
        places.append(starts[id(whole)] + index)
    joined = jnp.concatenate(parts)
    in_order = places == list(range(total))
    return (joined if in_order else joined[np.array(places)]).reshape(objects.shape)
