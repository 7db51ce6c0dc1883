"""What is known only by a private name of JAX or Equinox.

If one is renamed, nothing raises: a feature just stops. So each has a test of its own, in
`tests/tracing/test_internals.py`.
"""

from typing import Any

from jax.extend import core


def is_eager() -> bool:
    """Whether no transformation of JAX is under way."""
    return type(core.find_top_trace(())).__name__ == "EvalTrace"


def is_check(effect: Any) -> bool:
    """Whether it is the effect of a check of `checkify`."""
    return type(effect).__name__ == "ErrorEffect"


def named_axes(effects: Any) -> set[Any]:
    """The axes of `vmap` or `shard_map` that collectives with these effects name."""
    return {effect.name for effect in effects if type(effect).__name__ == "NamedAxisEffect"}


def high_level_operation(eqn: core.JaxprEqn) -> Any:
    """The object that defines an equation of JAX's "hijax" layer, or None for any other."""
    return eqn.params["_prim"] if eqn.primitive.name == "call_hi_primitive" else None


def expanded(eqn: core.JaxprEqn, *inputs: Any) -> Any:
    """The outputs of such an equation, from ordinary primitives."""
    return eqn.primitive.to_lojax(*inputs, **eqn.params)  # pyright: ignore


def is_custom_vjp(eqn: core.JaxprEqn) -> bool:
    kind = type(high_level_operation(eqn)).__name__
    return eqn.primitive.name == "custom_vjp_call" or "CustomVJP" in kind


def is_checkpointed_loop(eqn: core.JaxprEqn) -> bool:
    """Whether it is Equinox's checkpointed loop, which runs a plain one under a known scope."""
    return eqn.primitive.name == "custom_vjp_call" and any(
        "checkpointed-no-vjp" in str(inner.source_info.name_stack)
        for inner in eqn.params["call_jaxpr"].eqns
    )
