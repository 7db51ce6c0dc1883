"""Walking a jaxpr, with a caller's rule in place of each equation."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import jax
import jax.extend.core as core

from .control import vary, varying_axes

Rule = Callable[[core.JaxprEqn, list[Any]], Sequence[Any]]

# Calls that only group equations, and the parameter that holds each one's body.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
# Primitives whose inner jaxpr is a scalar combiner, not control flow.
_COMBINERS = ("reduce", "scatter", "sort")


def bind(eqn: core.JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """Apply an equation's primitive to new inputs."""
    mesh, params = jax.sharding.get_abstract_mesh(), eqn.params
    if mesh.manual_axes:
        # Inside `shard_map`, types name the mesh and the axes along which a value varies. Both may
        # have changed since the equation was traced.
        if eqn.primitive.name == "pvary":
            missing = tuple(set(params["axes"]) - varying_axes(inputs))
            return [jax.lax.pcast(value, missing, to="varying") for value in inputs]
        if eqn.primitive.name in ("reshard", "sharding_constraint") and not (
            mesh.auto_axes or mesh.explicit_axes
        ):
            return list(inputs)
        inputs = vary(list(inputs), inputs)
        if any(
            _placement(a.aval) != _placement(jax.typeof(v))
            for a, v in zip(eqn.invars, inputs, strict=True)
        ):
            params = {name: _retyped(eqn, value, inputs) for name, value in params.items()}
        if not (mesh.auto_axes or mesh.explicit_axes):
            params = params | {
                name: None for name in ("sharding", "out_sharding") if name in params
            }
    with eqn.ctx.manager, nullcontext() if mesh.empty else jax.sharding.use_abstract_mesh(mesh):
        outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def _placement(aval: Any) -> Any:
    return aval.sharding.mesh, aval.manual_axis_type.varying


def _retyped(eqn: core.JaxprEqn, param: Any, like: Any) -> Any:
    """An inner jaxpr traced again, for values that vary as `like` does."""
    if type(param) is tuple:
        return tuple(_retyped(eqn, part, like) for part in param)
    if not isinstance(param, core.ClosedJaxpr) or eqn.primitive.name.startswith("scatter"):
        return param
    examples = vary([jax.numpy.zeros(aval.shape, aval.dtype) for aval in param.in_avals], like)
    return jax.make_jaxpr(lambda *xs: vary(replay(param.jaxpr, param.consts, xs), xs))(*examples)


def replay(
    jaxpr: Any, consts: Sequence[Any], inputs: Sequence[Any], rule: Rule = bind
) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, rule(eqn, [read(a) for a in eqn.invars]), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def opaque(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark code that no rule may look inside: JAX's own transformations handle it whole."""

    def jaxlm_opaque(*args: Any) -> Any:
        return function(*args)

    return jax.jit(jaxlm_opaque)


def body_of(eqn: core.JaxprEqn) -> Any:
    """The closed jaxpr that a plain call runs, or None for any other equation."""
    if eqn.primitive.name not in _CALLS or eqn.params.get("name") == "jaxlm_opaque":
        return None
    return eqn.params[_CALLS[eqn.primitive.name]]


def equations(jaxpr: Any, skip: str = "") -> Iterator[core.JaxprEqn]:
    """Every equation at any depth, except those inside the primitive named `skip`."""
    for eqn in jaxpr.eqns:
        yield eqn
        if eqn.primitive.name != skip:
            for inner in core.jaxprs_in_params(eqn.params):
                yield from equations(inner, skip)


def is_straight(jaxpr: Any) -> bool:
    """Whether a jaxpr is plain array code: no loop, branch, callback or reverse-only rule."""
    for eqn in equations(jaxpr):
        name = eqn.primitive.name
        nests = any(True for _ in core.jaxprs_in_params(eqn.params))
        if "callback" in name or (nests and not (body_of(eqn) or name.startswith(_COMBINERS))):
            return False
    return not jaxpr.effects
