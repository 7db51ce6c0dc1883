"""What `curve_fit` returns."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from .._solution import Solution, Status
from .._tracing.exports import register_record
from .._tracing.functions import is_traced
from .parameters import Parameters

# From here, more than 80% of one parameter's variance is shared with another.
_STRONG_CORRELATION = 0.9


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Fit:
    """The result of `curve_fit`. It unpacks as `popt, pcov`, or raises if an eager fit failed.

    Attributes:
        params: the parameters, fixed ones included. A dict if `p0` was one.
        covariance: their covariance, in the order of the model's signature.
        stderr: their standard errors, like `params`. Infinite for a parameter that the data can't
            determine, and 0 for a fixed one.
        rank: how many combinations of the free parameters the data determine.
        chi_square: twice the cost. For counts, the deviance.
        dof: the number of points used, minus `rank`.
        success: whether the solver converged.
        solution: the solver's `Solution`, whose `x` holds the free parameters.
        intervals: `(lower, upper)`, each like `params`, if they were asked for. An end that the
            data don't limit is the bound, or infinite.

    Examples:
        >>> fit = jaxlm.curve_fit(lambda x, a, b: a * x + b, [1, 2, 3, 4], [3.1, 4.9, 6.9, 9.1])
        >>> print(fit.report())
        parameter         value    std. error
        a                     2        0.0632
        b                     1         0.173
        chi-square 0.04 on 2 degrees of freedom, reduced 0.02
        strong correlation: a and b, -0.913
    """

    params: Any
    covariance: Array
    stderr: Any
    rank: Array
    chi_square: Array
    dof: Array
    success: Array
    solution: Solution
    _at_bound: Array
    _parameters: Parameters = field(metadata={"static": True})
    _reached: Array | None = None  # how many of the starts reached this cost
    _starts: int | None = field(default=None, metadata={"static": True})
    intervals: tuple[Any, Any] | None = None
    _level: float | None = field(default=None, metadata={"static": True})
    _fall: Array | None = None  # of the chi-square, to the least that the intervals' search met
    _root: Array | None = None  # R, where R·Rᵀ holds the correlations. A stored fit may lack it.

    def __post_init__(self) -> None:
        # JAX sorts the keys of a dict, but they must stay in the order of the covariance.
        def in_order(values: Any) -> Any:
            names = self._parameters.names
            is_named = isinstance(values, dict) and set(values) == set(names)
            return {name: values[name] for name in names} if is_named else values

        object.__setattr__(self, "params", in_order(self.params))
        object.__setattr__(self, "stderr", in_order(self.stderr))
        if isinstance(self.intervals, tuple):
            object.__setattr__(self, "intervals", tuple(map(in_order, self.intervals)))

    @property
    def _advice(self) -> str:
        more = "more `starts`" if self._starts else "`starts=1024`"
        return f"{self.solution.message} To search for a better start, pass {more}."

    def __iter__(self) -> Iterator[Any]:
        if not is_traced(self) and np.ndim(self.success) == 0 and not self.success:
            status = Status(int(self.solution.status)).name
            raise RuntimeError(f"The solve failed ({status}). {self._advice}")
        return iter((self.params, self.covariance))

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.success) or not hasattr(self.success, "dtype"):
            return f"Fit of {', '.join(self._parameters.names)}. {self.solution!r}"
        return self.report()

    def report(self) -> str:
        """A table of the values and errors, with any warnings. For a batch, medians."""
        message, parameters = self.solution.message, self._parameters
        parts = self.params, self.stderr, *(self.intervals or ())
        columns = np.stack([np.asarray(parameters.as_vector(part)) for part in parts], -1)
        if np.ndim(self.success):
            good = np.asarray(self.success)
            if not good.any():
                return message
            table = self._table(np.median(columns[good], 0), [False] * len(parameters.names))
            return "\n".join([message, "Medians of the successful fits:", *table])

        lines = [] if self.success else [f"The fit failed. {self._advice}"]
        lines += self._table(columns, np.asarray(self._at_bound))
        errors = columns[:, 1]
        reduced = f", reduced {self.chi_square / self.dof:.4g}" if self.dof > 0 else ""
        lines.append(f"chi-square {self.chi_square:.4g} on {self.dof} degrees of freedom{reduced}")
        if any(np.any(z > 0) for z in jax.tree.leaves(self.solution.ineq_multipliers)):
            lines.append("an inequality is active, which the errors ignore")
        if self._starts:
            lines.append(f"{self._reached} of {self._starts} starts reached this cost")
        if self._fall is not None and self._fall > 0:
            lines.append(
                f"the search for intervals passed a chi-square lower by {self._fall:.4g}, so this "
                "is not the lowest minimum: pass `starts=1024`, or a better `p0`"
            )
        measured = [i for i, error in enumerate(errors) if 0 < error < np.inf]
        for i, j in itertools.combinations(measured, 2):
            correlation = float(self.covariance[i, j]) / errors[i] / errors[j]
            if abs(correlation) >= _STRONG_CORRELATION:
                pair = f"{parameters.names[i]} and {parameters.names[j]}"
                lines.append(f"strong correlation: {pair}, {correlation:+.3f}")
        return "\n".join(lines)

    def _table(self, columns: Any, at_bound: Any) -> list[str]:
        names = self._parameters.names
        width = max(9, *map(len, names))
        lines = [f"{'parameter':<{width}}{'value':>14}{'std. error':>14}"]
        if self._level is not None:
            lines[0] += f"{f'{100 * self._level:g}% interval':>28}"
        for name, (value, error, *ends), bounded in zip(names, columns, at_bound, strict=True):
            if name in self._parameters.held:
                note = "  fixed"
            elif np.isinf(error):
                note = "  the data can't determine this"
            else:
                note = "  at a bound, which the error ignores" if bounded else ""
            interval = "".join(f"{end:>14.6g}" for end in ends)
            lines.append(f"{name:<{width}}{value:>14.6g}{error:>14.3g}{interval}{note}")
        return lines


register_record(Fit, _parameters=Parameters.from_json)
