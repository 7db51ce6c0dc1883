"""Division, with a derivative that is right wherever the quotient is.

JAX's rule multiplies by 1/y², which is 0 in float32 once y passes 1e19. That silently drops a term
from the slope of a ratio of large numbers, such as Γ(a)/Γ(a - ½) from a = 22.
"""

from functools import partial
from typing import Any

import jax
from jax import Array, lax

from .changes import moves
from .control import is_variant
from .jaxprs import Equation, bind, equations, is_literal, output_types, replay


def with_quotients(eqn: Equation, inputs: list[Any]) -> list[Any]:
    """A rule for `replay`. Loops and branches keep JAX's division."""
    if _is_quotient(eqn):
        return [_quotient(*inputs)]
    if eqn.primitive.name == "jit" and not is_variant(eqn.params["name"]):
        if any(map(_is_quotient, equations(eqn.params["jaxpr"]))):
            return replay(eqn.params["jaxpr"], inputs, with_quotients)
    return bind(eqn, inputs)


def _is_quotient(eqn: Equation) -> bool:
    is_division = eqn.primitive.name == "div" and not is_literal(eqn.invars[1])
    return is_division and output_types(eqn)[0].dtype.kind in "fc"


@jax.custom_jvp
def _quotient(x: Array, y: Array) -> Array:
    return lax.div(x, y)


@partial(_quotient.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    (_, y), (dx, dy), quotient = primals, tangents, _quotient(*primals)
    if not moves(dy):
        return quotient, lax.div(dx, y)
    change = lax.sub(dx, lax.mul(quotient, dy)) if moves(dx) else lax.neg(lax.mul(quotient, dy))
    # One reciprocal serves every tangent. That of the largest floats would be flushed to zero.
    return quotient, lax.mul(change * 0.25, lax.div(lax.full_like(y, 4), y))
