"""How speed and memory scale: over cores, in a stream, and in the size of a problem."""

import tempfile
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm
from tests.problems import mgh, workloads

from .measure import best_times, in_subprocess, race, table

_SPOT = workloads.spots(1).fn


def _centre(x0, pixels):
    return jaxlm.least_squares(_SPOT, x0, (pixels,)).x


def batched_rate():
    _, x0, data = workloads.spots(2**18)
    run = jaxlm.batched(_centre)
    return len(x0) / best_times(lambda: run(x0, data), budget=10)[0] / 1e3


def memory(field):
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status[field].split()[0])


def _anonymous_bytes():
    """Resident memory without mapped files, whose pages the system can drop at will."""
    return memory("RssAnon")


def stream(millions):
    _, x0, data = workloads.spots(10**5)
    run = jaxlm.batched(_centre)
    run(x0, data)
    with tempfile.TemporaryDirectory() as folder:
        maps = []
        for i, array in enumerate((x0, data)):
            with open(f"{folder}/{i}", "wb") as file:
                for _ in range(10 * millions):
                    array.tofile(file)
            maps.append(np.memmap(f"{folder}/{i}", float, "r").reshape(-1, array.shape[1]))
        samples, finished = [_anonymous_bytes()], threading.Event()

        def watch():
            while not finished.wait(0.05):
                samples.append(_anonymous_bytes())

        threading.Thread(target=watch).start()
        began = time.perf_counter()
        result = run(*maps)
        rate = len(result) / (time.perf_counter() - began)
        finished.set()
    return [millions, round(rate / 1e3), round((max(samples) - samples[0] - result.nbytes) / 1e6)]


def cores():
    one, two = (in_subprocess(__name__, "batched_rate", cores=count) for count in (1, 2))
    table(
        "batched on spots",
        ["one core, thousand/s", "two cores, thousand/s", "ratio"],
        [[round(one), round(two), two / one]],
    )
    header = ["million spots", "thousand/s", "MB allocated beyond inputs and outputs"]
    table(
        "Streaming from a memory map",
        header,
        (in_subprocess(__name__, "stream", m) for m in (1, 10)),
    )


def broyden(size):
    def total(source):
        sol = jaxlm.root(
            mgh.broyden_tridiagonal, -jnp.ones(size), (source,), linear_solver=jaxlm.CG()
        )
        return sol.x.sum(), sol.steps

    alone, both = race([total, jax.grad(total, has_aux=True)], 1.0)
    steps, peak = int(alone.output[1]), memory("VmHWM")
    return [size, steps, 1e3 * alone.seconds / steps, both.seconds, round(peak / 1e6)]


def matrix_free():
    header = ["unknowns", "steps", "ms a step", "s with the gradient", "peak MB of the process"]
    table(
        "Broyden's tridiagonal system with CG",
        header,
        (in_subprocess(__name__, "broyden", n) for n in (10**5, 10**6)),
    )
