"""The algorithm behind each method that a user can name."""

from dataclasses import asdict
from typing import Any

from ..lm import DefaultSteps
from ..method import Algorithm
from .gradient import GradientSteps
from .interior import InteriorSteps
from .line_search import LineSearchSteps
from .two_step import TwoStepSteps

_PUBLISHED = GradientSteps, InteriorSteps, LineSearchSteps, TwoStepSteps


def algorithm_of(method: Any, default: Algorithm | None = None) -> Algorithm:
    """`default` stands for `LM()` and for None."""
    for steps in _PUBLISHED:
        if isinstance(method, steps.__bases__[0]):  # the class of its parameters
            return steps(**asdict(method))
    return default or DefaultSteps()
