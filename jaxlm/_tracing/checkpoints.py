"""Forward mode for Equinox's checkpointed loops, which diffrax uses by default.

They have a reverse rule that can't be differentiated again, yet least squares needs second
derivatives. The rule only saves memory: the plain loop under it has the same derivative, in
forward mode and to any order.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.extend.core as core

from .functions import Code, Function
from .replay import bind, equations, replay


def _is_checkpointed(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name != "custom_vjp_call":
        return False
    inner = eqn.params["call_jaxpr"].jaxpr.eqns  # Equinox runs the plain loop under this scope.
    return any("checkpointed-no-vjp" in str(e.source_info.name_stack) for e in inner)


def _unwrap(eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
    if _is_checkpointed(eqn):
        body = eqn.params["call_jaxpr"]
        return replay(body.jaxpr, body.consts, inputs, _unwrap)
    return bind(
        eqn.replace(params={name: _inside(value) for name, value in eqn.params.items()}), inputs
    )


def _inside(param: Any) -> Any:
    if type(param) is tuple:
        return tuple(map(_inside, param))
    if not isinstance(param, core.ClosedJaxpr) or not any(
        map(_is_checkpointed, equations(param.jaxpr))
    ):
        return param
    return jax.make_jaxpr(lambda *xs: replay(param.jaxpr, param.consts, xs, _unwrap))(
        *param.in_avals
    )


@lru_cache(maxsize=128)
def _plain(code: Code) -> tuple[Code, list[Any]]:
    if "custom_vjp_call" not in code.primitives or not any(
        map(_is_checkpointed, equations(code.jaxpr))
    ):
        return code, []
    count, inputs = code.constant_count, [*code.jaxpr.constvars, *code.jaxpr.invars]
    closed = jax.make_jaxpr(lambda *xs: replay(code.jaxpr, xs[:count], xs[count:], _unwrap))(
        *(v.aval for v in inputs)
    )
    plain = Code(closed.jaxpr, len(closed.consts), code.output)
    # With another reverse-only rule in the way, reverse mode must keep working.
    return (code, []) if "custom_vjp_call" in plain.primitives else (plain, list(closed.consts))


def without_checkpoints(function: Function) -> Function:
    code, constants = _plain(function.code)
    return Function([*constants, *function.data], code)
