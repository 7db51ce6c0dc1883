"""The primitives of Equinox and Lineax, on which diffrax and optimistix are built.

They exist to keep the members of a `vmap` in step. A back end runs each member as if it were alone,
so there they mean only what they mean without a batch. Neither library is imported.
"""

from functools import partial
from typing import Any

import jax

from .jaxprs import Equation, input_types, output_types, plain_type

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
    with eqn.ctx.manager:
        return jax.make_jaxpr(partial(implementation, **eqn.params))(
            *map(plain_type, input_types(eqn))
        )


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
