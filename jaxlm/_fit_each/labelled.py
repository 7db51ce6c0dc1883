"""The columns of a table of fits, which are also the variables of a dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._fitting.fit import Fit
from .._solution import is_usable
from .._tracing.functions import is_traced

_OF_THE_FIT = ("chi_square", "dof", "success")
_SUFFIXES = ("_stderr", "_lower", "_upper")


def columns_of(fit: Fit) -> dict[str, Any]:
    """A table has no status, so a curve that was never fitted shows NaN and not its start."""
    if is_traced(fit):
        raise TypeError("A table or a dataset can't be traced. Pass arrays to `fit_each`.")
    parameters, usable = fit._parameters, is_usable(np.asarray(fit.solution.status))
    pairs = zip(("", *_SUFFIXES), (fit.params, fit.stderr, *(fit.intervals or ())), strict=False)
    parts = {suffix: np.asarray(parameters.as_vector(part)) for suffix, part in pairs}
    columns = [
        (name + suffix, np.where(usable, part[..., i], np.nan))
        for suffix, part in parts.items()
        for i, name in enumerate(parameters.names)
    ]
    columns += [("chi_square", np.where(usable, fit.chi_square, np.nan))]
    columns += [("dof", np.asarray(fit.dof)), ("success", np.asarray(fit.success))]
    check_distinct([name for name, _ in columns])
    return dict(columns)


def check_distinct(names: list[Any]) -> None:
    if twice := [name for name in set(names) if names.count(name) > 1]:
        raise ValueError(
            f"The result would have two things named {twice[0]!r}. Rename the parameter."
        )


def parameters_in(result: Mapping[Any, Any]) -> dict[Any, Any]:
    """So that the result of one call can be the start of another."""
    others = {*_OF_THE_FIT, *(f"{name}{suffix}" for name in result for suffix in _SUFFIXES)}
    return {name: result[name] for name in result if name not in others}
