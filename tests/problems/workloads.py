"""Batches of small problems, written as a user would write them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import mgh
from .data import data_file


class Workload(NamedTuple):
    fn: Callable  # fn(x, data)
    x0: np.ndarray
    data: np.ndarray


def spot_model(grid, height, x, y, width, background, xp=jnp):
    return height * xp.exp(-((grid[0] - x) ** 2 + (grid[1] - y) ** 2) / (2 * width**2)) + background


SPOT_GRID = np.mgrid[:5, :5].reshape(2, 25).astype(float)


def spots(count, dtype=np.float64):
    rng = np.random.default_rng(0)
    truth = np.tile([500.0, 2, 2, 1, 10], (count, 1))
    truth[:, 1:3] += rng.uniform(-0.5, 0.5, (count, 2))
    data = spot_model(SPOT_GRID, *truth.T[..., None], xp=np) + rng.normal(0, 5, (count, 25))
    grid = SPOT_GRID.astype(dtype)

    def fn(p, pixels):
        return spot_model(grid, p[0], p[1], p[2], p[3], p[4]) - pixels

    x0 = truth * rng.uniform(0.8, 1.2, truth.shape)
    return Workload(fn, x0.astype(dtype), data.astype(dtype))


def decay(count, dtype=np.float64):
    rng = np.random.default_rng(1)
    t = np.linspace(0, 10, 64).astype(dtype)
    a, k, c, slow = rng.uniform([1, 1, 0.5, 0.1], [2, 3, 1, 0.4], (count, 4)).T[..., None]
    data = a * np.exp(-k * t) + c * np.exp(-slow * t) + rng.normal(0, 0.02, (count, 64))

    def fn(p, y):
        return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y

    return Workload(fn, np.tile([1, 2, 1, 0.2], (count, 1)).astype(dtype), data.astype(dtype))


def starts(count, dtype=np.float64):
    x0 = np.random.default_rng(2).uniform(-3, 3, (count, 4))
    return Workload(lambda x, _: mgh.wood(x), x0.astype(dtype), np.zeros(count, dtype))


def tensor_design():
    """The signals of the 1,000 voxels, and B with b gᵀDg = B @ (Dxx, Dyy, Dzz, Dxy, Dxz, Dyz)."""
    with np.load(data_file("voxels", "dipy_small_64D.npz")) as file:
        signal, b, (x, y, z) = file["signal"], file["bvals"], np.nan_to_num(file["bvecs"]).T
    design = b[:, None] * np.stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z], 1)
    return signal.reshape(-1, len(b)).astype(float), design


def voxels(count, dtype=np.float64):
    signal, design = tensor_design()
    data, design = np.resize(signal, (count, len(design))), design.astype(dtype)
    x0 = np.zeros((count, 7))
    x0[:, 0], x0[:, 1:4] = data.max(axis=1), 8e-4

    def fn(p, y):
        return p[0] * jnp.exp(-design @ p[1:]) - y

    return Workload(fn, x0.astype(dtype), data.astype(dtype))


def ranging(count, dtype=np.float64):
    rng = np.random.default_rng(4)
    anchors, places = rng.uniform(-10, 10, (8, 3)), rng.uniform(-5, 5, (count, 3))
    data = np.linalg.norm(anchors - places[:, None], axis=2) + rng.normal(0, 0.05, (count, 8))
    anchors = anchors.astype(dtype)

    def fn(p, y):
        return jnp.linalg.norm(anchors - p, axis=1) - y

    return Workload(fn, np.zeros((count, 3), dtype), data.astype(dtype))


def dense(count, dtype=np.float64):
    t = np.arange(1, 31) / 31
    kernel = (np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t)) / 62).astype(dtype)
    t = t.astype(dtype)

    def fn(x, scale):
        return x + scale * (kernel @ (x + t + 1) ** 3)

    scales = np.random.default_rng(3).uniform(0.5, 1.5, count)
    return Workload(fn, np.tile(t * (t - 1), (count, 1)), scales.astype(dtype))


WORKLOADS = {make.__name__: make for make in (spots, decay, starts, voxels, ranging, dense)}


def solve_all(solver, fn, **options):
    """The call that every benchmark times: plain `jit(vmap(...))`."""
    return jax.jit(jax.vmap(lambda x0, data: solver(fn, x0, (data,), **options)))
