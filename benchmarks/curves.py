"""`fit_each` and `sigma_x`, beside the calls that they replace."""

import os
import tempfile
import time
from unittest import mock

import jax
import numpy as np
import odrpack
import pandas as pd
import scipy.optimize
import xarray as xr

import jaxlm

from .measure import best_times, in_subprocess, table

T, START = np.linspace(0, 4, 30), {"a": 2.0, "k": 1.0, "c": 0.0}


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def noisy(t, rates):
    return decay(t, 3, rates, 1) + np.random.default_rng(0).normal(
        0, 0.05, np.broadcast(t, rates).shape
    )


def cube():
    rates = np.random.default_rng(1).uniform(0.5, 2, (256, 256, 1))
    data = xr.DataArray(noisy(T, rates), {"t": T}, ("row", "column", "t"))
    return (
        lambda: jaxlm.fit_each(decay, "t", data, START, axis="t").k.values,
        lambda: data.curvefit("t", decay, p0=START).curvefit_coefficients.sel(param="k").values,
    )


def long_table(repeats):
    lengths = np.tile(np.arange(10, 310), repeats)
    t, labels = np.concatenate([np.linspace(0, 4, n) for n in lengths]), np.arange(len(lengths))
    rates = np.random.default_rng(1).uniform(0.5, 2, len(lengths)).repeat(lengths)
    rows = pd.DataFrame({"t": t, "y": noisy(t, rates), "label": labels.repeat(lengths)})

    def by_scipy(rows):
        return scipy.optimize.curve_fit(
            decay, rows.t.to_numpy(), rows.y.to_numpy(), [*START.values()]
        )[0][1]

    return (
        lambda: jaxlm.fit_each(decay, rows.t, rows.y, START, by=rows.label).k.to_numpy(),
        lambda: rows.groupby("label").apply(by_scipy).to_numpy(),
    )


JOBS = {
    "a cube of 256 × 256 × 30": cube,
    "a table of 300 curves, each of its own length": lambda: long_table(1),
    "a table of 30,000 curves of those lengths": lambda: long_table(100),
}


def first_call(job):
    jax.config.update("jax_enable_x64", True)
    ours, began = JOBS[job]()[0], time.perf_counter()
    ours()
    return time.perf_counter() - began


def _containers():
    for job, make in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            with mock.patch.dict(os.environ, JAXLM_CACHE_DIR=folder):
                firsts = [in_subprocess(__name__, "first_call", job) for _ in range(2)]
        (ours, peer), began = make(), time.perf_counter()
        expected, theirs = peer(), time.perf_counter() - began
        np.testing.assert_allclose(ours(), expected, rtol=1e-3)
        yield [job, theirs, *(theirs / own for own in [*firsts, *best_times(ours)])]


def _beside_vmap():
    y = noisy(T, np.random.default_rng(1).uniform(0.5, 2, (256, 256, 1)))
    mapped = jax.jit(jax.vmap(lambda y: jaxlm.curve_fit(decay, T, y, START)))
    calls = lambda: jaxlm.fit_each(decay, T, y, START), lambda: mapped(y.reshape(-1, len(T)))
    for call in calls:
        call()
    ours, theirs = best_times(*calls, budget=4)
    return [[1e3 * ours, ours / theirs]]


def _orthogonal(count):
    exact = np.linspace(0, 4, count)
    x, y = exact + np.random.default_rng(1).normal(0, 0.03, count), noisy(exact, 1)
    start, weights = np.array([*START.values()]), {"weight_x": 0.03**-2, "weight_y": 0.05**-2}
    ours = lambda: jaxlm.curve_fit(decay, x, y, start, 0.05, sigma_x=0.03).params
    peer = lambda: odrpack.odr_fit(lambda x, p: decay(x, *p), x, y, start, **weights).beta
    np.testing.assert_allclose(ours(), peer(), rtol=1e-4)
    ours, theirs = best_times(ours, peer)
    return [count, 1e3 * ours, ours / theirs]


def curves():
    with jax.enable_x64(True):
        header = ["job", "the peer, s", "nothing cached", "a second process", "a second call"]
        table("`fit_each`: times as fast as the peer", header, _containers())
        table("The cube as an array", ["ms", "time over `jit(vmap(curve_fit))`"], _beside_vmap())
        header = ["points", "ms", "time over odrpack's"]
        table("Errors in x", header, map(_orthogonal, [100, 10_000, 100_000, 1_000_000]))
