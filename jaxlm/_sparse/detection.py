"""The pattern of a function's Jacobian, from its jaxpr. It holds at every x."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
import scipy.sparse as sparse

from .._tracing import jaxprs
from .._tracing.changes import is_float
from .._tracing.jaxprs import Equation, is_key
from .dependence import Entries, TooDense, labels, mixed, taken, union
from .operations import RULES

# A loop whose dependence still spreads after this many rounds is taken to mix everything.
_MOST_ROUNDS = 32


def too_dense(operation: str) -> ValueError:
    return ValueError(
        f"The Jacobian is too dense for `Sparse` after `{operation}`. If an index or a matrix is "
        "traced, or the operation is one that jaxlm can't see into, close over concrete values or "
        "give `Sparse(pattern=...)`. If it really is dense, use `jaxlm.CG()`."
    )


def detect(jaxpr: Any, data: list[Callable[[], np.ndarray] | None]) -> tuple[Any, str]:
    """The pattern of `jaxpr(*data, x)`, and the operation that added the most to it.

    `data` has a way to read each concrete input. Only those that decide the pattern are read.
    """
    *types, unknowns = jaxprs.input_types(jaxpr)
    inputs = [Entries(aval.shape, None, read) for aval, read in zip(types, data, strict=True)]
    identity = sparse.eye_array(unknowns.size, dtype=bool, format="csr")
    inputs.append(Entries(unknowns.shape, identity))
    reader = _Reader()
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        (output,) = reader.run(jaxpr, inputs)
    empty = sparse.csr_array((output.size, unknowns.size), dtype=bool)
    return empty if output.rows is None else output.rows, max(reader.growth)[1]


def _constant(value: Any, aval: Any) -> Entries:
    return Entries(aval.shape, None, lambda: np.asarray(value, aval.dtype))


def _widest(patterns: list[Any]) -> int:
    return max((np.diff(p.indptr).max(initial=0) for p in patterns if p is not None), default=0)


class _Reader:
    def __init__(self) -> None:
        self.growth = [(0, "the residual")]

    def run(self, jaxpr: Any, inputs: list[Entries]) -> list[Entries]:
        return jaxprs.replay(jaxpr, inputs, self._apply, _constant)

    def _apply(self, eqn: Equation, inputs: list[Entries]) -> list[Entries]:
        name, types = eqn.primitive.name, jaxprs.output_types(eqn)
        if call := jaxprs.callee(eqn, inputs):
            return self.run(*call)
        if all(entries.compute for entries in inputs) and not eqn.effects:
            run = cache(lambda: jaxprs.bind(eqn, [entries.value for entries in inputs]))
            values = [lambda i=i: _on_host(run()[i]) for i in range(len(types))]
            return [Entries(a.shape, None, value) for a, value in zip(types, values, strict=True)]
        floating = [is_float(aval) for aval in types]
        if not any(floating) or all(entries.rows is None for entries in inputs):
            return [Entries(aval.shape) for aval in types]
        control = {"cond": self._branch, "scan": self._scan, "while": self._loop}
        rule = control.get(name) or RULES.get(name)
        try:
            found = (rule and rule(eqn, inputs)) or [mixed(inputs, aval.shape) for aval in types]
        except TooDense:
            raise too_dense(name) from None
        self.growth.append((_widest(found) - _widest([entries.rows for entries in inputs]), name))
        triples = zip(types, found, floating, strict=True)
        return [Entries(aval.shape, rows if moves else None) for aval, rows, moves in triples]

    def _branch(self, eqn: Equation, inputs: list[Entries]) -> list[Any]:
        sides = [self.run(branch, inputs[1:]) for branch in eqn.params["branches"]]
        return [union([side.rows for side in outputs]) for outputs in zip(*sides, strict=True)]

    def _loop(self, eqn: Equation, inputs: list[Entries]) -> list[Any] | None:
        _, constants, carry = jaxprs.while_inputs(eqn, inputs)
        carry = [Entries(entries.shape, entries.rows) for entries in carry]

        def count() -> int:
            return sum(entries.rows.nnz for entries in carry if entries.rows is not None)

        for _ in range(_MOST_ROUNDS):
            before, new = count(), self.run(eqn.params["body_jaxpr"], [*constants, *carry])
            pairs = zip(carry, new, strict=True)
            carry = [Entries(a.shape, union([a.rows, b.rows])) for a, b in pairs]
            if count() == before:
                return [entries.rows for entries in carry]
        return None

    def _scan(self, eqn: Equation, inputs: list[Entries]) -> list[Any] | None:
        start, count = jaxprs.scan_counts(eqn)
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        constants, carry, stacked = inputs[:start], inputs[start:][:count], inputs[start + count :]
        if not count:  # `lax.map` has the pattern of `vmap`, which is far quicker to read.
            axes = [None] * start + [0] * len(stacked)
            mapped = jax.vmap(lambda *args: jaxprs.replay(body, args), axes)
            outputs = self.run(jax.make_jaxpr(mapped)(*jaxprs.input_types(eqn)), inputs)
            return [entries.rows for entries in outputs]
        steps, order = [], -1 if eqn.params["reverse"] else 1
        for i in range(length)[::order]:
            outputs = self.run(body, [*constants, *carry, *(_row(whole, i) for whole in stacked)])
            carry = list(map(_carried, outputs[:count], jaxprs.output_types(body)))
            steps.append(outputs[count:])
        stacks = map(_stacked, zip(*steps[::order], strict=True))
        return [*(entries.rows for entries in carry), *stacks] if steps else None


def _carried(entries: Entries, aval: Any) -> Entries:
    """Only counters are followed, and at once, so that no long chain of them builds up."""
    is_counter = entries.compute and aval.dtype.kind in "iu"
    return _constant(entries.value, aval) if is_counter else Entries(entries.shape, entries.rows)


def _on_host(array: Any) -> Any:
    return array if is_key(array) else np.asarray(array)


def _row(whole: Entries, index: int) -> Entries:
    shape = whole.shape[1:]
    rows = taken(whole.rows, labels(shape) + index * (whole.size // whole.shape[0]))
    return Entries(shape, rows, whole.compute and (lambda: whole.value[index]))


def _stacked(parts: tuple[Entries, ...]) -> Any:
    some = next((part.rows for part in parts if part.rows is not None), None)
    if some is None:
        return None
    empty = sparse.csr_array(some.shape, dtype=bool)
    return sparse.vstack([empty if part.rows is None else part.rows for part in parts], "csr")
