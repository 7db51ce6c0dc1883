"""Where JAX would run a call: on the devices that its data are committed to, or else the default.

A function that reads its data on the host would lose that, so it asks here first.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax

from .._tracing.functions import is_staged, is_traced

T = TypeVar("T")


def committed_devices(data: Any) -> list[Any]:
    """Those of the first array that is committed to any of this process."""
    array = next(_committed_arrays(data), None)
    return [] if array is None else sorted(array.sharding.addressable_devices, key=lambda d: d.id)


def _committed_arrays(data: Any) -> Iterator[Any]:
    # JAX would sort the keys of a dict, and the names of columns may not be comparable.
    for leaf in jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, Mapping)):
        if isinstance(leaf, Mapping):
            yield from _committed_arrays(list(leaf.values()))
        elif isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            yield leaf


def chosen_device() -> Any:
    """That of `jax.default_device`, or None if the user hasn't set one."""
    chosen = getattr(jax.config, "jax_default_device", None)
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def default_platform() -> str:
    """Where uncommitted work runs: "cpu", "gpu" or "tpu"."""
    device = chosen_device()
    return device.platform if device else jax.default_backend()


def running_on(devices: Sequence[Any]) -> AbstractContextManager[Any]:
    """Inside, uncommitted work goes to the first of them, if there are any."""
    return jax.default_device(devices[0]) if devices and not is_staged() else nullcontext()


def committed_to(devices: Sequence[Any], result: T) -> T:
    """A result of data that were spread over several devices stays free to move to any."""
    if len(devices) != 1 or is_staged() or is_traced(result):
        return result
    return jax.device_put(result, devices[0])
