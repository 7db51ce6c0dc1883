"""Jacobians from packed tangents, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxlm._tracing.jaxprs import equations, output_types
from jaxlm._tracing.tangents import transposed_matrix

from ..common import close
from ..problems import models

RNG = np.random.default_rng(0)
A, B, T = RNG.normal(size=(24, 24)), RNG.normal(size=(2, 5, 4)), np.linspace(0, 1, 7)


@jax.custom_jvp
def with_odd_rule(x):
    return x**2


with_odd_rule.defjvp(lambda x, t: (x[0] ** 2, jnp.where(t[0] == 0, 0.5, 2 * x[0] * t[0] + 1)))


def by_scalars(p):
    return sum(p[i] * jnp.sin(p[i + 1] * T + p[i + 2]) for i in range(0, 24, 3)) / (1 + T)


def recurrent(p):
    state = p[:4]
    for i in range(12):
        state = jnp.tanh(p[4:20].reshape(4, 4) @ state + p[20 + i % 4] * jnp.roll(state, 1))
    return state


FUNCTIONS = {
    "layer": lambda p: jnp.tanh(A @ p) - p,
    "strides": lambda p: jnp.sum(p[::3] * jnp.exp(-p[1::3] * T[:, None]) + p[:1:-3], 1),
    "rows": lambda p: jnp.stack([a * b for a, b in p.reshape(2, 2, 6).transpose(1, 0, 2)], 1),
    "stencil": lambda p: jnp.diff(jnp.pad(p, 1), 2) + jnp.exp(p),
    "grid": lambda p: jnp.pad(p.reshape(4, 6), ((0, 0), (1, 2)))[1:, :-2] ** 2,
    "batched product": lambda p: jnp.einsum("bij,bjk->kbi", B, jnp.sin(p.reshape(2, 4, 3))),
    "two sums": lambda p: jnp.einsum("jkb,bij->ik", p.reshape(4, 3, 2), B),
    "outer": lambda p: jnp.outer(p[:5], p[3:]).sum(0) + jnp.outer(p[3:], T).reshape(7, 21)[2],
    "choice": lambda p: jnp.where(p > 0, p**2, jnp.maximum(p[::-1], 0.1)) - jnp.clip(p, -1, 1),
    "joined": lambda p: jnp.concatenate([p[:3] * p[5], jnp.ones(2), jnp.cumsum(p) / p[0]]),
    "indices": lambda p: p[np.array([3, 3, 9])].at[1].add(p[0]) * lax.dynamic_slice(p, [22], [3]),
    "complex": lambda p: jnp.abs(jnp.fft.fft(p[:12] + 1j * p[12:])) + jnp.convolve(p[:8], p[:5]),
    "solve": lambda p: jnp.linalg.solve(p[:16].reshape(4, 4), p[16:20]) * jnp.prod(p[20:]),
    "branch": lambda p: lax.cond(p[0] > 0, jnp.sin, jnp.cos, jax.checkpoint(jnp.tanh)(p)),
    "constant": lambda p: jnp.append(p[:0], T),
    "narrow": lambda p: (p.astype("f") ** 2).astype(p.dtype).reshape(2, 1, 12).mean((0, 1)),
    "scalars": by_scalars,
    "recurrent": recurrent,
}


def packed_jacobian(function, x):
    return transposed_matrix(jax.linearize(function, x)[1], x).T


@pytest.mark.parametrize("name", FUNCTIONS)
def test_both_modes_give_jaxs_jacobian(name):
    function, x = lambda p: FUNCTIONS[name](p).ravel(), RNG.normal(size=24)

    def all_three(x):
        value, pull = jax.vjp(function, x)
        reverse = transposed_matrix(lambda u: pull(u)[0], value)
        return packed_jacobian(function, x), reverse, jax.jacfwd(function)(x)

    forward, reverse, expected = jax.jit(all_three)(x)
    close([forward, reverse], [expected] * 2, 1e-6 if name == "narrow" else 1e-12)


def test_a_rule_that_isnt_linear_means_what_it_does_to_jacfwd():
    function = lambda p: jnp.concatenate([with_odd_rule(p[:5]) + p[5:10], jnp.ones(2)])
    x = RNG.normal(size=24)
    close(packed_jacobian(function, x), jax.jacfwd(function)(x), 1e-12)


def test_no_array_of_a_spectrum_is_larger_than_its_jacobian():
    fn, x0, y = models.spectrum(peaks=10, points=50)
    jaxpr = jax.make_jaxpr(lambda x: packed_jacobian(lambda x: fn(x, y), x))(x0)
    assert max(aval.size for eqn in equations(jaxpr) for aval in output_types(eqn)) == 30 * 50
