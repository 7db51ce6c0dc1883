"""Every use of a jaxpr's insides. `jax.extend` promises no compatibility, so they all stay here."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import numpy as np

Equation = core.JaxprEqn
Rule = Callable[[Equation, list[Any]], Sequence[Any]]

# Calls that only group equations, and the parameter that holds each one's body.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


class _Open(NamedTuple):
    """A jaxpr that takes its constants as its first inputs."""

    invars: list[Any]
    eqns: list[Equation]
    outvars: list[Any]
    constvars: tuple[()] = ()


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """The code apart from its constants, which may be tracers that it outlives."""
    return _Open([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars), list(jaxpr.consts)


def input_types(jaxpr: Any) -> list[Any]:
    return [var.aval for var in jaxpr.invars]


def output_types(jaxpr_or_equation: Any) -> list[Any]:
    return [var.aval for var in jaxpr_or_equation.outvars]


def bind(eqn: Equation, inputs: Sequence[Any], **changes: Any) -> list[Any]:
    """Apply an equation's primitive to new inputs, under the present mesh."""
    mesh, params = jax.sharding.get_abstract_mesh(), eqn.params | changes
    if mesh.manual_axes and not (mesh.auto_axes or mesh.explicit_axes):
        # The equation may have been traced outside this `shard_map`.
        params |= {name: None for name in ("sharding", "out_sharding") if name in params}
    with eqn.ctx.manager, nullcontext() if mesh.empty else jax.sharding.use_abstract_mesh(mesh):
        outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def replay(
    jaxpr: Any,
    inputs: Sequence[Any],
    rule: Rule = bind,
    constant: Callable[[Any, Any], Any] = lambda value, _: value,
) -> list[Any]:
    """Run a jaxpr with `rule` in place of each equation. `constant` gets a value and its type."""
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=True):
        values[var] = constant(value, var.aval)

    def read(atom: Any) -> Any:
        return constant(atom.val, atom.aval) if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, rule(eqn, [read(a) for a in eqn.invars]), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def retraced(jaxpr: Any, rule: Rule) -> Any:
    """A closed jaxpr of `replay(jaxpr, ..., rule)`, for inputs that vary along no mesh axis."""
    return jax.make_jaxpr(lambda *inputs: replay(jaxpr, inputs, rule))(
        *map(plain_type, input_types(jaxpr))
    )


def bind_retraced(eqn: Equation, inputs: Sequence[Any], rule: Rule) -> list[Any]:
    """`bind`, with `rule` applied inside the equation's calls, branches and loops."""
    if eqn.primitive.name in ("jit", "remat2"):
        return replay(eqn.params["jaxpr"], inputs, rule)

    def inside(param: Any) -> Any:
        if isinstance(param, tuple):
            return getattr(type(param), "_make", type(param))(map(inside, param))
        return retraced(param, rule) if isinstance(param, core.ClosedJaxpr) else param

    names = ("jaxpr", "jaxprs", "call_jaxpr", "cond_jaxpr", "body_jaxpr", "branches")
    return bind(eqn, inputs, **{n: inside(eqn.params[n]) for n in names if n in eqn.params})


def callee(eqn: Equation, inputs: list[Any]) -> tuple[Any, list[Any]] | None:
    """The jaxpr that an equation merely calls, once derivatives are done with, and its inputs."""
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS:
        return params[_CALLS[name]], inputs
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        start = counts.matvec + counts.vecmat
        return params["jaxprs"].solve, inputs[start : start + counts.solve] + inputs[sum(counts) :]
    if name == "call_hi_primitive":
        expand = jax.make_jaxpr(lambda *inputs: eqn.primitive.to_lojax(*inputs, **params))  # pyright: ignore
        return expand(*map(plain_type, input_types(eqn))), inputs
    return None


def scan_counts(eqn: Equation) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are its carry."""
    body = eqn.params["jaxpr"]

    def unstacked(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(output_types(eqn), output_types(body))
    return unstacked(input_types(eqn), input_types(body)) - carried, carried


def equations(jaxpr: Any, skip: Sequence[str] = ()) -> Iterator[Equation]:
    """Every equation at any depth, except those inside the primitives named in `skip`."""
    for eqn in jaxpr.eqns:
        yield eqn
        if eqn.primitive.name not in skip:
            for inner in core.jaxprs_in_params(eqn.params):
                yield from equations(inner, skip)


def scope_of(eqn: Equation) -> str:
    return str(eqn.source_info.name_stack)


def varying_axes(aval: Any) -> frozenset[Any]:
    """Inside `shard_map`, the mesh axes along which a value of this type differs."""
    return aval.manual_axis_type.varying


def with_varying(aval: Any, axes: frozenset[Any]) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def plain_type(aval: Any) -> Any:
    return with_varying(aval, frozenset()) if varying_axes(aval) else aval


def constant_array(value: Any, aval: Any) -> Any:
    """A constant of a jaxpr on the host, unless it is a random key."""
    is_key = jax.numpy.issubdtype(aval.dtype, jax.dtypes.extended)
    return value if is_key else np.asarray(value, aval.dtype)
