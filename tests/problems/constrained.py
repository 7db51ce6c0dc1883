"""Families of constrained problems. Each function takes (x, data, xp), where xp is a NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlm


class Family(NamedTuple):
    draw: Callable  # rng -> x0, data
    residual: Callable
    eq: Any = None
    ineq: Any = None
    bounds: Any = None

    def cost(self, x, data, xp=jnp):
        return (self.residual(x, data, xp) ** 2).sum() / 2

    def solve(self, x0, data, scalar=False, **options):
        solver, fn = (jaxlm.minimize, self.cost) if scalar else (jaxlm.least_squares, self.residual)
        return solver(
            fn, x0, (data, jnp), eq=self.eq, ineq=self.ineq, bounds=self.bounds, **options
        )

    def batch(self, count, seed=0):
        rng = np.random.default_rng(seed)
        return jax.tree.map(lambda *rows: np.stack(rows), *(self.draw(rng) for _ in range(count)))

    def violation(self, x, data):
        eq, ineq = (g(x, data, jnp) if g else jnp.zeros(1) for g in (self.eq, self.ineq))
        return jnp.maximum(jnp.max(jnp.abs(eq)), jnp.max(-ineq))

    def by_slsqp(self, starts, data):
        """Its x for each member, with exact gradients."""
        both = lambda g: [jax.jit(h(lambda x, d: g(x, d, jnp))) for h in (lambda f: f, jax.jacrev)]
        cost, kinds = both(self.cost), {"eq": self.eq, "ineq": self.ineq}
        kinds = {kind: both(g) for kind, g in kinds.items() if g}

        def one(x0, d):
            on = lambda pair: {
                k: lambda x, g=g: np.array(g(x, d))
                for k, g in zip(("fun", "jac"), pair, strict=True)
            }
            return scipy.optimize.minimize(
                x0=x0,
                method="SLSQP",
                constraints=[dict(type=kind, **on(pair)) for kind, pair in kinds.items()],
                bounds=self.bounds and scipy.optimize.Bounds(*self.bounds),
                options=dict(maxiter=1000, ftol=1e-12),
                **on(cost),
            ).x

        return np.stack(
            [one(x0, jax.tree.map(lambda a, i=i: a[i], data)) for i, x0 in enumerate(starts)]
        )


def _mixture(rng):
    """Six overlapping spectra, of which about half are present."""
    bands, centres = np.linspace(0, 1, 20)[:, None], rng.uniform(0, 1, 6)
    spectra = np.exp(-(((bands - centres) / 0.25) ** 2))
    seen = spectra @ rng.dirichlet(np.full(6, 0.3))
    return np.full(6, 1 / 6), (spectra, seen / (1 + seen) + 0.005 * rng.normal(size=20))


def _saturated(x, data, xp):
    mixed = data[0] @ x
    return mixed / (1 + mixed) - data[1]


def _rotation(q, xp):
    w, x, y, z = q
    rows = [
        [w * w + x * x - y * y - z * z, 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), w * w - x * x + y * y - z * z, 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z],
    ]
    return xp.array(rows)


def _clouds(rng):
    points, q = rng.normal(size=(10, 3)), rng.normal(size=4)
    turned = points @ _rotation(q / np.linalg.norm(q), np)
    return np.eye(4)[0], (points, turned + 0.05 * rng.normal(size=(10, 3)))


def _arc(rng):
    """The terms of a conic at 20 pixels on part of an ellipse."""
    angles, tilt = rng.uniform(0, 6.3) + np.linspace(0, rng.uniform(3, 6), 20), rng.uniform(0, 3)
    axes = rng.uniform(30, 200, 2)
    z = (axes[0] * np.cos(angles) + 1j * axes[1] * np.sin(angles)) * np.exp(1j * tilt)
    u, v = (part + rng.uniform(200, 800) + rng.normal(size=20) for part in (z.real, z.imag))
    return np.array([0.5, 0, 0.5, 0, 0, 0]), np.stack([u * u, u * v, v * v, u, v, u**0], 1)


def _tip(angles, xp):
    headings = xp.cumsum(angles)
    return xp.array([xp.cos(headings).sum(), xp.sin(headings).sum()])


def _target(rng):
    return rng.normal(0, 0.3, 5), _tip(rng.uniform(-1.5, 1.5, 5), np)


def _path(turns, xp):
    headings = xp.cumsum(turns)
    return xp.cumsum(xp.cos(headings)), xp.cumsum(xp.sin(headings))


def _obstacle(rng):
    """Its centre and radius, and the goal."""
    return np.zeros(10), rng.uniform([4, -0.7, 1, 8.5, -1], [5, 0.7, 1.6, 9, 1])


def _clearance(turns, data, xp):
    u, v = _path(turns, xp)
    return (u - data[0]) ** 2 + (v - data[1]) ** 2 - data[2] ** 2


def _effort(turns, data, xp):
    u, v = _path(turns, xp)
    return xp.concatenate([turns, xp.array([u[-1] - data[3], v[-1] - data[4]])])


FAMILIES = {
    "fractions": Family(_mixture, _saturated, lambda x, d, xp: x.sum() - 1, bounds=(0, 1)),
    "quaternions": Family(
        _clouds,
        lambda q, d, xp: (d[0] @ _rotation(q, xp) - d[1]).ravel(),
        lambda q, d, xp: q @ q - 1,
    ),
    "ellipses": Family(
        _arc, lambda c, d, xp: d @ c, lambda c, d, xp: 4 * c[0] * c[2] - c[1] ** 2 - 1
    ),
    "kinematics": Family(
        _target, lambda a, d, xp: a, lambda a, d, xp: _tip(a, xp) - d, bounds=(-2, 2)
    ),
    "steering": Family(_obstacle, _effort, ineq=_clearance, bounds=(-0.7, 0.7)),
}


def quadratic_programs(count, condition=10.0, seed=0, size=15, equalities=3, inequalities=25):
    """(Q, q, A, b, G, h), for ½·x·Q·x + q·x with A·x = b and G·x ≤ h."""
    normal = lambda *shape, rng=np.random.default_rng(seed): rng.normal(size=(count, *shape))  # noqa: B008
    axes, inside = np.linalg.qr(normal(size, size))[0], normal(size, 1)
    Q = axes * np.geomspace(1, 1 / condition, size) @ axes.mT
    A, G = normal(equalities, size), normal(inequalities, size)
    slack = 0.1 + np.abs(normal(inequalities))
    return Q, normal(size), A, (A @ inside)[..., 0], G, (G @ inside)[..., 0] + slack


def solve_quadratic(Q, q, A, b, G, h, **options):
    cost = lambda x: x @ Q @ x / 2 + q @ x
    eq, ineq = lambda x: A @ x - b, lambda x: h - G @ x
    return jaxlm.minimize(cost, options.pop("x0", jnp.zeros_like(q)), eq=eq, ineq=ineq, **options)


def swing(start, horizon, limit=0.6, **options):
    """Bring a pendulum to rest with a limited torque. Its states are unknowns too."""

    def dynamics(plan):
        (angle, speed), torque = jnp.concatenate([start[None], plan[:-1, :2]]).T, plan[:, 2]
        speed = speed + 0.05 * (torque - jnp.sin(angle))
        return plan[:, :2] - jnp.stack([angle + 0.05 * speed, speed], 1)

    side = jnp.array([jnp.inf, jnp.inf, limit], start.dtype)
    return jaxlm.minimize(
        lambda plan: jnp.sum(plan**2) / 2,
        jnp.zeros((horizon, 3), start.dtype),
        eq=dynamics,
        ineq=lambda plan: plan[:, 1] + 1,
        bounds=(-side, side),
        **options,
    )
