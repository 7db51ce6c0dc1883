"""The kinds of JAX's primitives, by name. Every pass over a jaxpr reads this one table."""

from typing import Any

import jax
from jax.extend import core


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# They return their input, and only say where it lives or how it is differentiated.
ANNOTATIONS = _names("device_put name pvary reshard sharding_constraint stage stop_gradient")
# In these three, an entry of the result depends only on the same entry of each input, or on an
# input that is a scalar. The first are linear in each input while the others stay fixed.
LINEAR = _names("conj convert_element_type copy imag mul neg real")
_NONLINEAR = _names(
    """abs acos acosh acospi add add_any asin asinh asinpi atan atan2 atan2pi atanh atanpi
    bessel_i0e bessel_i1e cbrt ceil clamp complex cos cosh cospi digamma div erf erf_inv erfc exp
    exp2 exp2m1 expm1 floor fma fmuladd igamma igamma_grad_a igammac integer_pow lgamma log log1p
    log2 log2p1 logistic max min nextafter one_minus_square polygamma polynomial pow
    reduce_precision regularized_incomplete_beta rem round rsqrt select_n sign sin sinh sinpi sqrt
    square sub tan tanh tanpi zeta"""
)
_DISCRETE = _names(
    """and clz eq eq_to ge gt is_finite le le_to lt lt_to mulhi ne not or population_count
    shift_left shift_right_arithmetic shift_right_logical xor"""
)
ELEMENTWISE = LINEAR | _NONLINEAR | _DISCRETE
# Their slope underflows far from the origin.
SATURATING = _names("erf erfc exp exp2 exp2m1 expm1 logistic tanh")
# They only group equations.
CALLS = _names("closed_call custom_jvp_call custom_vjp_call custom_vmap_call eval_jaxpr jit remat2")

_PUBLIC = frozenset(
    value
    for module in (jax.lax, jax.lax.linalg, core.primitives)
    for value in vars(module).values()
    if isinstance(value, core.Primitive)
)
_PRIVATE = _names(
    "call_hi_primitive custom_vmap_call empty eval_jaxpr jaxlm jaxlm_host pvary reshard stage"
)


def is_jaxs(primitive: Any) -> bool:
    """Rules go by name, and any library may give its own primitive the name of one of JAX's."""
    return primitive in _PUBLIC or primitive.name in _PRIVATE
