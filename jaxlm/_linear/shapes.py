"""Annotations that state the shape of a field, so that a loop's state needs no second listing."""

from typing import Annotated, Any, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Scalar = Annotated[Array, "scalar"]
Vector = Annotated[Array, "vector"]  # with an entry for each unknown
Flag = Annotated[Array, "flag"]
Count = Annotated[Array, "count"]


def blank(kind: Any, x: Any, **others: Any) -> Any:
    """A record of shapes, for unknowns like x. `others` are its fields of any other type."""
    shapes = {
        Scalar: jax.ShapeDtypeStruct((), x.dtype),
        Vector: x,
        Flag: jax.ShapeDtypeStruct((), bool),
        Count: jax.ShapeDtypeStruct((), np.int32),
    }
    hints = get_type_hints(kind, include_extras=True)
    return kind(**{name: others[name] if name in others else shapes[hints[name]] for name in hints})


def zeros_like_result(function: Any, *args: Any) -> Any:
    """What a loop or a branch holds before it has called the function."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *args))
