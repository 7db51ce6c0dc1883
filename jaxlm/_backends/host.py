"""A call of one of jaxlm's own NumPy functions, from inside a program.

XLA runs it as a `pure_callback`, and the native kernel calls it directly.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.core
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

HOST_CALL = "jaxlm_host"
_call = Primitive(HOST_CALL)
_call.multiple_results = True
# An exception can't pass through a kernel. It waits here, and the kernel returns its number.
_errors: dict[int, BaseException] = {}
_numbers = itertools.count()


@dataclass(frozen=True)
class HostFunction:
    """It is pure, and keeps none of its inputs."""

    name: str  # which says all that it does, in any process
    run: Callable[..., Any] = field(compare=False, repr=False)
    results: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @property
    def digest(self) -> str:
        return repr(self)


def call_host(name: str, run: Callable[..., Any], like: Any, *inputs: Array) -> list[Array]:
    """`run(*inputs)`, whose results have the shapes and types of `like`."""
    results = tuple((array.shape, np.dtype(array.dtype)) for array in like)
    return _call.bind(*inputs, function=HostFunction(name, run, results))


def by_callback(*inputs: Array, function: HostFunction) -> list[Array]:
    """Arrays go both ways as words, since the host's thread may not have float64 turned on."""
    dtypes = [a.dtype for a in inputs]

    def call(*buffers: Any) -> list[np.ndarray]:
        arrays = (np.asarray(b).view(kind) for b, kind in zip(buffers, dtypes, strict=True))
        return [output.reshape(-1).view(np.uint32) for output in function.run(*arrays)]

    like = [jax.ShapeDtypeStruct(*result) for result in function.results]
    results = [jax.ShapeDtypeStruct((a.size * a.dtype.itemsize // 4,), np.uint32) for a in like]
    buffers = (a if a.dtype == bool else a.view(np.uint32) for a in inputs)
    outputs = jax.pure_callback(call, results, *buffers, vmap_method="sequential")
    return [output.view(a.dtype).reshape(a.shape) for output, a in zip(outputs, like, strict=True)]


def kept_error(error: BaseException) -> int:
    _errors[number := next(_numbers)] = error
    return number


def _raise(number: Array) -> Any:
    raise _errors.pop(int(number))


def raise_error(number: Array) -> Array:
    return jax.pure_callback(_raise, number, number)


def _for_each(inputs: Any, dims: Any, *, function: HostFunction) -> Any:
    pairs = list(zip(inputs, dims, strict=True))

    def one(own: list[Any]) -> list[Array]:
        arrays = (a if mine is None else mine for a, mine in zip(inputs, own, strict=True))
        return _call.bind(*arrays, function=function)

    mapped = [None if dim is None else jax.numpy.moveaxis(a, dim, 0) for a, dim in pairs]
    return jax.lax.map(one, mapped), [0] * len(function.results)


_call.def_impl(lambda *inputs, function: jax.jit(partial(by_callback, function=function))(*inputs))
_call.def_abstract_eval(lambda *_, function: [jax.core.ShapedArray(*r) for r in function.results])
batching.primitive_batchers[_call] = _for_each
mlir.register_lowering(_call, mlir.lower_fun(by_callback))
