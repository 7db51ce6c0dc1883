"""Choosing a back end, by the platform being lowered for and by what the program contains."""

import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial, wraps
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import mlir

from .._tracing.control import is_fast_path
from .._tracing.functions import CACHE_SIZE, is_staged, is_traced
from .._tracing.hardware import Hardware
from .._tracing.jaxprs import plain_type
from .devices import default_platform
from .limits import check_memory
from .program import Batch, Program
from .sharding import mesh_of, on_devices, under_mesh_of
from .unsupported import Unsupported
from .xla import loops

try:  # Not on demand: the cache's keys describe the source as it was on import.
    from .native import call
except (ImportError, OSError) as error:
    call, _why_not = None, str(error)

T = TypeVar("T")
_CHOICES = ("auto", "native", "xla")
_log = logging.getLogger("jaxlm")
_warned = threading.Event()  # that the kernel is off


def chosen_backend() -> str:
    choice = os.environ.get("JAXLM_BACKEND") or "auto"
    if choice not in _CHOICES:
        raise ValueError(f"JAXLM_BACKEND is {choice!r}, but must be one of {', '.join(_CHOICES)}.")
    return choice


def has_kernel() -> bool:
    """Whether a call outside any transformation would try the native kernel."""
    return default_platform() == "cpu" and call is not None and chosen_backend() != "xla"


class compiled(Generic[T]):
    """`jax.jit`, for the back end that is chosen now, and keeping only the latest programs.

    It runs under the mesh of the inputs, or JAX couldn't batch over an explicitly sharded axis.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        @lru_cache(maxsize=CACHE_SIZE)
        def jitted(backend: str, structure: Any) -> Any:
            return jax.jit(wraps(function)(partial(function)))

        self._function, self._jitted = function, jitted

    def __call__(self, *args: Any) -> T:
        if is_fast_path():  # That trace is no use to any other caller.
            return self._function(*args)
        leaves, structure = jax.tree.flatten(args)
        run = self._jitted(chosen_backend(), structure)
        if not is_staged():  # JAX may read a NumPy array after the call has returned.
            args = structure.unflatten(
                np.array(a) if isinstance(a, np.ndarray) else a for a in leaves
            )
        if getattr(jax.config, "jax_transfer_guard_host_to_device", None) not in (None, "allow"):
            args = jax.device_put(args)  # Bounds, and what `fn` closes over, may be on the host.
        with under_mesh_of(leaves):
            try:
                return run(*args)
            except FloatingPointError:
                # Under `vmap`, `jax_debug_nans` doesn't look inside a `jit` for the operation.
                if is_traced(args):
                    self._function(*args)
                raise

    def scratch_bytes(self, *args: Any) -> int:
        """Of a call with these arguments, which then needn't be compiled again."""
        executable = self._jitted(chosen_backend(), jax.tree.structure(args)).lower(*args).compile()
        return getattr(executable.memory_analysis(), "temp_size_in_bytes", 0)


