"""Large sparse problems in plain `jax.numpy`. Each is a residual and a start."""

import jax.numpy as jnp
import numpy as np

from .data import data_file


def ladybug_data():
    """Each observation's camera, point and pixel; and the starting cameras and points."""
    numbers = np.array(data_file("sparse", "ladybug-49-7776.txt").read_text().split(), float)
    cameras, _, count = numbers[:3].astype(int)
    seen, rest = numbers[3 : 3 + 4 * count].reshape(-1, 4), numbers[3 + 4 * count :]
    start = rest[: 9 * cameras].reshape(-1, 9), rest[9 * cameras :].reshape(-1, 3)
    return seen[:, 0].astype(int), seen[:, 1].astype(int), seen[:, 2:], start


def ladybug():
    which_camera, which_point, pixels, start = ladybug_data()

    def misfit(x):
        camera, point = x[0][which_camera], x[1][which_point]
        angle = jnp.linalg.norm(camera[:, :3], axis=1, keepdims=True)
        axis, cosine = camera[:, :3] / angle, jnp.cos(angle)
        along = axis * jnp.sum(axis * point, 1, keepdims=True) * (1 - cosine)
        moved = point * cosine + jnp.cross(axis, point) * jnp.sin(angle) + along + camera[:, 3:6]
        flat = -moved[:, :2] / moved[:, 2:]
        radius = jnp.sum(flat**2, 1)
        zoom = camera[:, 6] * (1 + camera[:, 7] * radius + camera[:, 8] * radius**2)
        return zoom[:, None] * flat - pixels

    return misfit, start


def relative(a, b):
    """The pose b as seen from a."""
    (dx, dy, turn), cosine, sine = (b - a).T, jnp.cos(a[:, 2]), jnp.sin(a[:, 2])
    wrapped = jnp.arctan2(jnp.sin(turn), jnp.cos(turn))
    return jnp.stack([cosine * dx + sine * dy, cosine * dy - sine * dx, wrapped], 1)


def intel(anchored=True):
    lines = [line.split() for line in data_file("sparse", "intel.g2o").read_text().splitlines()]
    poses = np.array([line[2:] for line in lines if line[0] == "VERTEX_SE2"], float)
    edges = np.array([line[1:] for line in lines if line[0] == "EDGE_SE2"], float)
    first, second = edges[:, :2].T.astype(int)
    roots = np.linalg.cholesky(edges[:, 5:][:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]])

    def misfit(x, measured=edges[:, 2:5]):
        x = jnp.concatenate([poses[:1], x]) if anchored else x
        return jnp.einsum("eji,ej->ei", roots, relative(measured, relative(x[first], x[second])))

    return misfit, poses[anchored:]


def bratu(side=100):
    def imbalance(u, heat=6.0):
        v = jnp.pad(u, 1)
        spread = v[:-2, 1:-1] + v[2:, 1:-1] + v[1:-1, :-2] + v[1:-1, 2:] - 4 * u
        return spread + heat * jnp.exp(u) / (side + 1) ** 2

    return imbalance, np.zeros((side, side))


def global_fit(curves=5000):
    """Each curve has two amplitudes of its own, and all share two lifetimes."""
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 32)
    data = rng.uniform(1, 5, (curves, 2)) @ np.exp(-t / np.array([[0.8], [3.5]]))
    data += rng.normal(0, 0.02, data.shape)
    misfit = lambda x: x["amplitudes"] @ jnp.exp(-t / x["lifetimes"][:, None]) - data
    return misfit, {"amplitudes": np.ones((curves, 2)), "lifetimes": np.array([0.5, 5])}


def scene(cameras=5, points=60, distant=0, seed=0):
    """Pinhole cameras in a row, of which the first two are known. Each point is seen by a few.

    The `distant` points show a parallax of the wrong sign, so they fit best at infinity.
    """
    rng = np.random.default_rng(seed)
    poses = np.column_stack([np.arange(cameras) / 2, rng.normal(0, 0.05, (cameras, 3))])
    places = rng.uniform([-2, -2, 4], [4, 2, 8], (points, 3))
    seen = [(c, p) for p in range(points) for c in rng.permutation(cameras)[: 3 + p % 3]]
    camera, point = rng.permutation(seen).T

    def project(poses, places):
        shifted, turn = places[point] - poses[camera, :3], poses[camera, 3]
        u, v = (shifted[:, :2] / shifted[:, 2:]).T
        return jnp.stack(
            [u * jnp.cos(turn) - v * jnp.sin(turn), u * jnp.sin(turn) + v * jnp.cos(turn)], 1
        )

    beyond = np.where(np.arange(points)[:, None] < distant, -100 * places, places)
    pixels = np.asarray(project(poses, beyond)) + rng.normal(0, 1e-3, (len(seen), 2))

    def misfit(x, pixels=pixels):
        known = poses[:2].astype(x["poses"].dtype)
        return 1e3 * (
            project(jnp.concatenate([known, x["poses"]]), x["places"]) - pixels.astype(known.dtype)
        )

    start = {"poses": poses[2:] + 0.02, "places": places + rng.normal(0, 0.2, places.shape)}
    return misfit, start
