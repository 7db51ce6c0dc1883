"""The way back from a kernel into Python, for the functions of `_backends/host.py`."""

import ctypes
import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ...graph import Op
from ...host import kept_error
from ..operations.host import DONE, INTERRUPTED, number_of


@dataclass(eq=False)
class Callback:
    run: Any
    inputs: list[Any]  # the shape and the type of each, like the next
    outputs: list[Any]


_callbacks: WeakValueDictionary[int, Callback] = WeakValueDictionary()


def callback_of(op: Op) -> Callback:
    """The kernel can call it for as long as it is held."""
    types = ([(node.shape, node.dtype) for node in side] for side in (op.inputs, op.outputs))
    return _callbacks.setdefault(number_of(op), Callback(op.params["function"].run, *types))


def _view(address: int, shape: Any, dtype: Any) -> np.ndarray:
    memory = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(address)
    return np.frombuffer(memory, dtype).reshape(shape)


@ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.POINTER(ctypes.c_int64))
def entry(number: int, table: Any) -> None:
    """The last two outputs say whether it failed, and with which error."""
    callback = _callbacks[number]
    kinds, count = callback.inputs + callback.outputs, len(callback.inputs)
    arrays = [_view(table[place], *kind) for place, kind in enumerate(kinds, 1)]
    try:
        if table[0] == INTERRUPTED:
            raise KeyboardInterrupt
        values = [*callback.run(*arrays[:count]), 0, 0]
    except BaseException as error:
        values = [*[0] * (len(callback.outputs) - 2), 1, kept_error(error)]
    for output, value in zip(arrays[count:], values, strict=True):
        output[...] = value
    table[0] = DONE
