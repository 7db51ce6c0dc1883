"""Fitting batches of curves, one by one or all together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from .._batching.batched import progress_bar, streamed
from .._fitting.curve_fit import fitted
from .._fitting.fit import Fit
from .curves import Curves
from .shared import fit_together


@dataclass(frozen=True)
class Run:
    shared: tuple[str, ...]
    progress: bool
    devices: tuple[Any, ...] = ()  # that the data are committed to

    def cube(self, curves: Curves, has_residual: bool = True) -> Fit:
        # The residuals are as large as the data, which may not fit in memory.
        has_residual &= not isinstance(curves.request.ydata.values, np.memmap)
        (fit,) = self.batches([curves], has_residual)
        return jax.tree.map(lambda a: a.reshape(curves.shape + a.shape[1:]), fit)

    def batches(self, batches: Sequence[Curves], has_residual: bool) -> list[Fit]:
        """A fit for each, with one batch axis."""
        batches[0].warn_of_rounding()
        trim = (lambda fit: fit) if has_residual else _without_residual
        columns = [curves.columns() for curves in batches]
        total = sum(len(own[0]) for own in columns)
        with progress_bar(total, self.progress) as advance:
            if self.shared:
                fits = list(map(trim, fit_together(batches, self.shared)))
                advance(total)
                return fits

            def fit(curves: Curves, values: list[Any]) -> Fit:
                return trim(fitted(curves.curve(values)))

            stream = partial(streamed, advance=advance, devices=self.devices)
            return [
                stream(partial(fit, curves), own, state=curves.state(has_residual))
                for curves, own in zip(batches, columns, strict=True)
            ]


def _without_residual(fit: Fit) -> Fit:
    return replace(fit, solution=replace(fit.solution, residual=None))
