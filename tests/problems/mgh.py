"""The 35 problems of Moré, Garbow and Hillstrom, ACM TOMS 7 (1981) 17-41.

Formulas, tables, starts and minima are theirs. A minimum is a sum of squares, without the half.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


def _table(text):
    return np.array(text.split(), float)


def _count(size):
    return np.arange(1.0, size + 1)


def _grid(size):
    return _count(size) / (size + 1)


BARD = _table(
    """
    0.14 0.18 0.22 0.25 0.29 0.32 0.35 0.39 0.37 0.58 0.73 0.96 1.34 2.1 4.39
    """
)
GAUSSIAN = _table(
    """
    0.0009 0.0044 0.0175 0.054 0.1295 0.242 0.3521 0.3989 0.3521 0.242 0.1295 0.054 0.0175
    0.0044 0.0009
    """
)
MEYER = _table(
    """
    34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872
    """
)
KOWALIK_Y = _table(
    """
    0.1957 0.1947 0.1735 0.16 0.0844 0.0627 0.0456 0.0342 0.0323 0.0235 0.0246
    """
)
KOWALIK_U = _table(
    """
    4 2 1 0.5 0.25 0.167 0.125 0.1 0.0833 0.0714 0.0625
    """
)
OSBORNE1 = _table(
    """
    0.844 0.908 0.932 0.936 0.925 0.908 0.881 0.85 0.818 0.784 0.751 0.718 0.685 0.658 0.628
    0.603 0.58 0.558 0.538 0.522 0.506 0.49 0.478 0.467 0.457 0.448 0.438 0.431 0.424 0.42 0.414
    0.411 0.406
    """
)
OSBORNE2 = _table(
    """
    1.366 1.191 1.112 1.013 0.991 0.885 0.831 0.847 0.786 0.725 0.746 0.679 0.608 0.655 0.616
    0.606 0.602 0.626 0.651 0.724 0.649 0.649 0.694 0.644 0.624 0.661 0.612 0.558 0.533 0.495
    0.5 0.423 0.395 0.375 0.372 0.391 0.396 0.405 0.428 0.429 0.523 0.562 0.607 0.653 0.672
    0.708 0.633 0.668 0.645 0.632 0.591 0.559 0.597 0.625 0.739 0.71 0.729 0.72 0.636 0.581
    0.428 0.292 0.162 0.098 0.054
    """
)


def rosenbrock(x):
    return jnp.stack([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]], axis=1).ravel()


def freudenstein_roth(x):
    a, b = x
    return jnp.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x):
    return jnp.array([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


def brown_badly_scaled(x):
    return jnp.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x):
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - jnp.array([x[1], x[1] ** 2, x[1] ** 3]))


def jennrich_sampson(x):
    i = _count(10)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0.0)
    return jnp.array([10 * (x[2] - 10 * turn), 10 * (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]])


def bard(x):
    u = _count(15)
    return BARD - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def gaussian(x):
    return x[0] * jnp.exp(-x[1] * ((8 - _count(15)) / 2 - x[2]) ** 2 / 2) - GAUSSIAN


def meyer(x):
    return x[0] * jnp.exp(x[1] / (45 + 5 * _count(16) + x[2])) - MEYER


def gulf(x):
    t = _count(99) / 100
    return jnp.exp(-(jnp.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box3d(x):
    t = _count(10) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    rows = [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]
    return jnp.stack(rows, axis=1).ravel()


def wood(x):
    valleys = [10 * (x[1] - x[0] ** 2), 1 - x[0], 90**0.5 * (x[3] - x[2] ** 2), 1 - x[2]]
    return jnp.array([*valleys, 10**0.5 * (x[1] + x[3] - 2), (x[1] - x[3]) / 10**0.5])


def kowalik_osborne(x):
    u = KOWALIK_U
    return KOWALIK_Y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def brown_dennis(x):
    t = _count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def osborne1(x):
    t = 10.0 * np.arange(33)
    return OSBORNE1 - x[0] - x[1] * jnp.exp(-t * x[3]) - x[2] * jnp.exp(-t * x[4])


def biggs_exp6(x):
    t = _count(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def osborne2(x):
    t = np.arange(65) / 10
    peaks = sum(x[k] * jnp.exp(-x[k + 4] * (t - x[k + 7]) ** 2) for k in (1, 2, 3))
    return OSBORNE2 - x[0] * jnp.exp(-t * x[4]) - peaks


def watson(x):
    powers = np.vander(_count(29) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (_count(len(x) - 1) * x[1:])
    return jnp.append(slope - (powers @ x) ** 2 - 1, jnp.array([x[0], x[1] - x[0] ** 2 - 1]))


def penalty1(x):
    return jnp.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


def penalty2(x):
    grown, index = jnp.exp(x / 10), np.exp(_count(len(x)) / 10)
    pairs = grown[1:] + grown[:-1] - index[1:] - index[:-1]
    small = 1e-5**0.5 * jnp.append(pairs, grown[1:] - np.exp(-0.1))
    return jnp.hstack([x[0] - 0.2, small, _count(len(x))[::-1] @ x**2 - 1])


def variably_dimensioned(x):
    total = _count(len(x)) @ (x - 1)
    return jnp.hstack([x - 1, total, total**2])


def trigonometric(x):
    return len(x) - jnp.cos(x).sum() + _count(len(x)) * (1 - jnp.cos(x)) - jnp.sin(x)


def brown_almost_linear(x):
    return jnp.append(x[:-1] + x.sum() - (len(x) + 1), x.prod() - 1)


def discrete_boundary_value(x):
    padded, t = jnp.pad(x, 1), _grid(len(x))
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def discrete_integral_equation(x):
    t = _grid(len(x))
    return x + t[0] / 2 * (np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))) @ (x + t + 1) ** 3


def broyden_tridiagonal(x, source=1.0):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + source


def broyden_banded(x):
    offset = np.subtract.outer(_count(len(x)), _count(len(x)))
    band = (offset <= 5) & (offset >= -1) & (offset != 0)
    return x * (2 + 5 * x**2) + 1 - band.astype(float) @ (x * (1 + x))


def linear_full_rank(x):
    return jnp.pad(x, (0, 20 - len(x))) - x.sum() / 10 - 1


def linear_rank1(x):
    return _count(20) * (_count(len(x)) @ x) - 1


def linear_rank1_zero(x):
    return np.pad(_count(18), 1) * (_count(len(x))[1:-1] @ x[1:-1]) - 1


def chebyquad(x):
    y = 2 * x - 1
    polynomials = [jnp.ones_like(y), y]
    for _ in range(len(x) - 1):
        polynomials.append(2 * y * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else 1 / (i * i - 1) for i in range(1, len(x) + 1)]
    return jnp.stack(polynomials[1:]).mean(axis=1) + np.array(integrals)


class Problem(NamedTuple):
    fn: Callable
    start: object
    minima: tuple = (0.0,)

    @property
    def x0(self):
        return np.array(self.start, float)

    @property
    def starts(self):
        """The standard start and the two far ones."""
        x0 = self.x0
        return [x0, 10 * x0, 100 * x0] if x0.any() else [x0, x0 + 10, x0 + 100]

    def reached(self, sum_of_squares):
        return any(abs(sum_of_squares - value) <= 2e-5 * value + 1e-14 for value in self.minima)


PROBLEMS = {
    problem.fn.__name__: problem
    for problem in [
        Problem(rosenbrock, (-1.2, 1)),
        Problem(freudenstein_roth, (0.5, -2), (0, 48.9842)),
        Problem(powell_badly_scaled, (0, 1)),
        Problem(brown_badly_scaled, (1, 1)),
        Problem(beale, (1, 1)),
        Problem(jennrich_sampson, (0.3, 0.4), (124.362,)),
        Problem(helical_valley, (-1, 0, 0)),
        Problem(bard, (1, 1, 1), (8.21487e-3, 17.4286)),
        Problem(gaussian, (0.4, 1, 0), (1.12793e-8,)),
        Problem(meyer, (0.02, 4000, 250), (87.9458,)),
        Problem(gulf, (5, 2.5, 0.15)),
        Problem(box3d, (0, 10, 20)),
        Problem(powell_singular, (3, -1, 0, 1)),
        Problem(wood, (-3, -1, -3, -1)),
        Problem(kowalik_osborne, (0.25, 0.39, 0.415, 0.39), (3.07505e-4, 1.02734e-3)),
        Problem(brown_dennis, (25, 5, -5, -1), (85822.2,)),
        Problem(osborne1, (0.5, 1.5, -1, 0.01, 0.02), (5.46489e-5,)),
        Problem(biggs_exp6, (1, 2, 1, 1, 1, 1), (0, 5.65565e-3)),
        Problem(osborne2, (1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5), (4.01377e-2,)),
        Problem(watson, np.zeros(9), (1.39976e-6,)),
        Problem(penalty1, _count(10), (7.08765e-5,)),
        Problem(penalty2, np.full(10, 0.5), (2.93660e-4,)),
        Problem(variably_dimensioned, 1 - _count(10) / 10),
        Problem(trigonometric, np.full(10, 0.1), (0, 2.79506e-5)),
        Problem(brown_almost_linear, np.full(10, 0.5), (0, 1)),
        Problem(discrete_boundary_value, _grid(10) * (_grid(10) - 1)),
        Problem(discrete_integral_equation, _grid(10) * (_grid(10) - 1)),
        Problem(broyden_tridiagonal, -np.ones(10)),
        Problem(broyden_banded, -np.ones(10)),
        Problem(linear_full_rank, np.ones(10), (10,)),
        Problem(linear_rank1, np.ones(10), (20 * 19 / 82,)),
        Problem(linear_rank1_zero, np.ones(10), (454 / 74,)),
        Problem(chebyquad, _grid(8), (3.51687e-3,)),
    ]
} | {
    "extended_rosenbrock": Problem(rosenbrock, (-1.2, 1) * 5),
    "extended_powell_singular": Problem(powell_singular, (3, -1, 0, 1) * 3),
}
