"""The way back from a kernel into Python, for the functions of `_backends/host.py`."""

import ctypes
import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...graph import Op
from ..operations.host import number_of


@dataclass(eq=False)
class Callback:
    run: Any
    inputs: list[Any]  # the shape and the type of each, like the next
    outputs: list[Any]
    error: BaseException | None = None  # It can't pass through the kernel, so it waits here.


_callbacks: WeakValueDictionary[int, Callback] = WeakValueDictionary()


def callback_of(op: Op) -> Callback:
    """The kernel can call it for as long as it is held."""
    types = ([(node.shape, node.dtype) for node in side] for side in (op.inputs, op.outputs))
    return _callbacks.setdefault(number_of(op), Callback(op.params["function"].run, *types))


@ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.POINTER(ctypes.c_int64))
def entry(number: int, addresses: Any) -> None:
    callback = _callbacks[number]

    def view(place: int, shape: Any, dtype: Any) -> np.ndarray:
        memory = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(
            addresses[place]
        )
        return np.frombuffer(memory, dtype).reshape(shape)

    arrays = [view(i, *kind) for i, kind in enumerate(callback.inputs + callback.outputs)]
    inputs, outputs = arrays[: len(callback.inputs)], arrays[len(callback.inputs) :]
    for output in outputs:  # NaN, so that a solve soon ends after an error
        output.reshape(-1).view(np.uint8).fill(255)
    try:
        if callback.error is None:
            for output, value in zip(outputs, callback.run(*inputs), strict=True):
                output[...] = value
    except BaseException as error:
        callback.error = error


def after_callbacks(callbacks: list[Callback], outputs: list[Array]) -> list[Array]:
    """Raise what they raised. The compiled program holds them through this."""

    def check(_: Any) -> np.bool_:
        errors = [callback.error for callback in callbacks if callback.error]
        for callback in callbacks:
            callback.error = None
        if errors:
            raise errors[0]
        return np.False_

    # It depends on the kernel, and the outputs depend on it, or XLA would drop it.
    token = next(output for output in outputs if output.size).ravel()[0] != 0
    never = jax.pure_callback(check, token, token)
    return [jnp.where(never, jnp.zeros_like(output), output) for output in outputs]
