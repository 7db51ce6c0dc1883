"""`checkify`'s checks. It can't see into our primitive, so errors leave that as plain outputs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import checkify

from .jaxprs import Equation, bind, equations, input_types, replay


def with_error_output(jaxpr: Any) -> tuple[Any, Any]:
    """A jaxpr without checks, whose first outputs are the leaves of an error; and their shapes."""
    checked = checkify.checkify(lambda *inputs: replay(jaxpr, inputs))
    jaxpr, (error, _) = jax.make_jaxpr(checked, return_shape=True)(*input_types(jaxpr))
    return jaxpr, error


def has_failed(error: Any) -> Array:
    """The first child of an error has a flag for each kind of check."""
    flags = jax.tree.leaves(error)[: jax.tree.structure(error).children()[0].num_leaves]
    return jnp.any(jnp.stack(flags))


def report(error: Any, source: Any) -> None:
    """Check the error of the jaxpr `source`. If that has only `debug_check`s, so is this one."""
    checks = (eqn for eqn in equations(source) if eqn.primitive.name == "check")
    debug = all(eqn.params["debug"] for eqn in checks)

    def as_asked(eqn: Equation, inputs: list[Any]) -> list[Any]:
        return bind(eqn, inputs, **({"debug": debug} if eqn.primitive.name == "check" else {}))

    replay(jax.make_jaxpr(checkify.check_error)(error), jax.tree.leaves(error), as_asked)
