"""`python -m benchmarks.speed [section ...]` prints every figure of docs/performance.md."""

import argparse
import os
import platform

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

from . import breadth, curves, kernel, latency, layers, models, scaling, sparse, sweep, throughput


def main():
    os.environ["JAXLM_CACHE_DIR"] = "off"  # or a first call would be that of an earlier run
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 6), layout="constrained")
    sections = {
        "solves": throughput.solves,
        "gallery": lambda: breadth.gallery(left),
        "gradients": throughput.gradients,
        "constraints": throughput.constraints,
        "fitting": throughput.fitting,
        "curves": curves.curves,
        "models": models.inside_models,
        "layers": layers.large_layers,
        "single": throughput.single,
        "sweep": lambda: sweep.sweep(right),
    }
    if jax.default_backend() == "cpu" and platform.system() == "Linux":
        sections |= {
            "kernel": kernel.kernel,
            "latency": latency.latency,
            "cores": scaling.cores,
            "matrix_free": scaling.matrix_free,
            "sparse": sparse.sparse,
        }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument("--plot", default="speed.png", help="where to save the plot")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)} on this device")
    device = f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores"
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {device}")
    jnp.linalg.qr(jnp.eye(2))  # Start the compiler and LAPACK, so that no contender pays for it.
    for name in options.sections or sections:
        sections[name]()
    if left.has_data() or right.has_data():
        figure.savefig(options.plot, dpi=90)


if __name__ == "__main__":
    main()
