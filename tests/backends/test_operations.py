"""Each operation on arrays against XLA, at sizes that are unrolled and at sizes that loop."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import pytest
from jax import lax

import jaxlm

from ..common import slow_unless
from .compare import matches_xla


def definite(a):
    return a @ a.T + jnp.eye(len(a))


def layouts(a, v, i):
    return [
        a.T[::-1, 1:],
        jnp.exp(a).reshape(-1)[::2],
        jnp.sin(a[:, None] * v[None, :, None]).transpose(2, 0, 1).reshape(len(v), -1),
        jnp.concatenate([a, jnp.exp(v)[None], a[:1]]),
        jnp.concatenate([v, jnp.zeros(0), 2 * v[:2], jnp.ones(11)]),
        jnp.stack([v, v * v], 1).ravel(),
        lax.pad(a, v[0], [(1, 2, 1), (-1, 3, 0)]),
        jnp.pad(v[:1], 5),
        jnp.split(v, [0, 1, len(v)]),
        jnp.unstack(a[:2]),
        jnp.tile(v, (2, 3)),
        jnp.roll(v, 2) + jnp.arange(len(v)),
        jnp.diff(jnp.tanh(v)),
        jnp.tril(a) + jnp.diag(v),
    ]


def reductions(a, v, i):
    functions = (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.cumsum)
    found = [f(jnp.sin(a), axis) for f in functions for axis in (0, 1, None)]
    flags = [jnp.any(a > 1, 0), jnp.all(a > -2, 1), jnp.sum(v > 0), jnp.max(i + jnp.arange(20))]
    return [*found, *flags, jnp.sum(v[:0]), lax.cummax(v, reverse=True), jnp.cumprod(v)]


def products(a, v, i):
    cube = a[:, :, None] * v[:2]
    return [
        v @ v,
        a @ v,
        v @ jnp.cos(a),
        a @ a.T,
        jnp.inner(a, a),
        jnp.exp(a) @ a[:, :2],
        jnp.outer(v, v),
        jnp.einsum("ijk,ilk->kjl", cube, cube),
        jnp.einsum("ijk,ij->k", cube, a),
        (a + 1j * a.T) @ (v * 1j),
        jnp.convolve(v, v[:3], "same"),
        jax.scipy.signal.convolve2d(a, a[:2, :3]),
        jnp.polyval(v[:3], v),
    ]


def reads(a, v, i):
    places = i + jnp.arange(len(v)) * 3 % 5
    return [
        v[i],
        a[i],
        a[1, i],
        a[places, places[::-1]],
        jnp.exp(v)[np.array([2, 0, 0])],
        v.at[places].get(mode="fill", fill_value=7),
        jnp.take_along_axis(a, (a > 0).astype(int), 1),
        lax.dynamic_slice(a, (i, 1 - i), (2, 2)),
        jnp.stack([v[0], v[1], v[2]])[places],
        jnp.interp(a[0], jnp.sort(v), v),
        jnp.searchsorted(np.linspace(-2, 2, 17), v),
        jnp.argsort(jnp.round(a), 0),
        jnp.median(v),
        lax.top_k(jnp.floor(a), 2),
    ]


def writes(a, v, i):
    places = i + jnp.arange(len(v)) // 2
    return [
        v.at[i].set(3),
        a.at[i].set(v),
        a.at[:, i].multiply(v),
        a.at[1:, 0].add(v[1:]),
        v.at[places].add(v),
        v.at[places].max(a[0], mode="clip"),
        a.at[places, places].min(v),
        lax.dynamic_update_slice(a, a[:2, :2] + 1, (i, -i)),
        jax.ops.segment_sum(v, places, 4),
    ]


def branches(a, v, i):
    sides = [lambda: (v, a), lambda: (jnp.sin(v), a.T), lambda: (a[0], a @ a)]
    return [
        lax.switch(i, sides),
        lax.cond(v[0] > 0, lambda: jnp.exp(v), lambda: v),
        lax.cond(v[1] > 0, lambda: lax.cond(i > 0, jnp.sum, jnp.max, a), lambda: v[0]),
    ]


def loops(a, v, i):
    def swap(k, carry):
        a, v, old = carry
        return a.at[k].set(v + a[k - 1]).at[0, k].add(1.0), 0.5 * a[k][::-1], a

    def recur(carry, row):
        return (jnp.tanh(carry[1] + row), carry[0][::-1]), (carry[0], row @ carry[1])

    return [
        lax.fori_loop(0, i % len(v), swap, (a, v, a)),
        lax.fori_loop(0, len(v), lambda k, w: w.at[k].add(w[k - 1] / 2), v),
        lax.while_loop(lambda c: c[0] @ c[0] > 0.1, lambda c: (c[0] / 2, c[1] + 1), (v, 0)),
        lax.scan(recur, (v, v), a),
        lax.scan(recur, (v, a[0]), a, reverse=True),
        lax.scan(lambda c, _: (c + 1, c), 0, length=12),
    ]


def factorisations(a, v, i):
    lower = jnp.linalg.cholesky(definite(a))
    left, values, right = jnp.linalg.svd(a[:, 1:], full_matrices=False)
    curvatures, axes = jnp.linalg.eigh(definite(a))
    return [
        lower,
        jax.scipy.linalg.cho_solve((lower, True), a),
        lax.linalg.triangular_solve(lower.T, a[:2], unit_diagonal=True),
        jnp.linalg.solve(a, v),
        jnp.linalg.solve(a + 1j * a.T, v),
        jnp.linalg.det(a),
        jnp.linalg.qr(a[:, 1:]),
        (values, left * values @ right),
        (curvatures, axes * curvatures @ axes.T),
    ]


def derivatives(a, v, i):
    def model(v):
        return jnp.cumsum(jnp.tanh(a @ v) / v[0])[::-1].at[i].add(v[1] ** 2)

    return [jax.jacfwd(model)(v), jax.jacrev(model)(v), jax.hessian(lambda v: model(v)[0])(v)]


def inner_solves(a, v, i):
    def cube_root(c):
        return jaxlm.root(lambda x: x**3 + x - c, 1.0).x

    return [jax.vmap(cube_root)(v), jax.grad(cube_root)(v[0])]


GROUPS = [
    layouts,
    reductions,
    products,
    reads,
    writes,
    branches,
    loops,
    factorisations,
    derivatives,
]


@pytest.mark.parametrize(
    ("group", "size"),
    [*(slow_unless(n != 7, group, n) for group in GROUPS for n in (3, 7, 19)), (inner_solves, 3)],
)
def test_operations_match_xla(group, size):
    rng, count = np.random.default_rng(size), 67
    # Some of these indices are far out of range.
    places = np.concatenate([rng.integers(-size - 2, size + 3, count - 2), [2**30, -(2**30)]])
    batch = rng.normal(size=(count, size, size)), rng.normal(size=(count, size)), places
    matches_xla(group, *batch, tol=1e-9)
