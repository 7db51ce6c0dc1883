"""Reading and replaying jaxprs, and making their loops and branches again around new bodies."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.core
import jax.extend.core as core
from jax import lax
from jax.extend import source_info_util
from jax.interpreters import partial_eval

from .internals import expanded, high_level_operation, is_custom_vjp, named_axes
from .primitives import CALLS

Equation = core.JaxprEqn
_Closed = core.ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]
Rule = Callable[[Equation, list[Any]], Sequence[Any]]


class _Open(NamedTuple):
    """A jaxpr that takes its constants as its first inputs."""

    invars: list[Any]
    eqns: list[Equation]
    outvars: list[Any]
    constvars: tuple[()] = ()


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """The code apart from its constants, which may be tracers that it outlives."""
    return _Open([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars), list(jaxpr.consts)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | _Closed)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def input_types(jaxpr: Any) -> list[Any]:
    return [var.aval for var in jaxpr.invars]


def output_types(jaxpr_or_equation: Any) -> list[Any]:
    return [var.aval for var in jaxpr_or_equation.outvars]


def reads_input(jaxpr: Any, place: int) -> bool:
    atoms = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
    return any(atom is jaxpr.invars[place] for atom in atoms)


def bind(eqn: Equation, inputs: Sequence[Any], **changes: Any) -> list[Any]:
    """Apply an equation's primitive to new inputs, under the present mesh."""
    mesh, params = jax.sharding.get_abstract_mesh(), eqn.params | changes
    if not (mesh.empty or mesh.explicit_axes):
        # The equation may have been traced outside this `shard_map` or `auto_axes`.
        for name in ("sharding", "out_sharding"):
            own = getattr(params.get(name), "mesh", mesh)
            if name in params and (own.explicit_axes or not mesh.auto_axes):
                params[name] = None
    with (
        # An error, such as one of `jax_debug_nans`, then shows the line that the equation is from.
        source_info_util.user_context(eqn.source_info.traceback),
        eqn.ctx.manager,
        nullcontext() if mesh.empty else jax.sharding.use_abstract_mesh(mesh),
    ):
        outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def replay(
    jaxpr: Any,
    inputs: Sequence[Any],
    rule: Rule = bind,
    constant: Callable[[Any, Any], Any] = lambda value, _: value,
    literals: Mapping[int, Any] | None = None,
) -> list[Any]:
    """Run a jaxpr with `rule` in place of each equation.

    `constant` gets a value and its type. `literals` has values to replace some with, by their ids.
    """
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=True):
        values[var] = constant(value, var.aval)

    def read(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return values[atom]
        given = literals.get(id(atom)) if literals else None
        return constant(atom.val, atom.aval) if given is None else given

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, rule(eqn, [read(a) for a in eqn.invars]), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def retraced(jaxpr: Any, rule: Rule) -> Any:
    """A closed jaxpr of `replay(jaxpr, ..., rule)`, for inputs that vary along no mesh axis."""
    types = map(plain_type, input_types(jaxpr))
    return jax.make_jaxpr(lambda *inputs: replay(jaxpr, inputs, rule))(*types)


def bind_retraced(eqn: Equation, inputs: Sequence[Any], rule: Rule) -> list[Any]:
    """`bind`, with `rule` applied inside the equation's calls, branches and loops."""
    if eqn.primitive.name in ("jit", "remat2"):
        return replay(eqn.params["jaxpr"], inputs, rule)

    def inside(param: Any) -> Any:
        if isinstance(param, tuple):
            return getattr(type(param), "_make", type(param))(map(inside, param))
        return retraced(param, rule) if isinstance(param, _Closed) else param

    names = ("jaxpr", "jaxprs", "call_jaxpr", "cond_jaxpr", "body_jaxpr", "branches")
    return bind(eqn, inputs, **{n: inside(eqn.params[n]) for n in names if n in eqn.params})


def callee(eqn: Equation, inputs: list[Any]) -> tuple[Any, list[Any]] | None:
    """The jaxpr that an equation merely calls, once derivatives are done with, and its inputs."""
    name, params = eqn.primitive.name, eqn.params
    if name in CALLS:
        return next(params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params), inputs
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        start = counts.matvec + counts.vecmat
        return params["jaxprs"].solve, inputs[start : start + counts.solve] + inputs[sum(counts) :]
    if high_level_operation(eqn) is not None:
        expand = jax.make_jaxpr(lambda *inputs: expanded(eqn, *inputs))
        return expand(*map(plain_type, input_types(eqn))), inputs
    return None


def scan_counts(eqn: Equation) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are its carry."""
    body = eqn.params["jaxpr"]

    def unstacked(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(output_types(eqn), output_types(body))
    return unstacked(input_types(eqn), input_types(body)) - carried, carried


def while_inputs(eqn: Equation, inputs: Any) -> tuple[Any, Any, Any]:
    """The constants of its test and of its body, and its carry."""
    split, count = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    return inputs[:split], inputs[split : split + count], inputs[split + count :]


def equations(jaxpr: Any) -> Iterator[Equation]:
    """Every equation at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def differentiated_primitives(jaxpr: Any) -> Iterator[str]:
    """The names of the primitives that differentiation would meet."""
    for eqn in jaxpr.eqns:
        name, params = eqn.primitive.name, eqn.params
        yield "custom_vjp_call" if is_custom_vjp(eqn) else name
        if name == "custom_linear_solve":
            yield from differentiated_primitives(params["jaxprs"].matvec)
        elif name != "custom_jvp_call":
            for inner in core.jaxprs_in_params(params):
                yield from differentiated_primitives(inner)


def collectives_first(jaxpr: Any, data: list[Any]) -> tuple[Any, list[Any]]:
    """Run the collectives that need only `data`, the first inputs. Their results join those."""
    if not any(named_axes(eqn.effects) for eqn in jaxpr.eqns):
        return jaxpr, data
    known, early, late = dict.fromkeys(jaxpr.invars[: len(data)]), [], []
    for eqn in jaxpr.eqns:
        ready = all(is_literal(atom) or atom in known for atom in eqn.invars)
        if ready and len(named_axes(eqn.effects)) == len(eqn.effects):
            known |= dict.fromkeys(eqn.outvars)
            early.append(eqn)
        else:
            late.append(eqn)
    read = {id(atom) for atoms in (jaxpr.outvars, *(e.invars for e in late)) for atom in atoms}
    passed = [var for var in known if id(var) in read]
    rest = _Open([*passed, *jaxpr.invars[len(data) :]], late, jaxpr.outvars)
    return rest, replay(_Open(jaxpr.invars[: len(data)], early, passed), data)


def varying_axes(aval: Any) -> frozenset[Any]:
    """Inside `shard_map`, the mesh axes along which a value of this type differs."""
    return aval.manual_axis_type.varying


def with_varying(aval: Any, axes: frozenset[Any]) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def plain_type(aval: Any) -> Any:
    return with_varying(aval, frozenset()) if varying_axes(aval) else aval


def is_key(value: Any) -> bool:
    """Whether an array or a type holds random keys."""
    is_typed = isinstance(value, jax.Array | jax.ShapeDtypeStruct | jax.core.ShapedArray)
    return is_typed and jax.numpy.issubdtype(value.dtype, jax.dtypes.extended)


def bodies(eqn: Equation) -> Sequence[Any]:
    """Those of a loop or a branch that `jax.lax` can make again."""
    name, params = eqn.primitive.name, eqn.params
    if name == "scan":
        return [params["jaxpr"]]
    if name == "while" and not output_types(params["cond_jaxpr"])[0].ndim:
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    return params["branches"] if name == "cond" and "branches_platforms" not in params else []


def rebuilt(eqn: Equation, inputs: list[Any], run: Callable[[Any, Any], list[Any]]) -> list[Any]:
    """The outputs of an equation, with `run(body, inputs)` for each of its bodies."""
    parts, params = [partial(run, body) for body in bodies(eqn)], eqn.params
    if eqn.primitive.name == "cond":
        return lax.switch(inputs[0], parts, inputs[1:])
    if eqn.primitive.name == "while":
        (test, body), (of_test, of_body, first) = parts, while_inputs(eqn, inputs)
        return lax.while_loop(
            lambda carry: test([*of_test, *carry])[0], lambda carry: body([*of_body, *carry]), first
        )
    start, count = scan_counts(eqn)

    def advance(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = parts[0]([*inputs[:start], *carry, *rows])
        return outputs[:count], outputs[count:]

    options = (params[name] for name in ("length", "reverse", "unroll"))
    carry, rows = lax.scan(advance, inputs[start:][:count], inputs[start + count :], *options)
    return [*carry, *rows]


def is_affine(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether the code of its derivative doesn't read x. False if that can't be told."""
    try:
        closed = jax.make_jaxpr(lambda x, v: jax.jvp(function, (x,), (v,))[1])(x, x)
    except TypeError:  # It has only a reverse rule.
        return False
    return not partial_eval.dce_jaxpr(closed.jaxpr, [True])[1][-2]
