"""`python -m benchmarks.for_gpu`: compile for an H100 on a machine that has none.

Nothing runs, so this shows memory, kernels and library calls, and says nothing of speed. It needs
the `cuda-check` extra, and fails if a job doesn't fit.
"""

import importlib.util
import math
import os
import re
from itertools import filterfalse, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxlm
from jaxlm._backends.xla.loops import WIDE_LANES

from .measure import table
from .peers import by_jaxlm, by_optimistix

MOST_SCRATCH = 2e9
SIZES, MOST_WITHOUT_LOOPS = (2, 8, 30, 100), 32
H100 = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84942979072
  clock_rate_ghz: 1.98 cuda_compute_capability { major: 9 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  driver_version: "13.0.0" runtime_version: "12.8.0" compile_time_toolkit_version: "12.8.0"
  dnn_version: "9.10.0"
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""


def compiled(function, shape):
    topology = topologies.get_topology_desc("t", "cuda", target_config=H100, topology="1x1x1")
    sharding = jax.NamedSharding(jax.sharding.Mesh(topology.devices[:1], "gpu"), jax.P())
    data = jax.ShapeDtypeStruct(shape, jnp.float32, sharding=sharding)
    return jax.jit(function).trace(data).lower(lowering_platforms=("cuda",)).compile()


def decay(y, a, k):
    return a * jnp.exp(-k * np.linspace(0, 4, len(y), dtype="f"))


def jobs():
    solve = jax.vmap(lambda y: jaxlm.least_squares(lambda p: decay(y, *p) - y, jnp.ones(2)).x)
    errors = jax.vmap(
        lambda y: jaxlm.curve_fit(decay, np.zeros(len(y), "f"), y, jnp.ones(2)).stderr
    )
    return {
        "solve": (solve, (100_000, 20)),
        "gradient": (jax.grad(lambda y: solve(y).sum()), (100_000, 256)),
        "curve_fit": (errors, (30_000, 1000)),
    }


def bytes_in(types):
    arrays = re.findall(r"(?:pred|[fsu](\d+))\[([\d,]*)\]", types)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
        for bits, shape in arrays
    )


class Step(NamedTuple):
    kernels: int  # and copies
    waits: int  # for the host: at each test of a loop or a branch
    moved: int  # bytes that the kernels take and return


def steps_in(text):
    """A usual step, and the whole step that serves the members which need a rare branch.

    In a step, a loop of unknown length counts as one pass, and no branch is taken.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    sizes = {name: bytes_in(kind) for name, kind in re.findall(r"(%\S+) = (.*?) [\w-]+\(", text)}

    def is_quick_loop(line):
        return " while(" in line and 'quick_steps/while"' in line

    def count(name):
        totals = np.zeros(3, int)
        for line in filterfalse(is_quick_loop, bodies[name].splitlines()):
            if kernel := re.search(r"(%\S+) = .*? (?:fusion|copy|custom-call|sort)\((.*?)\)", line):
                arrays = [kernel[1], *re.findall(r"%[\w.-]+", kernel[2])]
                totals += [1, 0, sum(sizes[array] for array in arrays)]
            known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            passes = int(known[1]) if known else 1
            totals[1] += passes * (" conditional(" in line or " while(" in line)
            if inner := re.search(r" (?:while|call)\(.*?(?:body|to_apply)=(%[\w.-]+)", line):
                totals += passes * count(inner[1])
        return totals

    def largest(loops):
        counts = (count(re.search(r"body=(%[\w.-]+)", loop)[1]) + [0, 1, 0] for loop in loops)
        return Step(*map(int, max(map(tuple, counts))))

    entry = bodies[re.search(r"^ENTRY (%\S+)", text, re.M)[1]].splitlines()
    outermost = [line for line in entry if " while(" in line]
    quick = list(filter(is_quick_loop, text.splitlines()))
    return largest(quick or outermost), largest(outermost)


def library_calls(text):
    return len(re.findall(r'custom_call_target="[^"]*(?:solver|cholesky|triangular)', text, re.I))


def by_size():
    """10,000 fits of tanh(Ax) to data, with 2n + 10 points for n unknowns."""
    for size, bounds in product(SIZES, (None, (-1, 1))):
        design = np.random.default_rng(0).normal(size=(2 * size + 10, size)).astype("f")

        def fit(y, design=design, bounds=bounds):
            start = jnp.zeros(design.shape[1])
            return jaxlm.least_squares(lambda p: jnp.tanh(design @ p) - y, start, bounds=bounds).x

        text = compiled(jax.vmap(fit), (10_000, len(design))).as_text()
        usual, whole = steps_in(text)
        yield size, "yes" if bounds else "no", *usual[:2], *whole[:2], library_calls(text)


def beside_optimistix():
    """On a batch that fills one block, so that a step of each covers the same members."""
    for solve in (by_jaxlm, by_optimistix):
        fit = jax.vmap(lambda y, f=solve: f(lambda p, y: decay(y, *p) - y, jnp.ones(2), y)[0])
        kernels, waits, moved = steps_in(compiled(fit, (WIDE_LANES, 20)).as_text())[0]
        yield solve.__name__.removeprefix("by_"), kernels, waits, round(moved / WIDE_LANES)


def main():
    (toolkit,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={toolkit}"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", False)
    rows = []
    for name, job in jobs().items():
        program = compiled(*job)
        text, scratch = program.as_text(), program.memory_analysis().temp_size_in_bytes
        rows.append([name, scratch / 1e9, library_calls(text), *steps_in(text)[0][:2]])
    header = ["job", "scratch, GB", "cuSOLVER calls", "kernels a step", "waits a step"]
    table("Compiled for an H100", header, rows)
    table("One step", ["solver", "kernels", "waits", "bytes a member"], beside_optimistix())
    header = ["unknowns", "bounds", "kernels a step", "waits a step"]
    header += ["kernels a whole step", "waits a whole step", "cuSOLVER calls"]
    table("By size", header, sizes := list(by_size()))
    small = [row for row in sizes if row[0] <= MOST_WITHOUT_LOOPS]
    return all(
        1e9 * scratch <= MOST_SCRATCH and not calls and waits == 1
        for _, scratch, calls, _, waits in rows
    ) and all(waits == 1 and not calls for _, _, _, waits, _, _, calls in small)


if __name__ == "__main__":
    raise SystemExit(not main())
