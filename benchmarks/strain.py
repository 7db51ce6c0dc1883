"""`python -m benchmarks.strain [minutes]`: a mixed load, and whether its memory levels off.

Several threads solve batches of changing shapes, with NaN members and fresh lambdas.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm

from .measure import table
from .scaling import memory


def one_job(rng):
    """Fit decays of some size in one of three ways, and check the answers."""
    t = np.linspace(0, 4, 8 + 2 * rng.integers(20))
    rates, height = rng.uniform(0.5, 2, rng.choice([2, 64])), rng.uniform(1, 3)
    curves = height * np.exp(-rates[:, None] * t)
    curves[1, 3] = np.nan
    fit = lambda y: jaxlm.least_squares(lambda p: height * jnp.exp(-p * t) - y, 1.0)
    if (way := rng.integers(3)) == 0:
        found = jaxlm.curve_fit(lambda t, rate: height * np.exp(-rate * t), t, curves[0]).params
        return np.testing.assert_allclose(found, rates[0])
    sol = (jax.vmap, jaxlm.batched)[way - 1](fit)(curves)
    good = np.arange(len(rates)) != 1
    np.testing.assert_array_equal(sol.success, good)
    np.testing.assert_allclose(np.asarray(sol.x)[good], rates[good])


def main(minutes=10, threads=4):
    began, jobs = time.monotonic(), [0] * threads
    deadline = began + 60 * float(minutes)

    def work(seed):
        rng = np.random.default_rng(seed)
        while time.monotonic() < deadline:
            one_job(rng)
            jobs[seed] += 1

    def samples(running):
        while wait(running, 6 * float(minutes)).not_done:
            yield (time.monotonic() - began) / 60, sum(jobs), round(memory("VmRSS") / 1e6)

    with ThreadPoolExecutor(threads) as pool:
        running = [pool.submit(work, seed) for seed in range(threads)]
        table("A mixed load", ["minutes", "jobs", "resident MB"], samples(running))
    for future in running:
        future.result()


if __name__ == "__main__":
    main(*sys.argv[1:2])
