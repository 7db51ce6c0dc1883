"""Columns that share no row get one colour, and one forward pass gives them all."""

from typing import Any

import numpy as np


def greedy_colours(neighbours: Any) -> np.ndarray:
    """From the pattern of JᵀJ, in the order of the unknowns."""
    starts, others = neighbours.indptr, neighbours.indices
    colours = np.zeros(neighbours.shape[0], np.int32)
    for column in range(len(colours)):
        used = np.bincount(colours[others[starts[column] : starts[column + 1]]], minlength=2)
        colours[column] = 1 + np.append(used[1:], 0).argmin()
    return colours - 1
