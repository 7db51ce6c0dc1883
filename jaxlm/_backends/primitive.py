"""The one primitive, which runs a program for every member of a batch.

`vmap` only adds a level to its batch. How the batch runs is decided when it is lowered.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from .._tracing.changes import is_float, jvp_along
from .._tracing.control import fast_path, is_fast_path
from .._tracing.internals import is_check, named_axes
from .._tracing.manual import axes_of, varied
from .cotangents import in_factors, summed_over_batch
from .debugging import report, returning_first_error, run_checking_floats
from .lowering import lower
from .program import Batch, Outcome, Program, StepIndex
from .sharding import batch_type, member_type, under_mesh_of

_run = Primitive("jaxlm")
_run.multiple_results = True


def iterate(
    name: str,
    step: Callable[[Any, Any, StepIndex], Outcome],
    data: Any,
    blank_state: Callable[[], Any],
    most_steps: int,
    adapts: bool = False,
) -> tuple[Any, Any]:
    """Repeat `step(data, state, index)` until it has finished. Not differentiable.

    `blank_state()` gives the shapes of the state, and `step` may close over no tracer. If it
    `adapts`, both may ask for the `hardware`. Returns the last result, and a record of the rows
    with room for `most_steps`.
    """
    if is_fast_path():
        return _repeat(step, data, blank_state()), None
    return _bind(name, step, data, blank_state, most_steps, adapts)


def apply(
    name: str, function: Callable[..., Any], *args: Any, retries: bool = False, adapts: bool = False
) -> Any:
    """`function(*args)`, run by a back end. It may close over no tracer.

    With `retries`, as in every derivative, what isn't finite is retried with `with_strong_zeros`.
    """

    def step(args: Any, *_: Any) -> Outcome:
        return Outcome(True, None, function(*args))

    if is_fast_path():
        return function(*args)
    return _bind(name, step, args, None, 1, adapts, retries=retries)[0]


def apply_fast_path(name: str, function: Callable[..., Any], *args: Any) -> tuple[Any, Array]:
    """`function(*args)` as one program, without what is `rarely` needed. It may record no rows.

    The result is void unless the array that follows it is zero.
    """

    def step(args: Any, *_: Any) -> Outcome:
        with fast_path():
            return Outcome(True, None, (function(*args), np.zeros(2, np.int32)))

    return _bind(name, step, args, is_fast_path=True)[0]


def _bind(name: str, step: Any, data: Any, *how: Any, **flags: bool) -> Any:
    """`how` has the last arguments of `Program.trace`, and `flags` are fields of its result."""
    leaves, structure = jax.tree.flatten(data)
    leaves = varied(list(map(jnp.asarray, leaves)), axes_of(leaves))
    with under_mesh_of(leaves):
        types = [member_type(jax.typeof(leaf), 0) for leaf in leaves]
        program, returned = Program.trace(
            name, lambda leaves, *rest: step(structure.unflatten(leaves), *rest), types, *how
        )

    def run(program: Program, returned: Any, leaves: list[Array]) -> Any:
        batch = Batch((), ((),) * len(leaves))
        with under_mesh_of(leaves):
            outputs = _run.bind(*leaves, program=replace(program, **flags), batch=batch)
        return returned.unflatten(outputs)

    # A derivative must stay linear, and the solve has already run the checks at the same point.
    if flags.get("retries") or not any(map(is_check, program.step.effects)):
        return run(program, returned, leaves)
    (error, result), rows = run(*returning_first_error(program), jax.lax.stop_gradient(leaves))
    report(error, program.jaxpr)
    # JAX can't differentiate all that `checkify` has changed, and only a loop never needs it.
    return (result, rows) if program.state_count else run(program, returned, leaves)


def _repeat(step: Callable[..., Outcome], data: Any, state: Any) -> Any:
    """`iterate`, as a loop inside a larger program."""

    @jax.jit  # so that it is traced only once
    def advance(number: Array, state: Any) -> Outcome:
        with fast_path():
            return step(data, state, StepIndex(number, jnp.int32(-1)))._replace(row=None)

    with jax.disable_jit(False):
        shapes = jax.eval_shape(advance, np.int32(0), state)._replace(state=state)
        blank = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        going, start = lambda carry: ~carry[1].finished, (np.int32(0), blank)
        _, last = jax.lax.while_loop(going, lambda c: (c[0] + 1, advance(c[0], c[1].state)), start)
        return last.result


def _apply_to_batch(kind: str, source: Program, function: Any, operands: Any, batch: Batch) -> Any:
    def step(data: Any, *_: Any) -> Outcome:
        return Outcome(True, None, function(*data))

    types = list(map(member_type, map(jax.typeof, operands), map(sum, batch.mapped)))
    name, adapts = f"{kind} {source.name}", source.step.hardware is not None
    with jax.enable_x64(source.step.callers_x64):
        program, returned = Program.trace(name, step, types, adapts=adapts)
    program = replace(program, retries=True)
    outputs = _run.bind(*varied(list(operands), axes_of(operands)), program=program, batch=batch)
    return returned.unflatten(outputs)[0]


@_run.def_impl
def _(*operands: Any, program: Program, batch: Batch) -> Any:
    with jax.disable_jit(False):
        run = jax.jit(partial(_run.bind, program=program, batch=batch))
        return run_checking_floats(run, operands, program, batch)


@_run.def_effectful_abstract_eval
def _(*operands: Any, program: Program, batch: Batch) -> Any:
    pairs = zip(program.types, program.lengths, strict=True)
    effects = {effect for effect in program.step.effects if not is_check(effect)}
    return [batch_type(*pair, operands, batch) for pair in pairs], effects


def _add_level(axis: Any, operands: Any, dims: Any, *, program: Program, batch: Batch) -> Any:
    if axis.name in named_axes(program.step.effects):
        raise NotImplementedError(
            f"`fn` uses the axis {axis.name!r} of `vmap` on a value that depends on the unknowns, "
            "but each member is solved alone. Solve members that are coupled as one problem, or "
            "compute the collective before the solve and pass it in `args`."
        )
    if all(dim is None for dim in dims):
        return _run.bind(*operands, program=program, batch=batch), [None] * len(program.kept)
    pairs = list(zip(operands, dims, batch.mapped, strict=True))
    operands = [a if dim is None else jnp.moveaxis(a, dim, 0) for a, dim, _ in pairs]
    batch = Batch((axis.size, *batch.sizes), tuple((d is not None, *has) for _, d, has in pairs))
    return _run.bind(*operands, program=program, batch=batch), [0] * len(program.kept)


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    eqn = rest[-1]  # JAX 0.12 passes the live inputs first.
    program = eqn.params["program"]
    if not any(used) and not eqn.effects:
        return [False] * len(eqn.invars), None
    if not all(used):
        program = replace(program, kept=_where(used, program.kept))
        params = {**eqn.params, "program": program}
        eqn = eqn.replace(outvars=list(_where(used, eqn.outvars)), params=params)
    return [True] * len(eqn.invars), eqn


def _differentiate(primals: Any, tangents: Any, *, program: Program, batch: Batch) -> Any:
    assert not program.state_count, "A loop is differentiated by the rule around it."
    outputs = _run.bind(*primals, program=program, batch=batch)
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    floating = [is_float(output) for output in outputs]

    def jvp(*inputs: Array) -> Any:
        primals, tangents = inputs[: len(moving)], _merge(moving, inputs[len(moving) :])
        return jvp_along(lambda *xs: _where(floating, program(*xs)), primals, tangents)[1]

    operands = [*primals, *_where(moving, tangents)]
    both = Batch(batch.sizes, batch.mapped + _where(moving, batch.mapped))
    changes = _apply_to_batch("derivative of the", program, jvp, operands, both)
    still = [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]
    return outputs, _merge(floating, changes, still)


def _transpose(cotangents: Any, *operands: Any, program: Program, batch: Batch) -> Any:
    linear = [ad.is_undefined_primal(operand) for operand in operands]
    fixed = [not flag for flag in linear]
    given = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    if not any(given):
        return [None] * len(operands)
    levels = _where(linear, batch.mapped)
    pairs = zip(_where(linear, operands), levels, strict=True)
    types = [member_type(operand.aval, sum(has)) for operand, has in pairs]

    def vjp(*inputs: Array) -> Any:
        known = _merge(fixed, inputs)

        def outputs(*unknown: Array) -> Any:
            return _where(given, program(*_merge(linear, unknown, known)))

        return jax.linear_transpose(outputs, *types)(inputs[sum(fixed) :])

    # An operand that members share collects a cotangent from each.
    shared = [not all(has) and aval.ndim > 1 for has, aval in zip(levels, types, strict=True)]
    function = (lambda *inputs: in_factors(vjp, inputs, shared)) if any(shared) else vjp
    inputs = [*_where(fixed, operands), *_where(given, cotangents)]
    mapped = _where(fixed, batch.mapped) + ((True,) * len(batch.sizes),) * sum(given)
    pulled = _apply_to_batch("transposed", program, function, inputs, Batch(batch.sizes, mapped))
    return _merge(linear, list(map(summed_over_batch, pulled, levels)))


def _where(flags: Sequence[bool], values: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(compress(values, flags))


def _merge(flags: Sequence[bool], chosen: Sequence[Any], values: Any = None) -> list[Any]:
    """`chosen` in the flagged places, and elsewhere `values` or None."""
    supply = iter(chosen)
    return [next(supply) if flag else values and values[i] for i, flag in enumerate(flags)]


batching.fancy_primitive_batchers[_run] = _add_level
partial_eval.dce_rules[_run] = _drop_unused
ad.primitive_jvps[_run] = _differentiate
ad.primitive_transposes[_run] = _transpose
mlir.register_lowering(_run, partial(lower, platform=None))
for _platform in ("cpu", "cuda", "rocm", "tpu"):
    mlir.register_lowering(_run, partial(lower, platform=_platform), platform=_platform)
