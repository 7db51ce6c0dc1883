"""What the entry points have in common: a flat problem, solved and made differentiable."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._derivatives.rule import Found, Rule, System, differentiable
from .._engine import loops
from .._engine.iteration import Result, Settings
from .._linear.cg import CG
from .._linear.model import LinearSolver
from .._linear.problem import Problem
from .._linear.residual import Plan, Residual, VectorMap
from .._solution import Solution, is_usable
from .._tracing.checkpoints import without_checkpoints
from .._tracing.control import vary
from .._tracing.functions import Code, Function, trace
from .._tracing.sharding import compiled
from .._tracing.vectors import Layout, ravel
from .inputs import flat_bound, is_box, value_layout
from .jacobians import check_jacobian, with_jacobian
from .options import Options, plan_for

F = TypeVar("F", bound="Formulation")
STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UserMap:
    """The user's `fn`, on flat vectors."""

    fn: Function
    jac: Function | None
    preconditioner: Function | None
    unknowns: Layout = field(metadata=STATIC)
    values: Layout = field(metadata=STATIC)
    has_aux: bool = field(metadata=STATIC)

    @classmethod
    def of(cls, x0: Any, fn: Function, jac: Function | None, options: Options) -> "UserMap":
        unknowns, values = Layout.of(x0), value_layout("fn", fn, options.has_aux)
        if jac is not None:
            check_jacobian(jac, unknowns, values)
        if not isinstance(options.linear_solver, CG) and options.jac != "rev":
            fn = without_checkpoints(fn)
        preconditioner = getattr(options.linear_solver, "preconditioner", None)
        if preconditioner is not None:
            preconditioner = trace("preconditioner", preconditioner, x0)
            if value_layout("preconditioner", preconditioner).size != unknowns.size:
                raise ValueError("`preconditioner` must return a pytree shaped like `x0`.")
        return cls(fn, jac, preconditioner, unknowns, values, bool(options.has_aux))

    def with_aux(self, x: Array) -> tuple[Any, Any]:
        output = self.fn(self.unknowns.unravel(x))
        return tuple(output) if self.has_aux else (output, None)

    def __call__(self, x: Array) -> Array:
        unknowns, values, has_aux = self.unknowns, self.values, self.has_aux

        def flat_value(fn: Function, x: Array) -> Array:
            return ravel(UserMap(fn, None, None, unknowns, values, has_aux).with_aux(x)[0], x.dtype)

        if self.jac is None:
            return flat_value(self.fn, x)
        return with_jacobian(self.fn, self.jac, x, flat_value, unknowns, values)


class Outputs(NamedTuple):
    cost: Array
    residual: Any
    aux: Any


@dataclass(frozen=True)
class Formulation(System):
    """One kind of problem, as a residual to minimise inside a box."""

    user: UserMap
    bounds: Any  # each side's leaves at first; flat vectors once inside `solve`

    @abstractmethod
    def residual(self, x: Array) -> Array: ...

    @property
    @abstractmethod
    def size(self) -> int:
        """The length of the residual."""

    def valid(self) -> Array:
        return jnp.bool_(True) if self.bounds is None else jnp.all(is_box(*self.bounds))

    def prepared(self, recipe: "Recipe", x0: Array) -> Self:
        """The problem as the loop should see it."""
        return self

    def summary(self, result: Result) -> Outputs:
        # The loop's own cost spares a caller who ignores `residual` its memory.
        return self.outputs(result.x)._replace(cost=result.norm**2 / 2)

    def without_jac(self) -> Self:
        """Derivatives of the solution differentiate `fn` itself, as `jac` knows only x."""
        return replace(self, user=replace(self.user, jac=None))

    def sides(self, result: Result) -> Array:
        """-1 or 1 for each unknown that moves with its lower or upper bound."""
        return jnp.zeros_like(result.x) if result.side is None else result.side

    def optimality(self, result: Result) -> Array:
        return result.grad_norm

    def preconditioner(self) -> VectorMap | None:
        function, unknowns = self.user.preconditioner, self.user.unknowns
        return function and (lambda v: ravel(function(unknowns.unravel(v)), v.dtype))

    def codes(self, solving: bool) -> list[Code]:
        """The code that is differentiated: while solving, `jac` stands in for `fn`."""
        user = self.user
        bare = replace(self, user=replace(user, jac=None, preconditioner=None))
        codes = [f.code for f in jax.tree.leaves(bare, _is_function) if _is_function(f)]
        return [c for c in codes if not (solving and user.jac and c is user.fn.code)]


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


