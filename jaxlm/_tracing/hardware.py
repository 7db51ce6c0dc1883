"""The two facts about a device on which the mathematics may depend.

The device is known only when a program is lowered. So a program that `adapts` is traced for the
default device, and again if it is lowered for another kind.
"""

from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .control import setting


@jax.tree_util.register_static
@dataclass(frozen=True)
class Hardware:
    entries_at_once: int  # how much of a large temporary array to form at a time
    has_float64: bool

    @staticmethod
    def of(platform: str | None) -> "Hardware":
        return _CPU if platform == "cpu" else _GPU if platform in ("gpu", "cuda", "rocm") else _TPU

    def widest(self, dtype: Any) -> Any:
        """The widest float that is worth using for data of this type."""
        return np.dtype(np.float64 if self.has_float64 else dtype)


# On a CPU the array must stay in cache: all at once, a Schur complement takes five times as long.
# An accelerator wants few kernels, so only its memory limits it. A TPU only emulates float64.
_CPU, _GPU, _TPU = Hardware(2**14, True), Hardware(2**26, True), Hardware(2**26, False)
_traced_for = ContextVar("hardware", default=_CPU)


def hardware() -> Hardware:
    """That for which a program is being traced. Only one that `adapts` may ask."""
    return _traced_for.get()


def tracing_for(hardware: Hardware) -> AbstractContextManager[None]:
    return setting(_traced_for, hardware)
