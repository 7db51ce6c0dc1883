"""The primitives and loops of Equinox and Lineax, on which diffrax and optimistix are built.

The primitives exist to keep the members of a `vmap` in step. A back end runs each member as if it
were alone, so there they mean only what they mean without a batch. Neither library is imported.
"""

from functools import lru_cache, partial
from typing import Any

import jax

from . import jaxprs
from .functions import CACHE_SIZE, Code, Function
from .internals import is_checkpointed_loop
from .jaxprs import Equation, input_types, output_types, plain_type, replay

# Each is lowered by tracing its implementation.
_PRIMITIVES = frozenset(
    """linear_solve maybe_set nonbatchable nondifferentiable_backward nontraceable select_if_vmap
    unvmap_all unvmap_any unvmap_max vprim""".split()
)


def for_one_member(eqn: Equation) -> Any:
    """A closed jaxpr to run in place of one of those primitives, or None."""
    implementation = eqn.primitive.impl
    if eqn.primitive.name not in _PRIMITIVES or not _is_from_equinox(implementation):
        return None
    types = map(plain_type, input_types(eqn))
    with eqn.ctx.manager:
        return jax.make_jaxpr(partial(implementation, **eqn.params))(*types)


def _is_from_equinox(function: Any) -> bool:
    return str(getattr(function, "__module__", "")).split(".")[0] in ("equinox", "lineax")


def raises_error(eqn: Equation) -> bool:
    """Whether it is the callback of `error_if`, which raises the message of a given number."""
    function = getattr(eqn.params.get("callback"), "callback_func", None)
    return (
        _is_from_equinox(function)
        and getattr(function, "__name__", "") == "raises"
        and [(aval.shape, aval.dtype.kind) for aval in input_types(eqn)] == [((), "i")]
        and any(aval.size for aval in output_types(eqn))
    )


def without_checkpoints(function: Function) -> Function:
    """A checkpointed loop, as diffrax uses, has a reverse rule that can't be differentiated again.

    The rule only saves memory. The plain loop under it has the same derivative, to any order.
    """
    code, constants = _plain(function.code)
    return Function([*constants, *function.data], code)


@lru_cache(maxsize=CACHE_SIZE)
def _plain(code: Code) -> tuple[Code, list[Any]]:
    has_rule = "custom_vjp_call" in code.primitives
    if not (has_rule and any(map(is_checkpointed_loop, jaxprs.equations(code.jaxpr)))):
        return code, []
    plain, constants = code.rewritten(_unwrap)
    # With another reverse-only rule in the way, reverse mode must keep working.
    return (code, []) if "custom_vjp_call" in plain.primitives else (plain, constants)


def _unwrap(eqn: Equation, inputs: list[Any]) -> list[Any]:
    if is_checkpointed_loop(eqn):
        return replay(eqn.params["call_jaxpr"], inputs, _unwrap)
    return jaxprs.bind_retraced(eqn, inputs, _unwrap)
