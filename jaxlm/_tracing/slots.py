"""Remembering what was found for the latest few keys."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any


def slots(count: int) -> Callable[..., list[Any]]:
    """A function from a key to its own list, which is empty until the caller adds to it."""

    @lru_cache(maxsize=count)
    def slot(*key: Hashable) -> list[Any]:
        return []

    return slot
