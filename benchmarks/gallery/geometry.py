"""Poses, linkages and structures."""

import jax.numpy as jnp
import numpy as np

from .model import Model, near, observed, repeated


def arm(rng, count):
    """Robotics: four joints with limits reach a point at a given angle."""
    links, limits = np.array([1, 0.8, 0.5, 0.3]), np.array([2.5, 2, 2, 1.5])

    def hand(joints):
        angles = jnp.cumsum(joints)
        return jnp.array([links @ jnp.cos(angles), links @ jnp.sin(angles), angles[-1]])

    fn = lambda joints, target: hand(joints) - target
    targets = observed(rng, hand, rng.uniform(0.1, 0.9, (count, 4)), 0)
    call = lambda lm, x0, target: lm.root(fn, x0, (target,), bounds=(-limits, limits))
    return Model(fn, repeated([0.3] * 4, count), targets, call)


def camera(rng, count):
    """Computer vision: a camera's pose from twenty points, of which some are mismatched."""
    points = rng.uniform(-1, 1, (20, 3))

    def pixels(pose):
        angle = jnp.linalg.norm(pose[:3])
        x, y, z = pose[:3] / angle
        cross = jnp.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
        rotation = jnp.eye(3) + jnp.sin(angle) * cross + (1 - jnp.cos(angle)) * cross @ cross
        seen = points @ rotation.T + pose[3:]
        return 800 * seen[:, :2] / seen[:, 2:]

    fn = lambda pose, y: pixels(pose) - y
    data = observed(rng, pixels, near(rng, [0.3, -0.2, 0.1, 0.2, -0.1, 5], 0.1, count), 0.5)
    data += 60 * (rng.random((count, 20, 1)) < 0.08)
    call = lambda lm, x0, y: lm.least_squares(fn, x0, (y,), loss="cauchy", f_scale=3.0)
    return Model(fn, repeated([0.3, -0.2, 0.1, 0.2, -0.1, 5], count), data, call)


def ellipse(rng, count):
    """Metrology: a bore's centre, axes and tilt from a probed arc, which is ill-conditioned."""
    turns = np.linspace(0, 4, 30)

    def outline(p):
        u, v = p[2] * jnp.cos(turns), p[3] * jnp.sin(turns)
        c, s = jnp.cos(p[4]), jnp.sin(p[4])
        return jnp.stack([p[0] + c * u - s * v, p[1] + s * u + c * v])

    def fn(p, probed):
        dx, dy, c, s = probed[0] - p[0], probed[1] - p[1], jnp.cos(p[4]), jnp.sin(p[4])
        return jnp.hypot((c * dx + s * dy) / p[2], (c * dy - s * dx) / p[3]) - 1

    data = observed(rng, outline, near(rng, [10, 20, 6, 4, 0.5], 0.05, count), 0.01)
    call = lambda lm, x0, y: lm.least_squares(fn, x0, (y,), linear_solver=lm.QR())
    return Model(fn, repeated([10, 20, 6, 4, 0.5], count), data, call)


def building(rng, count):
    """Structures: the stiffness of four storeys, from how they sway when shaken."""
    frequencies = np.array([0.2, 0.7, 1.3])

    def sway(springs):
        stiffness = jnp.diag(springs + jnp.append(springs[1:], 0))
        stiffness -= jnp.diag(springs[1:], 1) + jnp.diag(springs[1:], -1)
        force = jnp.zeros(4).at[-1].set(10)
        return jnp.stack(
            [jnp.linalg.solve(stiffness - w**2 * np.eye(4), force) for w in frequencies]
        )

    fn = lambda springs, y: sway(springs) - y
    data = observed(rng, sway, near(rng, [60, 50, 40, 30], 0.15, count), 0.002)
    return Model(fn, repeated([60, 50, 40, 30], count), data)


def receiver(rng, count):
    """Navigation: a position and a clock's offset from eight ranges, by a published method."""
    beacons = rng.normal(0, 10, (8, 3))
    ranges = lambda p: jnp.linalg.norm(beacons - p[:3], axis=1) + p[3]
    fn = lambda p, y: ranges(p) - y
    data = observed(rng, ranges, rng.normal(0, 2, (count, 4)), 0.01)

    def call(lm, x0, y):
        return lm.least_squares(fn, x0, (y,), method=lm.GradientLM(), gtol=1e-6)

    return Model(fn, np.zeros((count, 4)), data, call)


MODELS = [arm, camera, ellipse, building, receiver]