@dataclass(frozen=True)
class Recipe:
    """Everything static about a solve."""

    unknowns: Layout
    settings: Settings
    solver: LinearSolver
    plan: Plan
    derivative_plan: Plan
    eps: float

    def residual(self, formulation: Formulation) -> Residual:
        return Residual(formulation.residual, self.plan)


def recipe_for(formulation: Formulation, x0: Any, options: Options, needs_root: bool) -> Recipe:
    unknowns, size = Layout.of(x0), formulation.size
    eps = float(
        max(jnp.finfo(d).eps for d in unknowns.real_dtypes + formulation.user.values.real_dtypes)
    )
    plan = plan_for(formulation.codes(solving=True), unknowns.size, size, options.jac)
    if formulation.user.jac is not None:
        plan = plan._replace(length=None)
    derivative_plan = plan_for(formulation.codes(solving=False), unknowns.size, size)
    solver = options.solver(plan, unknowns.real_dtypes[-1].itemsize)
    settings = options.settings(needs_root, formulation.bounds is not None, eps)
    return Recipe(unknowns, settings, solver, plan, derivative_plan, eps)


def flatten(recipe: Recipe, formulation: F, x0: Any) -> tuple[F, Array]:
    if formulation.bounds is not None:
        bounds = tuple(flat_bound(side, recipe.unknowns) for side in formulation.bounds)
        formulation = replace(formulation, bounds=bounds)
    return formulation, vary(ravel(x0, recipe.unknowns.real_dtypes[-1]), (formulation, x0))


def rule_for(recipe: Recipe, find: Any) -> Rule:
    second_order = not recipe.settings.goal.needs_root
    return Rule(
        partial(find, recipe),
        recipe.derivative_plan,
        second_order,
        recipe.solver._matrix_free,
        recipe.eps,
    )


@compiled
def solve(recipe: Recipe, formulation: Formulation, x0: Any) -> Solution:
    found = differentiable(rule_for(recipe, _find), *flatten(recipe, formulation, x0))
    result, optimality, history = found.extras
    if history is not None:
        history = history._replace(x=jax.vmap(recipe.unknowns.unravel)(history.x))
    return Solution(
        recipe.unknowns.unravel(found.x),
        *found.outputs,
        status=result.status,
        success=result.success,
        optimality=optimality,
        steps=result.steps,
        nfev=result.nfev,
        njev=result.steps + 1,
        history=history,
    )


@partial(jax.jit, static_argnums=0)  # so that the derivative rule reuses this trace
def _find(recipe: Recipe, formulation: Formulation, x0: Array) -> Found:
    def build(data: tuple[Formulation, Array]) -> tuple[Problem, Array]:
        formulation, x0 = data
        valid, bounds, solver = formulation.valid(), formulation.bounds, recipe.solver
        if bounds is not None:  # A member with an empty box is returned at its start.
            sound = jnp.all(is_box(*bounds))
            bounds = (jnp.where(sound, bounds[0], x0), jnp.where(sound, bounds[1], x0))
        if isinstance(solver, CG):
            solver = replace(solver, preconditioner=formulation.preconditioner())
        return Problem(recipe.residual(formulation), solver, x0, bounds, recipe.eps), valid

    formulation = formulation.prepared(recipe, x0)
    footprint = recipe.plan.footprint(x0.dtype.itemsize, recipe.solver._matrix_free)
    result, history = loops.run(build, (formulation, x0), recipe.settings, footprint)
    usable = is_usable(result.status)
    extras = (result, formulation.optimality(result), history)
    return Found(result.x, formulation.sides(result), usable, formulation.summary(result), extras)
