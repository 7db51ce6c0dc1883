"""The formulation behind `complementarity` and `kkt`.

A KKT system is a complementarity problem in ω = (x, y, z), with the function (L, eq, ineq) and the
bound z ≥ 0. Its Fischer-Burmeister form Φ(ω) = 0 is solved inside those bounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._backends.primitive import apply
from .._linear.arithmetic import norm
from .._linear.residual import Residual
from .._solution import Solution
from .._solver.escaping import EscapingSteps
from .._solver.formulation import Formulation, Outputs
from .._solver.published.interior import InteriorLM
from .._solver.reports import Result
from .._tracing.functions import Function, trace
from .._tracing.vectors import Layout, ravel
from .balance import Balance, balance
from .constraints import as_multipliers
from .fischer_burmeister import in_box
from .inputs import as_bounds, as_start, trace_user
from .options import Options
from .patterns import with_structure
from .solve import solve


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Variational(Formulation):
    eq: Function | None
    ineq: Function | None
    scales: Balance | None = None  # only while solving

    def function(self, omega: Array) -> Array:
        x, multipliers = jnp.split(omega, [self.fn.code.input.size])
        if not multipliers.size:
            return self.value(x)

        def constraints(x: Array) -> tuple[Array, ...]:
            return tuple(ravel(f and f.at(x), x.dtype) for f in (self.eq, self.ineq))

        (eq, ineq), vjp = jax.vjp(constraints, x)
        (force,) = vjp((multipliers[: len(eq)], -multipliers[len(eq) :]))
        return jnp.concatenate([self.value(x) + force, eq, ineq])

    def prepared(self, x0: Array) -> Self:
        # The published methods are unscaled, and absolute tolerances are in the user's units.
        is_absolute = (self.limits.atol > 0) | (self.limits.gtol > 0)
        if not isinstance(self.settings.method, EscapingSteps) or is_absolute is True:
            return self
        scales = apply("balance", Variational._balance, self, x0)
        return replace(self, scales=Balance._make(jnp.where(is_absolute, 1, s) for s in scales))

    def _balance(self, x0: Array) -> Balance:
        start = x0 if self.bounds is None else jnp.clip(x0, *self.bounds)
        function = Residual(self.function, self.settings.modes, bounds=self.bounds)
        return balance(function, start, self.fn.code.input.size, self.settings.solver.matrix_free)

    def _compared(self, x: Array) -> tuple[Array, Array, Array]:
        """The function, and the distances to the lower and upper bounds, in like units."""
        weights, units = self.scales or (1, 1)
        lower, upper = self.bounds
        return weights * self.function(x), (x - lower) / units, (upper - x) / units

    def residual(self, x: Array) -> Array:
        if self.bounds is None:
            return self.function(x) * (self.scales.weights if self.scales else 1)
        return -in_box(*self._compared(x))

    def conditions(self, x: Array, free: Array) -> Array:
        return jnp.where(free, self.without_jac().function(x), 0)

    def outputs(self, x: Array) -> Outputs:
        value = self.without_jac().residual(x)
        parts = self.settings.unknowns.unravel(value)
        aux = self.with_aux(x[: self.fn.code.input.size])[1]
        residual = parts if self.eq or self.ineq else parts[0]
        return Outputs(jnp.sum(jnp.square(value)) / 2, residual, aux)

    def summary(self, result: Result) -> tuple[Array, Outputs, Array]:
        return apply("residual", Variational._summary, self.without_jac(), result.x)

    def _summary(self, x: Array) -> tuple[Array, Outputs, Array]:
        outputs, value = replace(self, scales=None).outputs(x), self.function(x)
        if self.bounds is None:
            return jnp.zeros_like(x), outputs, norm(value)
        (lower, upper), (weighted, above, below) = self.bounds, self._compared(x)
        low, high = above < weighted, (below < -weighted) | (lower == upper)
        active_set = jnp.where(low, -1, jnp.where(high, 1, 0)).astype(x.dtype)
        return active_set, outputs, norm(jnp.clip(value, x - upper, x - lower))


def solve_variational(
    fn: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    options: Options,
    bounds: Any,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    multipliers0: Any = None,
) -> Solution:
    x0 = as_start(x0)
    bounds = as_bounds(bounds, x0)
    function, jac, preconditioner = trace_user(fn, x0, args, options)
    _check_square(Layout.of(x0), function.code.values(options.has_aux))
    equalities = None if eq is None else trace("eq", eq, x0, args)
    inequalities = None if ineq is None else trace("ineq", ineq, x0, args)
    dtype, inside = Layout.of(x0).dtype, float(isinstance(options.method, InteriorLM))
    y, z = as_multipliers(equalities, inequalities, multipliers0, dtype, inside)
    if preconditioner is not None and Layout.of((y, z)).size:
        raise ValueError(
            "`preconditioner` acts on x alone, so it can't serve `eq` or `ineq`. Leave it out."
        )
    if bounds is not None or Layout.of(z).size:
        lower, upper = bounds or as_bounds((None, None), x0) or ([], [])
        floors = [-math.inf] * len(jax.tree.leaves(y)) + [0.0] * len(jax.tree.leaves(z))
        bounds = ([*lower, *floors], [*upper, *[math.inf] * len(floors)])

    omega, constraints = (x0, y, z), [equalities, inequalities]
    layout = Layout.of(omega)
    settings = options.settings(
        function, constraints, layout, layout.size, True, bool(bounds), complementary=True
    )
    posed = Variational(function, jac, preconditioner, bounds, settings, equalities, inequalities)
    sol = solve(with_structure(options.attached(posed)), omega)
    (x, y, z), history = sol.x, sol.history and sol.history._replace(x=sol.history.x[0])
    return replace(sol, x=x, eq_multipliers=y, ineq_multipliers=z, history=history)


def _check_square(unknowns: Layout, values: Layout) -> None:
    if any(dtype.kind == "c" for _, dtype in (*unknowns.leaves, *values.leaves)):
        raise TypeError(
            "Complementarity and KKT problems must be real. Split `x0` and `fn` into real parts."
        )
    shapes = [[shape for shape, _ in layout.leaves] for layout in (unknowns, values)]
    flat = 1 in map(len, shapes) and all(len(shape) <= 1 for side in shapes for shape in side)
    by_position = not any(_has_names(layout) for layout in (unknowns, values))
    same = shapes[0] == shapes[1] and (by_position or values.structure == unknowns.structure)
    if not (same or (flat and values.size == unknowns.size)):
        raise ValueError(
            f"`fn` must return a pytree shaped like `x0`, {unknowns.structure} with shapes "
            f"{shapes[0]}, but returned {values.structure} with shapes {shapes[1]}. "
            "To minimise an objective, use `minimize`, or pass its `jax.grad`."
        )


def _has_names(layout: Layout) -> bool:
    """Whether a dict is part of it, whose entries can't be paired with others by position."""
    paths = jax.tree.leaves_with_path(layout.structure.unflatten(range(len(layout.leaves))))
    return any(isinstance(key, jax.tree_util.DictKey) for path, _ in paths for key in path)
