"""`python -m benchmarks.for_gpu`: compile for an H100 on a machine that has none.

Nothing runs, so this shows memory, kernels and library calls, and says nothing of speed. It needs
the `cuda-check` extra, and fails if a job doesn't fit. With `--first-release` it compiles 0.1.
"""

import importlib.util
import os
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxlm

from .measure import table

MOST_SCRATCH = 2e9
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


def jobs(lm):
    solve = jax.vmap(lambda y: lm.least_squares(lambda p: decay(y, *p) - y, jnp.ones(2)).x)
    errors = jax.vmap(lambda y: lm.curve_fit(decay, np.zeros(len(y), "f"), y, jnp.ones(2)).stderr)
    return {
        "solve": (solve, (100_000, 20)),
        "gradient": (jax.grad(lambda y: solve(y).sum()), (100_000, 256)),
        "curve_fit": (errors, (30_000, 1000)),
    }


def usual_step(text):
    """The kernels and copies of a step that takes no rare branch, and its waits for the host."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def count(name):
        kernels = waits = 0
        for line in bodies[name].splitlines():
            kernels += bool(re.search(r" (fusion|copy|custom-call|sort)\(", line))
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            waits += " conditional(" in line or (" while(" in line and not trips)
            if inner := re.search(r" (?:while|call)\(.*?(?:body|to_apply)=(%[\w.-]+)", line):
                more = np.array(count(inner[1])) * (int(trips[1]) if trips else 1)
                kernels, waits = kernels + more[0], waits + more[1]
        return kernels, waits

    loops = [s for s in text.splitlines() if " while(" in s and 'quick_steps/while"' in s]
    entry = bodies[re.search(r"^ENTRY (%\S+)", text, re.M)[1]]
    loop = (loops or [line for line in entry.splitlines() if " while(" in line])[0]
    kernels, waits = count(re.search(r"body=(%[\w.-]+)", loop)[1])
    return int(kernels), int(waits) + 1


def main():
    (toolkit,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={toolkit}"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", False)
    lm, rows = jaxlm, []
    if "--first-release" in sys.argv:
        from .peers import first_release

        lm = first_release()
        lm._tracing.members.wants_wide_blocks = lambda: True  # It goes by the default backend.
    for name, job in jobs(lm).items():
        program = compiled(*job)
        text, scratch = program.as_text(), program.memory_analysis().temp_size_in_bytes
        solvers = re.findall(r'custom_call_target="[^"]*(?:solver|cholesky|triangular)', text, re.I)
        rows.append([name, scratch / 1e9, len(solvers), *usual_step(text)])
    header = ["job", "scratch, GB", "cuSOLVER calls", "kernels a step", "waits a step"]
    table("Compiled for an H100", header, rows)
    return all(1e9 * row[1] <= MOST_SCRATCH and not row[2] and row[4] == 1 for row in rows)


if __name__ == "__main__":
    raise SystemExit(not main())
