"""A hashable form of a jaxpr. Two with the same one have the same values and derivatives."""

import hashlib
import re
from collections.abc import Hashable
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .changes import is_float, jvp_along, restricted
from .internals import high_level_operation
from .jaxprs import Equation, bind, equations, input_types, is_jaxpr, is_key, is_literal
from .numbers import Numbers

# A rule may call a function that has a rule of its own, and so on without end.
_DEEPEST_RULE = 3
# JAX caches the traces of jitted functions, so most of them are met again and again.
_of_jitted: WeakKeyDictionary[Any, dict[Any, Hashable]] = WeakKeyDictionary()


class RuleClosesOverTracer(Exception):
    """A custom derivative rule uses a traced value that isn't one of its arguments."""


class Itself:
    """Equal only for the same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Itself) and other.value is self.value


def fingerprint(jaxpr: Any, numbers: Numbers | None = None, rules: bool = True) -> Hashable:
    """The values of `numbers` are left out, and so are derivative rules unless they are wanted."""
    return _of_jaxpr(jaxpr, numbers, () if rules else None, False)


def closes_over_tracer(jaxpr: Any) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in jaxpr.consts)


def _of_jaxpr(jaxpr: Any, numbers: Numbers | None, within: tuple | None, jitted: bool) -> Hashable:
    """`within` has the functions whose rules this is inside. It is None if no rule matters."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    places = {var: i for i, var in enumerate(inputs)}
    parts: list[Any] = [tuple(var.aval for var in inputs)]
    parts += map(_of_array, getattr(jaxpr, "consts", ()))

    def read(atom: Any) -> Hashable:
        if not is_literal(atom):
            return places[atom]
        place = numbers and numbers.place(atom)
        return atom.aval, place or _of_array(atom.val)

    for eqn in jaxpr.eqns:
        params = _of_params(eqn, numbers, within, jitted)
        parts.append((eqn.primitive, eqn.ctx, params, *map(read, eqn.invars)))
        for var in eqn.outvars:
            places[var] = len(places)
    return (*parts, *map(read, jaxpr.outvars))


def _of_params(eqn: Equation, numbers: Numbers | None, within: tuple | None, jitted: bool) -> Any:
    name, params = eqn.primitive.name, eqn.params
    if name in ("custom_jvp_call", "custom_vjp_call"):
        primal = _of_jaxpr(params["call_jaxpr"], None, None, jitted)
        if within is None or primal in within or len(within) >= _DEEPEST_RULE:
            return primal
        return primal, _of_rule(eqn, (*within, primal), jitted)
    if (operation := high_level_operation(eqn)) is not None:
        kind = type(operation)
        if not re.match(r"jax\.\w+\.numpy\.", kind.__module__):  # Its rules are out of sight.
            return object()
        params = {"kind": kind, **vars(operation)}

    def of(value: Any) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(map(of, value))
        if isinstance(value, dict):
            return of(list(value.items()))
        if isinstance(value, float | complex | np.ndarray | np.generic):
            return _of_array(value)
        if not is_jaxpr(value):
            try:
                hash(value)
            except TypeError:
                return Itself(value)
            return value
        if name != "jit":
            return _of_jaxpr(value, numbers, within, jitted)
        known = _of_jitted.setdefault(value, {})
        if within not in known:
            known[within] = _of_jaxpr(value, None, within, True)
        return known[within]

    return tuple((key, of(value)) for key, value in params.items())


def _of_rule(eqn: Equation, within: tuple[Any, ...], jitted: bool) -> Hashable:
    inner = {inner.primitive.name for inner in equations(eqn.params["call_jaxpr"])}
    if jitted and inner & {"while", "jaxlm"}:
        return object()  # A solver's rule is slow to trace, and `jit` knows if it is the same.

    def floats(*inputs: Any) -> list[Any]:
        return list(filter(is_float, bind(eqn, inputs)))

    def derivative(*inputs: Any) -> Any:
        # The tangents only have to be of the right types.
        first = eqn.params["num_consts"]
        tangents = [-a if i >= first and is_float(a) else None for i, a in enumerate(inputs)]
        if eqn.primitive.name == "custom_jvp_call":
            return jvp_along(floats, inputs, tangents)
        of_moving, moved, _ = restricted(floats, inputs, tangents)
        outputs, vjp = jax.vjp(of_moving, *moved)
        return outputs, vjp(jax.tree.map(jnp.negative, outputs))

    try:
        rule = jax.make_jaxpr(derivative)(*input_types(eqn))
    except jax.errors.UnexpectedTracerError:
        raise RuleClosesOverTracer from None
    except Exception:  # It may still serve for the inputs that really move.
        return object()
    if closes_over_tracer(rule):
        raise RuleClosesOverTracer
    return _of_jaxpr(rule, None, within, jitted)


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        # Closure conversion leaves these in a jaxpr, and passes their values as arguments.
        return jax.typeof(value)
    if isinstance(value, jax.Array):
        if value.size > 2**12 or is_key(value):
            return Itself(value)
        value = jax.device_get(value)
    array = np.asarray(value)
    content = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(content).digest() if array.ndim else content
