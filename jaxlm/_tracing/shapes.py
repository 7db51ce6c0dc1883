"""Arithmetic on shapes."""

import itertools
from collections.abc import Sequence


def matching_axes(old: Sequence[int], new: Sequence[int]) -> list[tuple[list[int], list[int]]]:
    """The shortest runs of axes that hold the same entries in both shapes."""
    ends = [list(itertools.accumulate(shape, lambda a, b: a * b)) for shape in (old, new)]
    cuts = sorted({1, *ends[0]} & {1, *ends[1]})

    def run(side: int, low: int, high: int) -> list[int]:
        return [a for a, n in enumerate((old, new)[side]) if n > 1 and low < ends[side][a] <= high]

    return [(run(0, *pair), run(1, *pair)) for pair in itertools.pairwise(cuts)]
