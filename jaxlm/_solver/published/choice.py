"""The algorithm behind each method that a user can name."""

from dataclasses import asdict
from typing import Any

from ..lm import DefaultSteps
from ..method import Algorithm
from .gradient import GradientLM, GradientSteps
from .interior import InteriorLM, InteriorSteps
from .line_search import LineSearchLM, LineSearchSteps
from .two_step import TwoStepLM, TwoStepSteps

_PUBLISHED = {
    GradientLM: GradientSteps,
    InteriorLM: InteriorSteps,
    LineSearchLM: LineSearchSteps,
    TwoStepLM: TwoStepSteps,
}


def algorithm_of(method: Any, default: Algorithm | None = None) -> Algorithm:
    """`default` stands for `LM()` and for None."""
    for kind, steps in _PUBLISHED.items():
        if isinstance(method, kind):
            return steps(**asdict(method))
    return default or DefaultSteps()
