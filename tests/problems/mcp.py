"""24 complementarity problems with 52 starts, mostly from MCPLIB (Dirkse and Ferris, 1995)."""

import json
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .data import data_file
from .workloads import Workload


class Problem(NamedTuple):
    fn: Callable
    starts: list
    bounds: tuple = (0.0, np.inf)

    def natural_residual(self, x):
        return float(np.max(np.abs(x - np.clip(x - self.fn(x), *self.bounds))))


def _kojima(third, fourth, constant):
    def fn(x):
        a, b, c, d = x
        return jnp.array(
            [
                3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
                2 * a**2 + a + b**2 + third * c + 2 * d - 2,
                3 * a**2 + a * b + 2 * b**2 + 2 * c + fourth * d - constant,
                a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
            ]
        )

    corners = [(1, 0, 1, 0), (1, 0, 0, 0), (0, 1, 1, 0), (0, 1, 0, 1), (1.25, 0, 0, 0.5)]
    return Problem(fn, [[0] * 4, [1] * 4, [100] * 4, *corners])


FIVE_COSTS, FIVE_EXPONENTS = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])


def cournot(x, costs=FIVE_COSTS, exponents=FIVE_EXPONENTS, scale=0.2, elasticity=1.1):
    """Each firm's marginal cost minus its marginal revenue (Murphy, Sherali and Soyster, 1982)."""
    total = x.sum()
    price = (5000 / total) ** (1 / elasticity)
    return costs + (scale * x) ** (1 / exponents) - price + x * price / (elasticity * total)


def markets(count):
    costs = FIVE_COSTS * np.random.default_rng(4).uniform(0.5, 1.5, (count, 5))
    return Workload(cournot, np.full((count, 5), 10.0), costs)


def _nash10():
    costs = np.array([5.0, 3, 8, 5, 1, 3, 7, 4, 6, 3])
    exponents = np.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75])
    uneven = [(1, 1.2, 1.4, 1.6, 1.8, 2.1, 2.3, 2.5, 2.7, 2.9), (7, 4, 3, 1, 18, 4, 1, 6, 3, 2)]
    fn = partial(cournot, costs=costs, exponents=exponents, scale=10, elasticity=1.2)
    return Problem(fn, [[1] * 10, [10] * 10, *uneven])


def _mathiesen(share, labour, land):
    def fn(x):
        y, p, q, r = x
        income = labour * q + land * r
        demands = [y - share * income / p, labour - y - (1 - share) * income / q]
        return jnp.array([q + r - p, *demands, land - y])

    return Problem(fn, [[1] * 4])


def _mathiesen_modified(x):
    a, b, c, d = x
    demands = [a - (4.5 * c + 2.7 * d) / (b + 1), 5 - a - (0.5 * c + 0.3 * d) / (c + 1)]
    return jnp.array([c + d - b, *demands, 3 - a])


def _watson_kanzow(x):
    z = x - np.arange(-1, 4)
    return 2 * z * jnp.exp(z @ z)


def _linear(matrix, offset, start=0.0):
    matrix = np.array(matrix, float)
    return Problem(lambda x: matrix @ x + np.array(offset), [np.broadcast_to(start, len(matrix))])


def _murty(size):
    return 2 * np.tri(size) - np.eye(size)


def _harker_pang():
    draw = json.loads(data_file("mcp", "mcp.json").read_text())["harker_pang_20"]
    return _linear(draw["M"], draw["q"])


def _obstacle(size):
    grid = np.arange(1, size + 1) / (size + 1)
    shape = np.outer(np.sin(9.2 * grid), np.sin(9.3 * grid)).ravel()

    def fn(x):
        v = jnp.pad(x.reshape(size, size), 1)
        around = v[:-2, 1:-1] + v[2:, 1:-1] + v[1:-1, :-2] + v[1:-1, 2:]
        return 4 * x - around.ravel() - grid[0] ** 2

    return Problem(fn, [np.maximum(shape**3, 0)], (shape**3, shape**2 + 0.2))


def _braess(x):
    top, bottom, cross, time = x
    first, second = 10 * (top + cross), 10 * (bottom + cross)
    routes = jnp.array([first + 50 + top, second + 50 + bottom, first + second + 10 + cross])
    return jnp.append(routes - time, top + bottom + cross - 6)


def _transport(x):
    shipped, plants, markets = x[:6].reshape(2, 3), x[6:8], x[8:]
    freight = 0.09 * np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])
    margins = (plants[:, None] + freight - markets[None]).ravel()
    spare, excess = (
        np.array([350, 600]) - shipped.sum(1),
        shipped.sum(0) - np.array([325, 300, 275]),
    )
    return jnp.concatenate([margins, spare, excess])


# Each entry builds its problem on demand, since one of them reads a file.
PROBLEMS = {
    "kojima_shindo": lambda: _kojima(10, 9, 9),
    "josephy": lambda: _kojima(3, 3, 1),
    "billups": lambda: Problem(lambda x: (x - 1) ** 2 - 1.01, [[0], [3]]),
    "munson1": lambda: _linear([[1, 2, 3], [0, 1, -1], [1, 1, 0]], [-1, 1, 1]),
    "nash5": lambda: Problem(cournot, [[10] * 5, [1] * 5]),
    "nash5_harker": lambda: Problem(partial(cournot, scale=5), [[10] * 5, [1] * 5]),
    "nash10": _nash10,
    "mathiesen_a": lambda: _mathiesen(0.75, 1, 0.5),
    "mathiesen_b": lambda: _mathiesen(0.9, 5, 3),
    "mathiesen_modified": lambda: Problem(_mathiesen_modified, [[1] * 4, (100, 1, 15, 4)]),
    "watson_kanzow": lambda: Problem(
        _watson_kanzow, [*([k] * 5 for k in (0, 1, 2, -1, -2)), (3, 2, 1, 2, 3), (1, 0, 1, 3, 5)]
    ),
    "murty_8": lambda: _linear(_murty(8), -1),
    "murty_64": lambda: _linear(_murty(64), -1),
    "fathi_8": lambda: _linear(_murty(8) @ _murty(8).T, -1),
    "fathi_64": lambda: _linear(_murty(64) @ _murty(64).T, -1),
    "csizmadia_8": lambda: _linear(2 * np.eye(8) - np.tri(8), np.arange(8), 1.0),
    "harker_pang_20": _harker_pang,
    "obstacle_10": lambda: _obstacle(10),
    "obstacle_50": lambda: _obstacle(50),
    "braess": lambda: Problem(
        _braess, [[0] * 4, (6, 0, 0, 0)], (np.array([0, 0, 0, -np.inf]), np.inf)
    ),
    "transport": lambda: Problem(_transport, [[0] * 11]),
    "munson4": lambda: Problem(lambda x: -((x[::-1] - 1) ** 2), [(0, 0)]),
    "affknot1": lambda: _linear([[0, 1], [1, 0]], [-1, 0], (0.9, 0.1)),
    "doubleknot": lambda: _linear(
        [[-1, 1, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, -1]], [1, -1, -1, 1], 0.5
    ),
}
