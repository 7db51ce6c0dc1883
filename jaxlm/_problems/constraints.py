"""Checking the user's constraints, and adding them to a problem."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backends.limits import check_memory
from .._constrained.banded import WIDEST
from .._linear.direct import Cholesky
from .._solver.lm import LM
from .._sparse.solver import Sparse, SparseSolver
from .._tracing.equinox import without_checkpoints
from .._tracing.functions import Function, trace
from .._tracing.vectors import Layout
from .constrained import Constrained, Optimality
from .equations import Equations, pose
from .inputs import value_layout
from .options import Options, modes_of
from .patterns import with_structure

_COPIES = 6  # of the matrix of the optimality conditions, that are alive together


def as_multipliers(
    eq: Function | None, ineq: Function | None, given: Any, dtype: Any, least: float = 0.0
) -> tuple[Any, Any]:
    """Pytrees like the outputs of `eq` and `ineq`. By default the second is `least`."""
    given = (None, None) if given is None else given
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(
            "`multipliers0` must be a pair `(eq_multipliers, ineq_multipliers)`; either may be "
            "None."
        )
    return _part("eq", eq, given[0], 0.0, dtype), _part("ineq", ineq, given[1], least, dtype)


def _part(name: str, function: Function | None, start: Any, default: float, dtype: Any) -> Any:
    if function is None:
        if jax.tree.leaves(start):
            raise ValueError(
                f"`multipliers0` has values for `{name}`, but there is no `{name}`. Use None."
            )
        return None
    layout = value_layout(name, function, may_be_empty=True)
    if any(dtype.kind == "c" for _, dtype in layout.leaves):
        raise TypeError(f"`{name}` must be real. Return its real and imaginary parts.")
    structure, shapes = layout.structure, [shape for shape, _ in layout.leaves]
    if start is None:
        return structure.unflatten(np.full(shape, default, dtype) for shape in shapes)
    try:
        given = (jnp.asarray(leaf, dtype) for leaf in structure.flatten_up_to(start))
        return structure.unflatten(map(jnp.broadcast_to, given, shapes))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The `{name}` part of `multipliers0` must be shaped like the output of `{name}`."
        ) from error


def pose_objective(
    fn: Any, x0: Any, args: Any, options: Options, **terms: Any
) -> tuple[Equations, Any]:
    """`pose`, before the constraints. What a constrained solve can't use is refused."""
    solver, refused = options.linear_solver, None
    if not isinstance(options.method, LM | None):
        refused = f"`method=jaxlm.{type(options.method).__name__}()`"
    elif callable(options.jac):
        refused = "a `jac` function, as it needs second derivatives too"
    elif not isinstance(solver, Cholesky | Sparse | None):
        refused = f"`linear_solver=jaxlm.{type(solver).__name__}()`"
    elif isinstance(solver, Sparse) and solver.pattern is not None:
        refused = "a `pattern` for `Sparse`"
    if refused:
        raise ValueError(
            f"`minimize`, or a solve with `eq` or `ineq`, can't use {refused}. Leave it out."
        )
    # The cost may have any constant in it, so by default no test is relative to it.
    plain = replace(options, ftol=0 if options.ftol is None else options.ftol, linear_solver=None)
    return pose(fn, x0, args, plain, needs_root=False, solves=False, **terms)


def traced(name: str, function: Any, x0: Any, args: Any) -> Function | None:
    return None if function is None else without_checkpoints(trace(name, function, x0, args))


def constrained(
    objective: Equations,
    eq: Function | None,
    ineq: Function | None,
    multipliers0: Any,
    options: Options,
    is_scalar: bool = False,
) -> Constrained:
    settings, loss = objective.settings, objective.loss
    dtype, unknowns = settings.dtype, settings.unknowns.size
    multipliers0 = as_multipliers(eq, ineq, multipliers0, dtype)
    size = unknowns + Layout.of(multipliers0).size
    chart = objective.chart
    parts = [objective.fn, eq, ineq, chart and chart.retract, *(loss.functions if loss else ())]
    outputs = [part.code.values() for part in (eq, ineq) if part]
    eps = max([settings.eps, *(float(jnp.finfo(d).eps) for o in outputs for d in o.real_dtypes)])
    is_sparse = isinstance(options.linear_solver, Sparse)
    if not is_sparse:
        found = f"The optimality conditions have a dense {size} × {size} matrix"
        check_memory(
            _COPIES * dtype.itemsize * size**2, found, "Use `linear_solver=jaxlm.Sparse()`."
        )
    modes = modes_of(parts, size, size)
    optimality = replace(
        settings,
        unknowns=Layout.of(jax.ShapeDtypeStruct((size,), dtype)),
        size=size,
        eps=eps,
        needs_root=True,
        complementary=True,  # so that a sparse pattern has its diagonal
        modes=modes,
        derivative_modes=modes,
        solver=SparseSolver() if is_sparse else settings.solver,
    )
    own = replace(
        settings,
        eps=eps,
        modes=modes_of(parts, unknowns, max(size, settings.size), options.jac),
        derivative_modes=modes_of(parts, unknowns, settings.size),
    )
    problem = Constrained(
        **vars(replace(objective, settings=own)),
        eq=eq,
        ineq=ineq,
        multipliers0=multipliers0,
        is_scalar=is_scalar,
        optimality=optimality,
        scale=dtype.type(1),
    )
    return _with_band(problem) if is_sparse else problem


def _with_band(problem: Constrained) -> Constrained:
    found = with_structure(Optimality.of(problem))
    problem = replace(problem, optimality=found.settings)
    assert problem.pattern is not None
    if (reach := problem.pattern.band.reach) > WIDEST:
        raise ValueError(
            f"With constraints, or in `minimize`, `Sparse` needs a band of at most {WIDEST} "
            f"diagonals on each side, as in a control problem, but this one has {reach}. A "
            "constraint or an unknown that involves all the others widens it. Leave "
            "`linear_solver` out."
        )
    return problem
