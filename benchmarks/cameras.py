"""`python -m benchmarks.cameras`: camera poses from 20 points each, beside Ceres's TinySolver."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import jaxlm

from . import compiled
from .measure import best_times, in_subprocess, table

COUNT = 20_000


def misfit(pose, points, images):
    moved = points @ pose[0].T + pose[1]
    return moved[:, :2] / moved[:, 2:] - images


def solve(points, images):
    start = jnp.eye(3), jnp.array([0, 0, 5.0])
    manifold = jaxlm.Rotation(), None
    sol = jaxlm.least_squares(misfit, start, args=(points, images), manifold=manifold)
    return sol.x, sol.cost, sol.steps


def compare():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (COUNT, 20, 3))
    turns = Rotation.from_rotvec(rng.normal(0, 0.3, (COUNT, 3))).as_matrix()
    shifts = rng.normal([0, 0, 5], 0.5, (COUNT, 3))
    images = jax.vmap(misfit, (0, 0, None))((turns, shifts), points, 0)
    images = np.asarray(images) + rng.normal(0, 1e-3, images.shape)
    ours, inputs = jax.jit(jax.vmap(solve)), jax.device_put((points, images))
    _, costs, steps = ours(*inputs)
    if (tiny := compiled.tiny_solver("camera")) is None:
        return [best_times(lambda: ours(*inputs))[0] / COUNT * 1e6, float(steps.mean()), "", ""]
    starts = np.tile([0, 0, 0, 0, 0, 5.0], (COUNT, 1))
    data = np.hstack([points.reshape(COUNT, -1), images.reshape(COUNT, -1)])
    mine, theirs = best_times(lambda: ours(*inputs), lambda: tiny(starts, data))
    found = tiny(starts, data)
    poses = Rotation.from_rotvec(found[:, :3]).as_matrix(), found[:, 3:]
    their_costs = np.sum(np.square(jax.vmap(misfit)(poses, points, images)), (1, 2)) / 2
    as_low = float(np.mean(costs <= their_costs * (1 + 1e-9)))
    return [mine / COUNT * 1e6, float(steps.mean()), theirs / mine, as_low]


if __name__ == "__main__":
    header = ["µs each", "steps", "speed over TinySolver", "share with a cost as low"]
    table("Camera poses on one core", header, [in_subprocess(__spec__.name, "compare", cores=1)])