def lower(ctx: Any, *operands: Any, program: Program, batch: Batch, platform: str | None) -> Any:
    choice, module = chosen_backend(), ctx.module_context
    # In a module for several platforms, JAX can't lower a part whose x64 differs from the rest's.
    may_widen = len(module.platforms) == 1 or program.step.callers_x64
    program = program.on(Hardware.of(platform if may_widen else None))
    rows = [aval for aval, length in zip(ctx.avals_out, program.lengths, strict=True) if length]
    if not module.lowering_parameters.for_export:
        check_memory(
            sum(aval.size * aval.dtype.itemsize for aval in rows) // jax.device_count(),
            f"`history` has {program.most_steps:,} rows for each of {batch.count:,} solves",
            "Lower `max_steps`.",
        )
    obstacle = None
    if choice == "xla":
        obstacle = "JAXLM_BACKEND is xla"
    elif platform != "cpu":
        obstacle = f"the platform is {platform or 'not a CPU'}"
    elif module.lowering_parameters.for_export:
        obstacle = "an exported program must stand alone"

    def run(batch: Batch, *operands: Array) -> list[Array]:
        reason = obstacle
        if reason is None:
            try:
                outputs = _natively(program, batch, operands, module.add_keepalive)
                _log.info("The %s runs on the native kernel.", program.name)
                return outputs
            except Unsupported as error:
                reason = str(error)
                if choice == "native" and not program.is_fast_path:
                    raise NotImplementedError(
                        f"JAXLM_BACKEND is native, but the {program.name} can't be compiled "
                        f"natively: {reason}. Set it to auto to let XLA run it."
                    ) from None
                if warning := error.warning():
                    _warn_once(warning)
            except Exception as error:  # A fault of ours shouldn't cost the user an answer.
                if choice == "native":
                    raise
                reason = f"the native back end failed with {error!r}"
                warnings.warn(f"jaxlm is using XLA, as {reason}. Please report it.", stacklevel=1)
        if program.is_fast_path:
            return [jnp.ones((1, *aval.shape), aval.dtype) for aval in program.types]
        _log.info("The %s runs on XLA: %s.", program.name, reason)
        return loops.run(program, batch, operands, platform)

    def whole(*operands: Array) -> list[Array]:
        if 0 in batch.sizes:
            return [jnp.zeros(aval.shape, aval.dtype) for aval in ctx.avals_out]
        return on_devices(partial(_shaped, run), batch, operands, ctx.avals_out)

    plain = ctx.replace(avals_in=list(map(plain_type, ctx.avals_in)))
    with jax.default_matmul_precision("highest"), jax.enable_x64(program.step.x64):
        with _explaining_callbacks(program, module):
            outputs = mlir.lower_fun(whole)(plain, *operands)
    if plain.tokens_out is not None:  # These keep ordered callbacks in order.
        ctx.set_tokens_out(plain.tokens_out)
    return outputs


@contextmanager
def _explaining_callbacks(program: Program, module: Any) -> Iterator[None]:
    """JAX refuses a call of Python in an export, or for a platform that isn't present."""
    advice = (
        f"The {program.name} calls back into Python, for `verbose`, a `Sparse()` that factors on "
        "the host, or a callback in `fn`, such as diffrax's checks. Such a program can't be "
        "exported, or lowered for a platform that this machine lacks. Leave that out, use "
        "`linear_solver=jaxlm.CG()`, or for diffrax set EQX_ON_ERROR=nan."
    )
    earlier = len(module.host_callbacks)
    try:
        yield
    except ValueError as error:
        if "lowering platform" in str(error):
            raise ValueError(advice) from error
        raise
    if module.lowering_parameters.for_export and len(module.host_callbacks) > earlier:
        raise NotImplementedError(advice)


def _warn_once(warning: str) -> None:
    """Only once, since every later solve would say the same."""
    if _warned.is_set():
        return
    _warned.set()
    warnings.warn(
        f"jaxlm is using XLA, which is much slower on a CPU, as {warning}. Setting "
        "JAXLM_BACKEND=xla silences this.",
        stacklevel=1,
    )


def _shaped(run: Callable[..., list[Array]], batch: Batch, *operands: Array) -> list[Array]:
    """A back end returns a row for each member."""
    return [rows.reshape((*batch.sizes, *rows.shape[1:])) for rows in run(batch, *operands)]


def _natively(program: Program, batch: Batch, operands: Any, keep: Callable[[Any], None]) -> Any:
    mesh = mesh_of(operands)
    if mesh is not None and mesh.size > 1:
        raise Unsupported("one problem is spread over several devices")
    if call is None:
        raise Unsupported(f"llvmlite can't be imported ({_why_not})")
    outputs, left = call.run(program, batch, operands, keep, probes=chosen_backend() == "auto")
    if left is None:
        return outputs

    def finished_by_xla() -> list[Array]:
        pairs = zip(loops.run(program, batch, operands, "cpu", left), outputs, strict=True)
        return [jnp.where(jnp.expand_dims(left, range(1, a.ndim)), a, b) for a, b in pairs]

    return jax.lax.cond(jnp.any(left), finished_by_xla, lambda: outputs)
