"""The implicit function theorem, as one `custom_jvp` around a whole solve."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backends.primitive import apply
from .._linear.gmres import GMRESSolver
from .._linear.residual import Residual
from .._solver.formulation import FlatSolution, Formulation
from .._tracing.changes import is_float, jvp_along, nonzero_tangents, zero_tangent
from .._tracing.vectors import Layout, ravel
from . import systems
from .krylov import SquareSystem
from .modes import both_ways, gated, masked
from .systems import Scaling

Find = Callable[[Formulation, Any], FlatSolution]


class Symmetric(Formulation):
    """One whose conditions have a symmetric Jacobian, by which it can divide."""

    @abstractmethod
    def divide(self, x: Array, free: Array, side: Array) -> Array: ...


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(find: Find, formulation: Formulation, start: Any) -> FlatSolution:
    return find(formulation, start)


@partial(differentiable.defjvp, symbolic_zeros=True)
def _(find: Find, primals: tuple[Formulation, Array], tangents: Any) -> tuple[FlatSolution, Any]:
    formulation, found = primals[0], differentiable(find, *primals)
    changes = jax.tree.map(zero_tangent, found)
    directions = nonzero_tangents(tangents[0])
    if not jax.tree.leaves(directions):
        return found, changes
    x, active_set = found[:2]
    try:
        run = partial(apply, adapts=formulation.adapts)
        fixed = lax.stop_gradient((formulation, x, active_set == 0))
        if isinstance(formulation, Symmetric):
            scaling = Scaling(jnp.ones_like(x), fixed[2].astype(x.dtype), None)
        else:
            scaling = run("Hessian", _prepare, *fixed)
        inputs = formulation, directions, found[:3], scaling
        x_change, floats = run("derivative", _changes, *inputs, retries=True)
    except (TypeError, ValueError, NotImplementedError) as error:
        order = "first" if formulation.settings.needs_root else "first and second"
        raise TypeError(
            f"Differentiating this solution needs the {order} derivatives of `fn`, and JAX can't "
            f"supply them: {error}\nGive the operation at fault a `jax.custom_jvp` rule that is "
            "itself differentiable (for diffrax, leave out `jac` and `CG`). If the residual is "
            "zero at the solution, `root` needs first derivatives only."
        ) from error
    supply = iter(floats)
    outputs = jax.tree.map(
        lambda a, zero: next(supply) if is_float(a) else zero, found.outputs, changes.outputs
    )
    return found, changes._replace(x=x_change, outputs=outputs)


def _conditions(formulation: Formulation, free: Array) -> Residual:
    modes = formulation.settings.derivative_modes
    return Residual(lambda x: formulation.conditions(x, free), modes, bounds=formulation.bounds)


def _prepare(formulation: Formulation, x: Array, free: Array) -> Scaling:
    return systems.prepare(_conditions(formulation, free), x, free, formulation.with_solver())


@dataclass(frozen=True)
class _Motion:
    """A formulation whose leaves move along some directions, and its solution."""

    formulation: Formulation
    directions: list[Array | None]
    x: Array

    def of_leaves(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(formulation, *rest)` as a function of the leaves, in both modes."""
        structure, settings = jax.tree.structure(self.formulation), self.formulation.settings
        count = structure.num_leaves
        return both_ways(
            lambda *inputs: function(structure.unflatten(inputs[:count]), *inputs[count:]),
            settings.derivative_modes,
            settings.solver.matrix_free,
        )

    def at_present(self, function: Callable[..., Array]) -> Callable[..., Array]:
        return partial(self.of_leaves(function), *jax.tree.leaves(self.formulation))

    def change(self, function: Callable[..., Any], x_change: Array | None, *fixed: Array) -> Any:
        """How `function(formulation, x, *fixed)` changes, if x moves by `x_change` as well."""
        primals = [*jax.tree.leaves(self.formulation), self.x, *fixed]
        tangents = [*self.directions, x_change, *[None] * len(fixed)]
        return jvp_along(self.of_leaves(function), primals, tangents)[1]


