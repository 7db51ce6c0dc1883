"""How each axis of an array is indexed.

Nothing changes along a SAME axis, and a LOOPED one takes any index. The other two are unrolled, and
take only Python ints. A FIXED axis is one of a small matrix, or one whose entries have different
formulas, as tangents do. It is the last to be turned into a loop.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from .emitter import Emitter

SAME, LOOPED, SHORT, FIXED = range(4)
# Up to this many entries, any array is unrolled.
FEW = 9
# The most entries that one operation is unrolled into, in usual and in cold code.
_MOST_UNROLLED, _MOST_IF_COLD = 81, 36


def most_unrolled(emitter: Emitter) -> int:
    return _MOST_IF_COLD if emitter.cold else _MOST_UNROLLED


def along(kinds: Sequence[int], values: Sequence[Any], *wanted: int) -> tuple[Any, ...]:
    """The entries of a shape or an index, for the axes of the `wanted` kinds."""
    return tuple(value for value, kind in zip(values, kinds, strict=True) if kind in wanted)


def unrolled_indices(shape: Sequence[int], kinds: Sequence[int], looped: Any = None) -> Iterator:
    """Every unrolled index, with the given places on the looped axes."""
    places = itertools.repeat(0) if looped is None else iter(looped)
    pairs = zip(shape, kinds, strict=True)
    return itertools.product(*[range(n) if k > LOOPED else [k and next(places)] for n, k in pairs])
