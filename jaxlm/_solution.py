"""What a solver returns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax import Array

from ._tracing.exports import register_record, register_tuple


class Status(IntEnum):
    """How a solve ended. `sol.status` holds these codes as an integer array.

    Examples:
        >>> sol = jaxlm.root(lambda x: x**2 + 1, 1.0)
        >>> jaxlm.Status(int(sol.status)).name
        'NOT_A_ROOT'
    """

    SUCCESS = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_A_ROOT = 3
    NONFINITE = 4
    INVALID_INPUT = 5
    INFEASIBLE = 6


_MESSAGES = {
    Status.SUCCESS: "The solver converged.",
    Status.MAX_STEPS: "The solver ran out of steps. Raise `max_steps`, or start closer.",
    Status.STALLED: (
        "No step helped, yet this is no solution. The model may be flat here (a plateau), or an "
        "unknown may have run off, as where the cost has no lower limit: start closer, or give "
        "`bounds`. Otherwise look for a jump, "
        "noise or NaN in the function near `x`, or a wrong `jac`; for noise, set `atol`."
    ),
    Status.NOT_A_ROOT: (
        "The residual stopped falling at a point that is no solution. There may be none; try "
        "another start, or `least_squares` if a best fit is what you want."
    ),
    Status.NONFINITE: (
        "The function or its Jacobian is NaN or infinite at the start. Check the data for NaN, "
        "and start inside the function's domain."
    ),
    Status.INVALID_INPUT: (
        "A traced input is invalid: a bound that is NaN or has lower > upper, an `f_scale` or "
        "`sigma` that isn't positive, a tolerance, `max_steps` or `damping0` that is negative or "
        "not finite, a negative count, too few points, a sparse `pattern` that misses an entry, "
        "or `sigma_x` with a model that mixes points. Correct that input."
    ),
    Status.INFEASIBLE: (
        "The constraints' violation stopped falling above zero, and `x` is where it did. They may "
        "contradict each other or the bounds: check their signs, as `ineq` must be ≥ 0. If they "
        "aren't linear, try another start."
    ),
}


def is_usable(status: Any) -> Any:
    """Whether a solve got far enough for its point to have derivatives."""
    return status < Status.NONFINITE.value


class History(NamedTuple):
    """Every step of a solve, in arrays of `max_steps + 1` rows.

    Row 0 is the start, and a rejected step repeats the row before it, with `accepted` false.
    `damping` is that of the first step from the row's point. Float rows after `steps` are NaN.

    Examples:
        >>> history = jaxlm.root(lambda x: x - 7, 0.0, history=True, max_steps=20).history
        >>> print(history.cost.shape, history.cost[0])
        (21,) 24.5
    """

    x: Any
    cost: Array
    grad_norm: Array
    damping: Array
    accepted: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """The result of a solve: a pytree of arrays, which passes out of `jit` and `vmap` whole.

    Attributes:
        x: like `x0`. On failure, the best finite point seen, or else the start. With `damping0`,
            `MAX_STEPS` gives the last point, as does any failure under constraints.
        cost: ½‖residual‖², or the robust cost; for `minimize`, the objective.
        residual: the residual at `x`. For `complementarity` and `kkt`, the Fischer-Burmeister one;
            for `minimize`, None.
        aux: the second output of `fn` at `x`, if `has_aux`.
        status: a `Status` code.
        success: `status == Status.SUCCESS`.
        optimality: the norm of the projected gradient, of the Lagrangian if there are constraints;
            for `complementarity` and `kkt`, of the natural residual.
        steps: trial steps, rejected ones included.
        nfev: evaluations of the residual.
        njev: evaluations of the Jacobian.
        history: a `History`, if one was asked for.
        eq_multipliers: shaped like the output of `eq`.
        ineq_multipliers: shaped like the output of `ineq`.
        damping: that of the next step. Pass it as `damping0`, with `x`, to go on from here.

    Examples:
        >>> sol = jax.vmap(lambda c: jaxlm.root(lambda x: x**2 - c, 1.0))(jnp.array([4.0, jnp.nan]))
        >>> print(sol)
        Solution of 2 problems: 1 SUCCESS, 1 NONFINITE
    """

    x: Any
    cost: Array
    residual: Any
    aux: Any
    status: Array
    success: Array
    optimality: Array
    steps: Array
    nfev: Array
    njev: Array
    history: History | None = None
    eq_multipliers: Any = None
    ineq_multipliers: Any = None
    damping: Any = None

    @property
    def message(self) -> str:
        """What happened, and what to try. For a batch, a line for each status."""
        counts = self._counts()
        if np.ndim(self.status) == 0:
            return _MESSAGES[next(iter(counts))]
        total = np.size(self.status)
        return "\n".join(f"{n} of {total} {s.name}: {_MESSAGES[s]}" for s, n in counts.items())

    def raise_if_failed(self) -> None:
        """Raise a `RuntimeError` unless every member succeeded."""
        failures = [status.name for status in self._counts() if status != Status.SUCCESS]
        if failures:
            raise RuntimeError(f"The solve failed ({', '.join(failures)}). {self.message}")

    def _counts(self) -> dict[Status, int]:
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "The status isn't known inside jit or vmap. Return the solution and look at it "
                "outside, or branch on `sol.success` with `jnp.where`."
            )
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return {Status(code): int(count) for code, count in zip(codes, counts, strict=True)}

    def __repr__(self) -> str:
        parts = (self.status, self.cost, self.optimality)
        if not all(isinstance(p, Array | np.ndarray | np.generic) for p in parts) or any(
            isinstance(p, jax.core.Tracer) for p in parts
        ):
            return f"Solution(x={self.x}, status={self.status})"
        counts = self._counts()
        if np.ndim(self.status):
            tally = ", ".join(f"{count} {status.name}" for status, count in counts.items())
            return f"Solution of {np.size(self.status)} problems: {tally}"
        return (
            f"Solution: {next(iter(counts)).name} after {self.steps} steps. {self.message}\n"
            f"  cost {self.cost:.6g}, optimality {self.optimality:.3g}\n  x = {self.x}"
        )


register_tuple(History)
register_record(Solution)
