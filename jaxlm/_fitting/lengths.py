"""Data of many lengths, padded to a few so that they share their programs."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._linear.direct import CholeskySolver, QRSolver
from .._problems.equations import Equations
from .._problems.losses import Losses
from .._tracing.padding import padded
from .covariance import Noise
from .fit import Fit

# Padding may add about this many operations to a step, which is little beside the cost of a call.
# Or it may add an eighth of the points, if that is more.
_SPARE_WORK, _SIZES_PER_DOUBLING = 2**16, 8
_LEAST_UNIT, _MOST_UNIT = 16, 256


def padded_size(length: int, operations: int, unknowns: int) -> int:
    """For a model that takes this many operations at a point."""
    spare = min(_SPARE_WORK // ((operations + unknowns) * unknowns), _MOST_UNIT)
    unit = 1 << max(_LEAST_UNIT, spare, length // _SIZES_PER_DOUBLING).bit_length() - 1
    return -(-length // unit) * unit


def lengthened(equations: Equations, noise: Noise) -> tuple[Equations, Noise]:
    """The same fit at a padded size if the trace allows it, and otherwise as it is."""
    settings, loss, code = equations.settings, equations.loss, equations.fn.code
    length = settings.size
    assert not isinstance(loss, Losses)
    is_curve = not settings.has_aux and code.output.shape == (length,) and length > 1
    if not (is_curve and isinstance(settings.solver, CholeskySolver | QRSolver)):
        return equations, noise
    size = padded_size(length, len(code.jaxpr.eqns), settings.unknowns.size)
    parts = [equations.fn, equations.jac, noise.stabilised, loss and loss.function]
    fn, jac, stabilised, rho = longer = [
        part and padded(part, length, size, masked=part is not parts[-1]) for part in parts
    ]
    if any(old and not new for old, new in zip(parts, longer, strict=True)):
        return equations, noise
    settings, loss = replace(settings, size=size), loss and replace(loss, function=rho)
    equations = replace(equations, fn=fn, jac=jac, loss=loss, settings=settings)
    return equations, replace(noise, stabilised=stabilised)


def trimmed(fit: Fit, length: int) -> Fit:
    """Without the residuals of the padding. A slice on the device would compile for each length."""
    residual: Any = fit.solution.residual
    if residual.size == length:
        return fit
    place = residual.sharding if residual.committed else None
    residual = jax.device_put(np.asarray(residual)[:length], place)
    return replace(fit, solution=replace(fit.solution, residual=residual))
