"""The wait for a first answer, in fresh processes and after imports, beside optimistix's."""

import gc
import os
import statistics
import tempfile
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jaxlm

from .measure import best_times, in_subprocess, table
from .scaling import memory

START = np.array([1.5, 0.4, 2.9, 0.1])
_ROUNDS, _MEMBERS = 7, 1000


def damped(x, a, b, c, d):
    return a * jnp.exp(-b * x) * jnp.cos(c * x + d)


def damped_in_numpy(x, a, b, c, d):
    return a * np.exp(-b * x) * np.cos(c * x + d)


def curve(length=40, *members):
    x, rng = np.linspace(0, 4, length), np.random.default_rng(length)
    return x, damped_in_numpy(x, 2, 0.5, 3, 0.3) + rng.normal(0, 0.02, (*members, length))


def by_optimistix():
    (x, y), method = curve(), optimistix.LevenbergMarquardt(1e-8, 1e-8)
    return optimistix.least_squares(lambda p, y: damped(x, *p) - y, method, jnp.array(START), y)


def one_fit():
    return jaxlm.curve_fit(damped, *curve(), START)


def batch():
    x, y = curve(40, _MEMBERS)
    solve = lambda y: jaxlm.least_squares(lambda p: damped(x, *p) - y, START).x
    return jax.jit(jax.vmap(solve))(y)


def many_lengths():
    lengths = np.linspace(20, 256, 60).astype(int)
    return [jaxlm.curve_fit(damped, *curve(length), START) for length in lengths]


JOBS = {
    "one `curve_fit`": "one_fit",
    "`jit(vmap(least_squares))`": "batch",
    "`curve_fit` of 60 lengths": "many_lengths",
}


def seconds(job):
    jax.config.update("jax_enable_x64", True)
    began = time.perf_counter()
    jax.block_until_ready(globals()[job]())
    return time.perf_counter() - began


def _first_calls():
    """The peer runs between ours, so that each ratio is of neighbours in time."""
    ratios, peer = {name: [] for name in JOBS}, []
    for _ in range(_ROUNDS):
        for name, job in JOBS.items():
            with tempfile.TemporaryDirectory() as folder:
                with mock.patch.dict(os.environ, JAXLM_CACHE_DIR=folder):
                    first, theirs, second = (
                        in_subprocess(__name__, "seconds", a) for a in (job, "by_optimistix", job)
                    )
            ratios[name].append((first / theirs, second / theirs))
            peer.append(theirs)
    rows = ([name, *map(float, np.median(pairs, axis=0))] for name, pairs in ratios.items())
    title = f"First calls, over optimistix's {statistics.median(peer):.2f} s"
    table(title, ["job", "nothing cached", "a second process"], rows)


def _warm_calls():
    x, y = curve()

    def by_us(f, moves=False):
        return lambda: jaxlm.curve_fit(f, x + moves * 1e-9 * np.random.rand(), y, START).params

    calls = {
        "SciPy": lambda: scipy.optimize.curve_fit(damped_in_numpy, x, y, START),
        "the same `xdata`": by_us(damped),
        "the same `xdata`, a NumPy model": by_us(damped_in_numpy),
        "new `xdata`": by_us(damped, True),
        "new `xdata`, a NumPy model": by_us(damped_in_numpy, True),
    }
    times = best_times(*calls.values())
    rows = ([name, 1e3 * t, t / times[0]] for name, t in zip(calls, times, strict=True))
    table("A warm `curve_fit` outside `jit`", ["call", "ms", "time over SciPy's"], rows)


def megabytes(counts):
    """The peak memory after so many fits. No two in a row have the same length or model."""

    def model(power):  # An integer is part of the program, so each gives a new one.
        return lambda x, a, b: a * (x / 4) ** power + b

    found = []
    for number in range(max(counts)):
        jaxlm.curve_fit(model(number + 2), *curve(20 + number))
        if number + 1 in counts:
            gc.collect()
            found.append(memory("VmHWM") / 1e6)  # `ru_maxrss` would start at the parent's peak.
    return found


def _memory(counts=(1, 300, 600, 900)):
    with mock.patch.dict(os.environ, JAXLM_CACHE_DIR="off"):
        found = in_subprocess(__name__, "megabytes", counts)
    table("Memory", ["different fits", "MB"], zip(counts, map(round, found), strict=True))


def latency():
    _first_calls()
    _warm_calls()
    _memory()
