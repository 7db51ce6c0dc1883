"""Keeping Python's cycle collector out of a compilation."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing and emitting make enough objects to start a pass over all that the process has.

    That takes a tenth of a second or more, and frees nothing: the objects are still in use.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
