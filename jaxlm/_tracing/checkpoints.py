"""Forward mode for Equinox's checkpointed loops, which diffrax uses by default.

They have a reverse rule that can't be differentiated again, yet least squares needs second
derivatives. The rule only saves memory: the plain loop under it has the same derivative, in
forward mode and to any order.
"""

from functools import lru_cache
from typing import Any

from .functions import CACHE_SIZE, Code, Function
from .internals import is_checkpointed_loop
from .jaxprs import Equation, bind_retraced, equations, replay


def _unwrap(eqn: Equation, inputs: list[Any]) -> list[Any]:
    if is_checkpointed_loop(eqn):
        return replay(eqn.params["call_jaxpr"], inputs, _unwrap)
    return bind_retraced(eqn, inputs, _unwrap)


@lru_cache(maxsize=CACHE_SIZE)
def _plain(code: Code) -> tuple[Code, list[Any]]:
    if "custom_vjp_call" not in code.primitives or not any(
        map(is_checkpointed_loop, equations(code.jaxpr))
    ):
        return code, []
    plain, constants = code.rewritten(_unwrap)
    # With another reverse-only rule in the way, reverse mode must keep working.
    return (code, []) if "custom_vjp_call" in plain.primitives else (plain, constants)


def without_checkpoints(function: Function) -> Function:
    code, constants = _plain(function.code)
    return Function([*constants, *function.data], code)
