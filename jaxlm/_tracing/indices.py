"""Constant indices past the end of an array, which JAX would clamp where NumPy raises."""

import operator
from typing import Any

import numpy as np

from .jaxprs import equations, is_literal

# What JAX does to an index, so that a negative one counts from the end
_STEPS: dict[str, Any] = {
    "add": operator.add,
    "convert_element_type": lambda index: index,
    "lt": operator.lt,
    "select_n": lambda which, *cases: cases[int(which)],
}


def index_fault(jaxpr: Any) -> str | None:
    known: dict[Any, Any] = {}
    for eqn in equations(jaxpr):
        name = eqn.primitive.name
        if name not in _STEPS and name != "dynamic_slice":
            continue
        inputs = [_integer(atom) if is_literal(atom) else known.get(atom) for atom in eqn.invars]
        if name in _STEPS and None not in inputs:
            known[eqn.outvars[0]] = _STEPS[name](*inputs)
        elif name == "dynamic_slice":
            shape = eqn.invars[0].aval.shape  # pyright: ignore
            for axis, (index, size) in enumerate(zip(inputs[1:], shape, strict=True)):
                is_one = eqn.params["slice_sizes"][axis] == 1
                if is_one and index is not None and not 0 <= index < size:
                    index -= size * (index < 0)
                    return f"index {index} is out of bounds for axis {axis} with size {size}"
    return None


def _integer(literal: Any) -> int | None:
    is_integer = not literal.aval.shape and np.issubdtype(literal.aval.dtype, np.integer)
    return int(literal.val) if is_integer else None
