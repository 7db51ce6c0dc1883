"""Where JAX would run a call: on the devices that its data are committed to, or else the default.

A function that reads its data on the host would lose that, so it asks here first.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from .._tracing.functions import is_staged, is_traced


def committed_devices(data: Any) -> list[Any]:
    """Those of the first array that is committed to any of this process."""
    array = next(_committed_arrays(data), None)
    return [] if array is None else sorted(array.sharding.addressable_devices, key=lambda d: d.id)


def _committed_arrays(data: Any) -> Iterator[Any]:
    # JAX would sort the keys of a dict, and the names of columns may not be comparable.
    for leaf in jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, dict)):
        if isinstance(leaf, dict):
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
    """Inside, uncommitted work goes to the first of them, if there are any.

    Its results stay uncommitted, so that programs may go on mixing them with arrays of any device.
    """
    return jax.default_device(devices[0]) if devices and not is_staged() else nullcontext()
