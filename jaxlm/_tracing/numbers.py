"""The floating numbers in a jaxpr, as data, so that a new value isn't a new program."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .jaxprs import Equation, bind, bodies, input_types, is_literal, rebuilt, replay

# These exponents stay in the program, since they need no logarithm.
_PLAIN_POWERS = frozenset(np.arange(-4, 4.5, 0.5).tolist())


class Numbers:
    """The literals of a jaxpr and of its loops and branches. Integers are sizes and indices."""

    def __init__(self, jaxpr: Any) -> None:
        self._values: dict[Any, list[Any]] = defaultdict(list)
        self._places: dict[int, tuple[Any, int]] = {}
        self._collect(jaxpr)

    def place(self, literal: Any) -> tuple[Any, int] | None:
        return self._places.get(id(literal))

    @property
    def vectors(self) -> list[np.ndarray]:
        """One for each dtype."""
        return [np.array(values, dtype) for dtype, values in self._values.items()]

    def as_inputs(self, jaxpr: Any) -> Any:
        """A closed jaxpr of the `vectors`, and then of the inputs of `jaxpr`."""

        def function(vectors: list[Any], *inputs: Any) -> list[Any]:
            entries = {
                (vector.dtype, i): lax.index_in_dim(vector, i, keepdims=False)
                for vector in vectors
                for i in range(len(vector))
            }
            given = {literal: entries[place] for literal, place in self._places.items()}
            return _run(given, jaxpr, inputs)

        return jax.make_jaxpr(function)(self.vectors, *input_types(jaxpr))

    def _collect(self, jaxpr: Any) -> None:
        atoms = list(jaxpr.outvars)
        for eqn in jaxpr.eqns:
            atoms += eqn.invars[:1] if _is_plain_power(eqn) else eqn.invars
            for body in bodies(eqn):
                self._collect(body)
        for atom in filter(is_literal, atoms):
            dtype = atom.aval.dtype
            if jnp.issubdtype(dtype, jnp.inexact) and not atom.aval.shape and not self.place(atom):
                self._places[id(atom)] = dtype, len(self._values[dtype])
                self._values[dtype].append(np.asarray(atom.val))


def _is_plain_power(eqn: Equation) -> bool:
    exponent: Any = eqn.invars[-1] if eqn.primitive.name == "pow" else None
    is_number = is_literal(exponent) and not exponent.aval.shape
    return is_number and np.asarray(exponent.val).item() in _PLAIN_POWERS


def _run(given: dict[int, Any], jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
    return replay(jaxpr, inputs, partial(_rebind, given), literals=given)


def _rebind(given: dict[int, Any], eqn: Equation, inputs: list[Any]) -> list[Any]:
    return rebuilt(eqn, inputs, partial(_run, given)) if bodies(eqn) else bind(eqn, inputs)
