"""One timing in float32. A process does one: it compiles beside others, and then runs alone."""

import importlib.util
import platform
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm
from jaxlm._backends.xla import loops
from tests.problems import models, workloads

from ..measure import best_times, compile_timed

LAYER_WIDTH = 64
_DISTINCT = 10**5  # A larger batch repeats these members, as drawing more would take too long.
_prepared = {}


def machine():
    device = jax.devices()[0]
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "jax": jax.__version__,
        "jaxlm": jaxlm.__version__,
        "python": platform.python_version(),
        "has_optimistix": bool(importlib.util.find_spec("optimistix")),
    }


def _fits(name, solver, count):
    fn, *arrays = workloads.WORKLOADS[name](min(count, _DISTINCT), np.float32)

    def ours(x0, data):
        sol = jaxlm.least_squares(fn, x0, (data,))
        return sol.x, sol.success

    def quality(x, success):
        residuals = jax.vmap(fn)(x[:_DISTINCT], arrays[1])
        return {"solved": float(success.mean()), "cost": float(jnp.sum(residuals**2, 1).mean() / 2)}

    solve = ours if solver == "jaxlm" else partial(_peers().by_optimistix, fn)
    inputs = [jnp.tile(array, (count // len(array), 1)) for array in arrays]
    return jax.vmap(solve), inputs, quality


def _layer(solver, count):
    """z = tanh(Wz + u) for each member's u, and the gradient of Σz² in W."""
    inputs = jax.device_put(models.layer_inputs(LAYER_WIDTH, count, np.float32))
    misfit = lambda z, data: models.layer(z, *data)

    def ours(fn, z0, data):
        sol = jaxlm.root(fn, z0, (data,))
        return sol.x, sol.success

    solve = ours if solver == "jaxlm" else _peers().by_newton

    def loss(weights, us):
        z, success = jax.vmap(lambda u: solve(misfit, jnp.zeros_like(u), (weights, u)))(us)
        return jnp.sum(z**2), success

    def quality(slope, success):
        return {"solved": float(success.mean()), "gradient_norm": float(jnp.linalg.norm(slope))}

    return jax.grad(loss, has_aux=True), inputs, quality


def _peers():
    return importlib.import_module("benchmarks.peers")  # It needs optimistix.


def prepare(name, solver, count, lanes):
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_default_matmul_precision", "highest")  # as jaxlm's products are
    if lanes:
        loops.CPU_LANES = loops.WIDE_LANES = lanes
        loops._WIDE_BLOCK_BYTES *= 16  # so that it isn't what limits them
    job = _layer(solver, count) if name == "layer" else _fits(name, solver, count)
    function, inputs, quality = job
    executable, seconds = compile_timed(function, *inputs)
    _prepared.update(executable=executable, inputs=inputs, quality=quality, compiling=seconds)
    return {}


def run(budget):
    executable, inputs, quality, compiling = _prepared.values()
    began = time.perf_counter()
    outputs = jax.block_until_ready(executable(*inputs))
    first = time.perf_counter() - began
    # A long run isn't repeated, as the cost of being the first is then a small part of it.
    (seconds,) = (
        [first] if first > 8 * budget else best_times(partial(executable, *inputs), budget=budget)
    )
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return {
        "seconds": seconds,
        "first_call_seconds": compiling + first,
        "peak_gb": peak and peak / 1e9,  # with the data. A CPU doesn't report it.
        "scratch_gb": executable.memory_analysis().temp_size_in_bytes / 1e9,
        **quality(*outputs),
    }
