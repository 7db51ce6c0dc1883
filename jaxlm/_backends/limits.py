"""Refusing a size that can't work, before any memory or time goes to it."""

import os

import jax

from .devices import chosen_device

# For all the threads of a batch together. Where each needs much, fewer of them run.
MOST_SCRATCH_BYTES = 2**32


def check_count(name: str, count: int, most: int, bytes_each: int, remedy: str) -> None:
    """`name` says which argument it is, such as "`starts`"."""
    if count > most:
        raise ValueError(f"{name} may be at most {most:,}, got {count:,}. {remedy}")
    check_memory(count * bytes_each, f"{name} is {count:,}", remedy)


def check_memory(needed: int, what: str, remedy: str) -> None:
    if needed > 2**30 and needed > (available := _device_memory()):
        raise MemoryError(
            f"{what}, which needs {needed / 1e9:.1f} GB of the device's "
            f"{available / 1e9:.1f} GB. {remedy}"
        )


def _device_memory() -> float:
    limit = ((chosen_device() or jax.local_devices()[0]).memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return limit or 2**36