def _changes(
    formulation: Formulation,
    directions: list[Array | None],
    found: tuple[Array, ...],
    scaling: Scaling,
) -> tuple[Array, list[Array]]:
    """The changes of x and of the floating outputs. They are linear in `directions`."""
    x, active_set, usable = found
    motion = _Motion(*gated(usable, formulation, directions), x)
    x_change = _solution_change(motion, active_set, scaling)

    def floats(formulation: Formulation, x: Array) -> list[Array]:
        return list(filter(is_float, jax.tree.leaves(formulation.outputs(x))))

    modes = formulation.settings.derivative_modes
    if modes.forward and modes.reverse:
        changes = motion.change(floats, x_change)
    else:  # `both_ways` takes one real array.
        layout = Layout.of(jax.eval_shape(floats, formulation, x))
        dtype = layout.dtype
        changes = layout.unravel(motion.change(lambda *xs: ravel(floats(*xs), dtype), x_change))
    return masked(usable, x_change), [masked(usable, change) for change in changes]


def _solution_change(motion: _Motion, active_set: Array, scaling: Scaling) -> Array:
    x, free, (weights, units, _) = motion.x, active_set == 0, scaling
    settings = motion.formulation.settings

    def scaled(formulation: Formulation, x: Array, free: Array, weights: Array) -> Array:
        return weights * formulation.conditions(x, free)

    def slope(
        formulation: Formulation, x: Array, free: Array, weights: Array, units: Array, u: Array
    ) -> Array:
        return jnp.where(free, units * _conditions(formulation, free).vjp(x, weights * u), 0)

    scaled_at, slope_at = motion.at_present(scaled), motion.at_present(slope)
    value = scaled_at(x, free, weights)

    def multiply(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        # Never run for a first derivative: higher ones differentiate it.
        u, v = unknowns
        _, along = jax.linearize(lambda x: scaled_at(x, free, weights), x)
        second = jnp.where(free, units * jax.linear_transpose(along, x)(u)[0], 0)
        if not settings.needs_root:
            fixed = free, weights, units, value
            second += jax.jvp(lambda x: slope_at(x, *fixed), (x,), (units * v,))[1]
        return along(units * v) - u, second

    def held() -> tuple[Residual, Array, Scaling, Any]:
        formulation, at = lax.stop_gradient((motion.formulation, x))
        return _conditions(formulation, free), at, scaling, formulation.with_solver()

    def by_square_system(a: Array) -> Array:
        def multiply(v: Array) -> Array:
            _, along = jax.linearize(lambda x: scaled_at(x, free, weights), x)
            return jnp.where(free, along(units * v), v)

        def divide(_: Any, side: Array) -> Array:
            formulation, at = lax.stop_gradient((motion.formulation, x))
            assert isinstance(formulation, Symmetric)
            return jnp.where(free, formulation.divide(at, free, side), side)

        def using(method: Any) -> Any:
            return lambda _, side: method(systems.square_system(*held()), side)

        if isinstance(motion.formulation, Symmetric):
            return lax.custom_linear_solve(multiply, jnp.where(free, a, 0), divide, divide)
        solves = using(SquareSystem.solve), using(SquareSystem.solve_transposed)
        return lax.custom_linear_solve(multiply, jnp.where(free, a, 0), *solves)

    def solve(_: Any, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        return systems.solver(*held())(*sides)

    with_bounds = None
    if motion.formulation.bounds is not None:
        with_bounds = motion.change(
            lambda box, _, active_set: jnp.where(active_set < 0, *box.bounds), None, active_set
        )
        with_bounds = jnp.where(free, 0, with_bounds)
    a = -motion.change(scaled, with_bounds, free, weights)
    b = jnp.zeros_like(x)
    if not settings.needs_root:
        b = -motion.change(slope, with_bounds, free, weights, units, value)
    # JAX transposes a linear solve only if every part of it is a tangent.
    nothing = lax.slice(jax.tree.leaves(motion.directions)[0].ravel(), (0,), (0,))
    zero = nothing.real.sum().astype(x.dtype)
    if isinstance(settings.solver, GMRESSolver) or isinstance(motion.formulation, Symmetric):
        v = by_square_system(a + zero)
    else:
        both: Any = lax.custom_linear_solve(multiply, (a + zero, b + zero), solve, symmetric=True)
        v = both[1]
    return units * v if with_bounds is None else units * v + with_bounds
