"""What jaxlm knows of JAX by name. A failure here means that a newer JAX has renamed something."""

import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify, hijax
from jax.interpreters import batching

from jaxlm._backends.native.operations import pointwise
from jaxlm._tracing import internals, primitives


def only_equation(function, **options):
    (eqn,) = jax.make_jaxpr(function, **options)(1.0).eqns
    return eqn


def test_eager_code_is_told_from_traced_code():
    seen = [internals.is_eager()]
    for transform in (jax.jit, jax.vmap, jax.jacfwd):
        transform(lambda x: seen.append(internals.is_eager()) or x)(np.ones(2))
    assert seen == [True, False, False, False]


def test_the_effects_of_checks_and_collectives_are_known():
    check = jax.make_jaxpr(lambda x: checkify.check(x > 0, "negative"))(1.0).effects
    total = only_equation(lambda x: jax.lax.psum(x, "members"), axis_env=[("members", 2)]).effects
    assert any(map(internals.is_check, check)) and not any(map(internals.is_check, total))
    assert internals.named_axes(total) == {"members"} and not internals.named_axes(check)


def test_a_custom_vjp_is_known():
    function = jax.custom_vjp(lambda x: 2 * x)
    function.defvjp(lambda x: (2 * x, None), lambda _, u: (2 * u,))
    assert internals.is_custom_vjp(only_equation(function))
    assert not internals.is_custom_vjp(only_equation(jax.jit(jnp.sin)))


def test_a_high_level_operation_is_found_and_expanded():
    class Triple(getattr(hijax, "HiPrim", None) or hijax.VJPHiPrimitive):
        def __init__(self, aval):
            self.in_avals, self.out_aval, self.params = (aval,), aval, {}
            super().__init__()

        def expand(self, x):
            return 3 * x

    eqn = only_equation(lambda x: Triple(jax.typeof(x))(x))
    assert isinstance(internals.high_level_operation(eqn), Triple)
    assert internals.expanded(eqn, 2.0) == [6]


@pytest.mark.parametrize("kind", ["checkpointed", "lax"])
def test_a_checkpointed_loop_is_known(kind):
    def loop(x):
        going, doubled = (lambda x: x < 9), (lambda x: 2 * x)
        return equinox.internal.while_loop(going, doubled, x, max_steps=4, kind=kind)

    found = any(map(internals.is_checkpointed_loop, jax.make_jaxpr(loop)(1.0).eqns))
    assert found == (kind == "checkpointed")


def test_the_table_has_every_operation_that_jax_batches_entry_by_entry():
    def is_entry_by_entry(primitive):
        rule = batching.fancy_primitive_batchers.get(primitive)
        name = getattr(getattr(rule, "func", None), "__name__", None)
        return name in ("vectorized_batcher", "broadcast_batcher")

    public = [value for name, value in vars(jax.lax).items() if name.endswith("_p")]
    names = {primitive.name for primitive in public if is_entry_by_entry(primitive)}
    assert {"sin", "mul"} <= names
    names |= {name for name in pointwise.NAMES if not name.startswith("strong_zero")}
    # A change of width adds or removes an axis.
    missing = names - primitives.ELEMENTWISE - {"bitcast_convert_type"}
    assert missing <= primitives.ANNOTATIONS
