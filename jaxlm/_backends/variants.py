"""The two ways in which a function can ask for its operations to be changed.

`_tracing/control.py` has the wrappers that ask. They act after JAX has differentiated, so they
reach the arithmetic of its derivative rules too.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.changes import is_float
from .._tracing.control import rarely, with_strong_zeros
from .._tracing.jaxprs import Equation, input_types, replay
from .program import Program

# Within this, none of the saturating functions is flat to float32.
_UNSATURATED = 3.0


def strong_zero_name(eqn: Equation) -> str:
    """The name of an operation with strong zeros."""
    name = eqn.primitive.name
    inexact = name in ("mul", "div") and is_float(input_types(eqn)[0])
    return f"strong_zero_{name}" if inexact and eqn.params.get("out_dtype") is None else name


def strong_zero_result(name: str, a: Array, b: Array, result: Array) -> Array:
    """The result of an operation with strong zeros, from that of the plain one.

    A product of finite numbers stays finite, as the slope of 1 / (1 + eˣ) needs where eˣ is huge.
    """
    if name == "strong_zero_mul" and not jnp.iscomplexobj(result):
        overflows = jnp.isinf(result) & jnp.isfinite(a) & jnp.isfinite(b)
        result = jnp.where(overflows, jnp.sign(result) * jnp.finfo(result.dtype).max, result)
    vanishes = jnp.isinf(b) if name == "strong_zero_div" else b == 0
    return jnp.where((a == 0) | vanishes, jnp.zeros_like(result), result)


def with_second_try(program: Program) -> Any:
    """The jaxpr of a plain function, with strong zeros for the outputs that need it."""
    run = jax.jit(lambda *inputs: replay(program.jaxpr, inputs))

    def guarded(*inputs: Array) -> list[Any]:
        outputs = run(*inputs)
        floats = [1 + i for i in program.kept if is_float(outputs[1 + i])]
        first = [outputs[i] for i in floats]

        def again() -> list[Array]:
            second = with_strong_zeros(run)(*inputs)
            return [jnp.where(jnp.isfinite(outputs[i]), outputs[i], second[i]) for i in floats]

        broken = jnp.any(jnp.array([jnp.any(~jnp.isfinite(output)) for output in first]))
        repaired = dict(zip(floats, rarely(broken, again, first), strict=True))
        return [repaired.get(i, output) for i, output in enumerate(outputs)]

    # A sharded batch is lowered inside a `shard_map`, but its program was traced outside.
    types = input_types(program.jaxpr)
    meshes = (aval.sharding.mesh for aval in types if not aval.sharding.mesh.empty)
    with jax.sharding.use_abstract_mesh(next(meshes, jax.sharding.get_abstract_mesh())):
        return jax.make_jaxpr(guarded)(*types)


@lru_cache(maxsize=64)
def limiter(shape: tuple[int, ...], dtype: Any) -> Any:
    """A closed jaxpr that keeps the argument of a saturating function where it has a slope."""
    low, high = (dtype.type(side * _UNSATURATED) for side in (-1, 1))
    return jax.make_jaxpr(lambda x: jax.lax.clamp(low, x, high))(jax.ShapeDtypeStruct(shape, dtype))
