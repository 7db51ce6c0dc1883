"""Checking the user's start, functions and bounds, and bringing them into one form."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.cg import CG
from .._linear.gmres import GMRES
from .._solver.formulation import is_box
from .._solver.user_jacobian import check_jacobian
from .._tracing.changes import is_float
from .._tracing.equinox import without_checkpoints
from .._tracing.functions import Function, is_data, is_traced, trace
from .._tracing.jaxprs import is_key
from .._tracing.vectors import Layout, replicated
from .options import Options


def as_start(x0: Any, name: str = "x0") -> Any:
    """`x0` with floating arrays for leaves. Concrete ones stay on the host."""

    def convert(leaf: Any) -> Any:
        is_array = is_data(leaf) or isinstance(leaf, bool) or hasattr(leaf, "__array__")
        if is_key(leaf) or not is_array:
            found = "random key" if is_key(leaf) else type(leaf).__name__
            raise TypeError(
                f"`{name}` must hold only numbers and arrays, but has a {found}. Split a model's "
                "parameters from the rest (`nnx.split`, `eqx.partition`), and pass that in `args`."
            )
        leaf = replicated(leaf) if isinstance(leaf, Array) else np.asarray(leaf)
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype if is_float(leaf) else float)
        if dtype.itemsize < 4:
            raise TypeError(f"`{name}` is {dtype}, which is too coarse to solve in. Use float32.")
        is_ready = leaf.dtype == dtype and not getattr(leaf, "weak_type", False)
        return leaf if is_ready else leaf.astype(dtype)

    x0 = jax.tree.map(convert, x0)
    if Layout.of(x0).size == 0:
        raise ValueError(f"`{name}` is empty. Give a starting value for at least one unknown.")
    return x0


def trace_user(
    fn: Any, x0: Any, args: Any, options: Options
) -> tuple[Function, Function | None, Function | None]:
    """`fn`, `jac` and the preconditioner, traced and checked."""
    if not isinstance(args, tuple):
        raise TypeError(
            f"`args` must be a tuple, got {type(args).__name__}. "
            "For one argument, write `args=(value,)`."
        )
    function, jac, preconditioner = trace("fn", fn, x0, args), None, None
    values, solver = value_layout("fn", function, options.has_aux), options.linear_solver
    if callable(options.jac):
        jac = trace("jac", options.jac, x0, args)
        check_jacobian(jac, values)
    if not isinstance(solver, CG | GMRES):
        function = function if options.jac == "rev" else without_checkpoints(function)
    elif solver.preconditioner is not None:
        preconditioner = trace("preconditioner", solver.preconditioner, x0)
        if value_layout("preconditioner", preconditioner).size != function.code.input.size:
            raise ValueError("`preconditioner` must return a pytree shaped like `x0`.")
    return function, jac, preconditioner


def value_layout(
    name: str, function: Function, has_aux: bool = False, may_be_empty: bool = False
) -> Layout:
    output = function.code.output
    if has_aux:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(f"With `has_aux=True`, `{name}` must return a pair `(residual, aux)`.")
        output = output[0]
    layout = Layout.of(output)
    if layout.size == 0 and not (may_be_empty and output is not None):
        found = "None" if output is None else "nothing but empty arrays"
        raise ValueError(
            f"`{name}` returned {found}. It must return an array, or a pytree of arrays."
        )
    if any(dtype.kind == "b" for _, dtype in layout.leaves):
        raise TypeError(
            f"`{name}` returned booleans. Return a difference, such as `a - b`, not a comparison."
        )
    return layout


def as_bounds(bounds: Any, x0: Any) -> tuple[list[Any], list[Any]] | None:
    """For each side, one bound for each leaf of `x0`."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds, whose scalars are 1-D
        bounds = [side[0] if np.shape(side) == (1,) else side for side in (bounds.lb, bounds.ub)]
    if not (isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0)) or len(bounds) != 2:
        raise ValueError(
            "`bounds` must be a pair `(lower, upper)`, each a scalar or shaped like `x0`."
        )
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x0)):
        raise TypeError("`bounds` need real unknowns. Split a complex one into its two parts.")
    lower, upper = _side("lower", bounds[0], x0, -math.inf), _side("upper", bounds[1], x0, math.inf)
    for pair in zip(lower, upper, strict=True):
        known = [np.asarray(side) for side in pair if not is_traced(side)]
        if any(np.isnan(side).any() for side in known):
            raise ValueError("`bounds` contain NaN. Use -inf or inf for a side without a bound.")
        if len(known) == 2 and not np.all(is_box(*known)):
            raise ValueError(
                "`bounds` leave no room: lower > upper, or both at one infinity "
                f"(lower {known[0]}, upper {known[1]}). Give them as `(lower, upper)`."
            )
    return lower, upper


def _side(name: str, side: Any, x0: Any, default: float) -> list[Any]:
    def refuse(reason: str) -> ValueError:
        return ValueError(
            f"The {name} side of `bounds` doesn't match `x0`: {reason}. Give a scalar, or a pytree "
            "with the structure and shapes of `x0`."
        )

    def spread(bound: Any, tree: Any) -> list[Any]:
        if isinstance(tree, Array | np.ndarray):
            bound = default if bound is None else bound
            try:
                bound = (jnp if is_traced(bound) else np).asarray(bound, tree.dtype)
                fits = np.broadcast_shapes(bound.shape, tree.shape) == tree.shape
            except (TypeError, ValueError):
                fits = False
            if not fits:
                raise refuse(f"{bound} is no bound for an array of shape {tree.shape}")
            return [bound]
        children, structure = _one_level(tree)
        is_sequence = isinstance(bound, list | tuple) or getattr(bound, "ndim", 0)
        if isinstance(tree, list | tuple) and (is_sequence or isinstance(bound, range)):
            parts = list(bound)
        elif bound is None or is_data(bound):
            parts = [bound] * len(children)
        else:
            parts, found = _one_level(bound)
            if found != structure:
                raise refuse(f"expected {structure}, got {found}")
        if len(parts) != len(children):
            raise refuse(f"expected {len(children)} entries, got {len(parts)}")
        pairs = zip(parts, children, strict=True)
        return [b for part, child in pairs if child is not None for b in spread(part, child)]

    return spread(side, x0)


def _one_level(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, lambda node: node is not tree)
