"""What `checkify` and `jax_debug_nans` need of a program, which they can't look into."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify

from .._tracing.changes import is_float
from .._tracing.control import select
from .._tracing.jaxprs import Equation, bind, callee, equations, input_types, replay
from .program import Batch, Outcome, Program, StepIndex


def returning_first_error(program: Program) -> tuple[Program, Any]:
    """The program without its checks, and its structure. Its result is `(error, result)`."""
    checked = checkify.checkify(lambda *inputs: replay(program.jaxpr, inputs))
    with jax.enable_x64(program.step.x64), jax.default_matmul_precision("highest"):
        jaxpr, (blank, _) = jax.make_jaxpr(checked, return_shape=True)(*input_types(program.jaxpr))
    structure = jax.tree_util.treedef_tuple([jax.tree.structure(blank), program.step.structure])
    types = input_types(program.jaxpr)[:-2]
    split = len(types) - program.state_count

    def step(data: Sequence[Array], carried: Any, index: StepIndex) -> Outcome:
        state, earlier = carried or ([], None)
        error, outcome = structure.unflatten(replay(jaxpr, [*data, *state, *index]))
        if carried:
            error = select((index.number > 0) & _has_failed(earlier), earlier, error)
            carried = jax.tree.leaves(outcome.state), error
        return outcome._replace(state=carried, result=(error, outcome.result))

    carried = (lambda: (types[split:], blank)) if program.state_count else None
    with jax.enable_x64(program.step.x64):
        return Program.trace(program.name, step, types[:split], carried, program.most_steps)


def _has_failed(error: Any) -> Array:
    """The first child of an error has a flag for each kind of check."""
    flags = jax.tree.leaves(error)[: jax.tree.structure(error).children()[0].num_leaves]
    return jnp.any(jnp.stack(flags))


def report(error: Any, source: Any) -> None:
    """Check the error of the jaxpr `source`. If that has only `debug_check`s, so is this one."""
    debug = all(eqn.params["debug"] for eqn in equations(source) if eqn.primitive.name == "check")

    def as_asked(eqn: Equation, inputs: list[Any]) -> list[Any]:
        return bind(eqn, inputs, **({"debug": debug} if eqn.primitive.name == "check" else {}))

    replay(jax.make_jaxpr(checkify.check_error)(error), jax.tree.leaves(error), as_asked)


def float_tests() -> list[Any]:
    """Those that `jax_debug_nans` and `jax_debug_infs` now apply to every output."""
    return [np.isnan] * jax.debug_nans.value + [np.isinf] * jax.debug_infs.value


def run_checking_floats(
    run: Callable[..., list[Array]], operands: Sequence[Array], program: Program, batch: Batch
) -> list[Array]:
    """`run(*operands)`, as `jax_debug_nans` and `jax_debug_infs` should see it.

    JAX finds a NaN by running a function again, one operation at a time. A plain function is run so
    here. A loop isn't, as its trials meet NaN by design: the residual at its end shows the fault.
    """
    with jax.debug_nans(False), jax.debug_infs(False):
        outputs = run(*operands)
    for is_invalid in float_tests():
        for output, is_record in zip(outputs, program.lengths, strict=True):
            if not (is_float(output) and is_invalid(output).any()):
                continue
            if is_record and is_invalid is np.isnan:
                raise FloatingPointError(
                    "`history` has NaN in the rows after the last step, which `jax_debug_nans` "
                    "takes for a fault. Leave out `history` while debugging, or use `verbose=True`."
                )
            if not program.state_count:
                place = np.argwhere(is_invalid(output))[0][: len(batch.sizes)]
                _run_member(program, batch, operands, place)
    return outputs


def _run_member(program: Program, batch: Batch, operands: Sequence[Array], place: Any) -> None:
    pairs = zip(operands, batch.mapped, strict=True)
    data = [np.asarray(a)[tuple(place[list(has)])] if any(has) else a for a, has in pairs]
    try:
        replay(program.jaxpr, [*data, np.int32(0), np.int32(-1)], _without_calls)
    except FloatingPointError as error:
        member = f" of member {', '.join(map(str, place))}" if len(place) else ""
        error.add_note(f"jaxlm was evaluating the {program.name}{member}.")
        raise


def _without_calls(eqn: Equation, inputs: list[Any]) -> list[Any]:
    """A `jit` would hide which of its operations is at fault."""
    call = callee(eqn, inputs)
    return replay(*call, _without_calls) if call else bind(eqn, inputs)
