"""What one curve adds to a global fit, and what it takes from the result."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.primitive import apply
from .._derivatives.modes import gated
from .._fitting.covariance import Uncertainty, information
from .._fitting.curve import Curve
from .._fitting.fit import Fit
from .._fitting.programs import fields_of
from .._problems.equations import Equations
from .._problems.options import Options
from .._problems.solve import find
from .._solution import Solution, is_usable
from .._tracing.functions import Function


class Start(NamedTuple):
    x: Array  # of all of a curve's unknowns, like the next two
    lower: Array
    upper: Array
    is_valid: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Part:
    """A batch of curves. Its methods are for one of them, given by its `values`."""

    curve: Function  # from the values to a `Curve`
    names: tuple[str, ...] = field(metadata={"static": True})
    options: Options = field(metadata={"static": True})
    numbers: dict[str, Any]  # in place of those options that are traced, and of `damping0`
    is_exact: bool = field(default=False, metadata={"static": True})  # whether x is taken to be

    def problem(self, curve: Curve) -> Equations:
        return curve.equations if self.is_exact else curve.distances or curve.equations

    @property
    def example(self) -> Curve:
        """With shapes in place of arrays."""
        return self.curve.code.output

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the shared unknowns and of the curve's own, among all of its unknowns."""
        parameters = self.example.parameters
        free = [parameters.names[i] for i in parameters.free]
        if others := [name for name in self.names if name not in free]:
            raise ValueError(
                f"`shared` names {others}, but the free parameters are {', '.join(free)}."
            )
        shared = np.flatnonzero([name in self.names for name in free])
        return shared, np.setdiff1d(np.arange(len(free)), shared)

    def joined(self, shared: Array, own: Array) -> Array:
        # A stack shows the back ends which derivatives are zero.
        both = [*shared, *own]
        return jnp.stack([both[i] for i in np.argsort(np.concatenate(self.places))])

    def start(self, values: list[Array]) -> Start:
        curve = self.curve(values)
        x0 = curve.starts.best(curve.equations, curve.x0, curve.hints)
        equations, x0 = self.problem(curve).flattened(x0)
        bounds = equations.bounds or (jnp.full_like(x0, -jnp.inf), jnp.full_like(x0, jnp.inf))
        return Start._make([jnp.clip(x0, *bounds), *bounds, equations.valid()])

    def residual(self, shared: Array, own: Array, values: list[Array]) -> Array:
        return self.problem(self.curve(values)).residual(self.joined(shared, own))

    def kept_residual(self, shared: Array, own: Array, values: list[Array], kept: Array) -> Array:
        (shared, own), _ = gated(kept, (shared, own), [])
        return jnp.where(kept, self.residual(shared, own, values), 0)

    def status_alone(self, shared: Array, own: Array, values: list[Array]) -> Array:
        """Of the curve's own fit from here, with the shared unknowns held."""
        x = self.joined(shared, own)
        equations, _ = self.problem(self.curve(values)).flattened(x)
        is_shared = np.isin(np.arange(len(x)), self.places[0])
        return find(equations.pinned(is_shared, x), x).result.status

    def solved(
        self, whole: Solution, own: Array, values: list[Array], kept: Array, status: Array
    ) -> tuple[Solution, Any, Array, Array]:
        """The curve's solution, the bounds of its parameters, their information and its points."""
        curve = self.curve(values)
        equations, x = self.problem(curve).flattened(self.joined(whole.x[0], own))
        outputs = gated(kept, equations.outputs(x), [])[0]._asdict()
        status, success = jnp.where(kept, whole.status, status), kept & whole.success
        solution = replace(whole, x=x, status=status, success=success, **outputs)
        if curve.distances is not None:
            equations, solution = curve.distances.linearized(solution)
        kept &= is_usable(solution.status)
        rows = jnp.where(kept, apply("information", information, equations, x, curve.noise), 0)
        return solution, equations.bounds, rows, jnp.where(kept, curve.noise.points, 0)

    def fit(self, solution: Solution, bounds: Any, errors: Uncertainty, values: list[Array]) -> Fit:
        curve = self.curve(values)
        fields = fields_of(curve.parameters, solution, curve.start, bounds, errors)
        return Fit(**fields, _parameters=curve.parameters, _level=curve.level)
