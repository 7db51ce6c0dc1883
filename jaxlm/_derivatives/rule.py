"""The implicit function theorem, as one `custom_jvp` around a whole solve."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linear.residual import Plan, Residual, VectorMap
from .._tracing.control import vary
from .._tracing.members import blockwise
from .._tracing.vectors import Layout, ravel
from . import systems
from .modes import both_ways, gated, masked, moves, perturbed, still


class System(ABC):
    """A pytree of everything that a solution depends on."""

    bounds: tuple[Array, Array] | None

    @abstractmethod
    def conditions(self, x: Array, free: Array) -> Array:
        """The residual that the free unknowns minimise, or set to zero."""

    @abstractmethod
    def outputs(self, x: Array) -> Any:
        """Whatever else is returned with x, and is differentiable."""

    @abstractmethod
    def preconditioner(self) -> VectorMap | None: ...


class Found(NamedTuple):
    x: Array
    side: Array  # -1 or 1 where a bound holds an unknown, else 0
    usable: Array  # if not, every derivative is zero
    outputs: Any
    extras: Any  # not differentiated


@dataclass(frozen=True)
class Rule:
    find: Callable[[Any, Array], Found]  # (system, x0) -> a solution
    plan: Plan
    second_order: bool  # least squares, as opposed to equations that hold
    matrix_free: bool
    eps: float


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(rule: Rule, system: System, x0: Array) -> Found:
    found = rule.find(system, x0)
    # Under vmap a value must be batched wherever its tangent is, and tangents depend on `usable`.
    tied = jax.tree.map(
        lambda a: jnp.where(found.usable, a, a) if _is_float(a) else a, (found.x, found.outputs)
    )
    return found._replace(x=tied[0], outputs=tied[1])


@partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiate(rule: Rule, primals: tuple[System, Array], tangents: Any) -> tuple[Found, Found]:
    found = differentiable(rule, *primals)
    changes = jax.tree.map(still, found)
    leaves, structure = jax.tree.flatten(primals[0])
    leaves, directions = gated(found.usable, leaves, jax.tree.leaves(tangents[0]))
    if not any(map(moves, directions)):
        return found, changes
    mask = partial(masked, found.usable)
    zero = masked(
        jnp.bool_(False), next(filter(moves, directions)).real.sum().astype(found.x.dtype)
    )

    def push(function: Callable[..., Array], x_change: Array | None, *fixed: Array) -> Array:
        """The change of `function(system, x, *fixed)` as the inputs move, and x by `x_change`."""
        rest = [still(found.x) if x_change is None else x_change, *map(still, fixed)]
        of_leaves = _of_leaves(rule, structure, function)
        return jax.jvp(*perturbed(of_leaves, [*leaves, found.x, *fixed], [*directions, *rest]))[1]

    try:
        x_change = _solution_change(rule, structure.unflatten(leaves), found, push, zero)
        floats = [leaf for leaf in jax.tree.leaves(found.outputs) if _is_float(leaf)]
        output_changes = _output_changes(rule, Layout.of(floats), push, x_change)
    except (TypeError, ValueError, NotImplementedError) as error:
        order = "first and second derivatives" if rule.second_order else "first derivatives"
        raise TypeError(
            f"Differentiating this solution needs the {order} of `fn`, and JAX can't supply them: "
            f"{error}\nGive the operation at fault a `jax.custom_jvp` rule that is itself "
            "differentiable (for diffrax, leave out `jac` and `CG`). If the residual is "
            "zero at the solution, `root` needs first derivatives only."
        ) from error
    supply = iter(output_changes)
    outputs = jax.tree.map(
        lambda a, zero: mask(next(supply)) if _is_float(a) else zero, found.outputs, changes.outputs
    )
    return found, changes._replace(x=mask(x_change), outputs=outputs)


def _solution_change(
    rule: Rule, system: System, found: Found, push: Callable[..., Array], zero: Array
) -> Array:
    x, free = found.x, found.side == 0
    leaves, structure = jax.tree.flatten(system)
    plan, footprint = rule.plan, rule.plan.footprint(x.dtype.itemsize, rule.matrix_free)

    def residual_of(system: System, free: Array) -> Residual:
        return Residual(lambda x: system.conditions(x, free), plan)

    def prepare(system: System, x: Array, free: Array) -> systems.Scaling:
        how = systems.prepare_matrix_free if rule.matrix_free else systems.prepare_dense
        return how(residual_of(system, free), x, free, rule.second_order, rule.eps)

    def solve(
        system: System, x: Array, free: Array, scaling: systems.Scaling, a: Array, b: Array
    ) -> tuple[Array, Array]:
        residual = residual_of(system, free)
        if rule.matrix_free:
            return systems.solve_matrix_free(
                residual, x, scaling, a, b, rule.second_order, system.preconditioner()
            )
        return systems.solve_dense(residual, x, scaling, a, b)

    frozen = lax.stop_gradient((system, x, free))
    scaling = blockwise(prepare, footprint, *frozen)
    weights, units, _ = scaling

    def scaled(system: System, x: Array, free: Array, weights: Array) -> Array:
        return weights * system.conditions(x, free)

    def slope(
        system: System, x: Array, free: Array, weights: Array, units: Array, u: Array
    ) -> Array:
        return jnp.where(free, units * residual_of(system, free).pull(x, weights * u), 0)

    scaled_at = partial(_of_leaves(rule, structure, scaled), *leaves)
    slope_at = partial(_of_leaves(rule, structure, slope), *leaves)
    value = scaled_at(x, free, weights)

    def multiply(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        # Never run for a first derivative: higher ones differentiate it.
        u, v = unknowns
        _, along = jax.linearize(lambda x: scaled_at(x, free, weights), x)
        second = jnp.where(free, units * jax.linear_transpose(along, x)(u)[0], 0)
        if rule.second_order:
            second += jax.jvp(
                lambda x: slope_at(x, free, weights, units, value), (x,), (units * v,)
            )[1]
        return along(units * v) - u, second

    held = None
    if system.bounds is not None:
        held = push(lambda system, _, side: jnp.where(side < 0, *system.bounds), None, found.side)
        held = vary(jnp.where(free, 0, held), x)
    a = -push(scaled, held, free, weights)
    b = -push(slope, held, free, weights, units, value) if rule.second_order else jnp.zeros_like(x)
    a, b = (
        a + zero,
        b + zero,
    )  # JAX transposes a linear solve only if every part of it is a tangent.
    _, v = lax.custom_linear_solve(
        multiply,
        vary((a, b), x),
        lambda _, rhs: blockwise(solve, footprint, *frozen, scaling, *rhs),
        symmetric=True,
    )
    return units * v if held is None else units * v + held


def _output_changes(
    rule: Rule, layout: Layout, push: Callable[..., Any], x_change: Array
) -> list[Array]:
    def floats(system: System, x: Array) -> list[Array]:
        return [leaf for leaf in jax.tree.leaves(system.outputs(x)) if _is_float(leaf)]

    if rule.plan.forward and rule.plan.reverse:
        return push(floats, x_change)
    return layout.unravel(
        push(lambda *args: ravel(floats(*args), layout.real_dtypes[-1]), x_change)
    )


def _of_leaves(rule: Rule, structure: Any, function: Callable[..., Array]) -> Callable[..., Array]:
    """`function(system, *rest)` as a function of the system's leaves, in both modes."""
    count = structure.num_leaves

    def of_leaves(*inputs: Any) -> Array:
        return function(structure.unflatten(inputs[:count]), *inputs[count:])

    return both_ways(of_leaves, rule.plan, rule.matrix_free)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)
