"""Loops and branches, made again around changed bodies."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from jax import lax

from .jaxprs import Equation, output_types, scan_counts


def bodies(eqn: Equation) -> Sequence[Any]:
    """Those of a loop or a branch that `jax.lax` can make again."""
    name, params = eqn.primitive.name, eqn.params
    if name == "scan":
        return [params["jaxpr"]]
    if name == "while" and not output_types(params["cond_jaxpr"])[0].ndim:
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    return params["branches"] if name == "cond" and "branches_platforms" not in params else []


def rebuilt(eqn: Equation, inputs: list[Any], run: Callable[[Any, Any], list[Any]]) -> list[Any]:
    """The outputs of an equation, with `run(body, inputs)` for each of its bodies."""
    parts, params = [partial(run, body) for body in bodies(eqn)], eqn.params
    if eqn.primitive.name == "cond":
        return lax.switch(inputs[0], parts, inputs[1:])
    if eqn.primitive.name == "while":
        split, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: parts[0]([*inputs[:split], *carry])[0],
            lambda carry: parts[1]([*inputs[split:start], *carry]),
            inputs[start:],
        )
    start, count = scan_counts(eqn)

    def advance(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = parts[0]([*inputs[:start], *carry, *rows])
        return outputs[:count], outputs[count:]

    options = (params[name] for name in ("length", "reverse", "unroll"))
    carry, rows = lax.scan(advance, inputs[start:][:count], inputs[start + count :], *options)
    return [*carry, *rows]
