"""Seeded random programs with control flow, on both back ends."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxlm._linear.residual import Modes, Residual

from ..common import slow_unless
from .compare import agree, matches_xla, on_backend

SIZES = (1, 2, 3, 4, 5, 8, 9, 12, 17, 40)
SEEDS = range(int(os.environ.get("RANDOM_PROGRAMS", 16)))
ONCE_WRONG = [114]  # a large product over an axis of length one


class Writer:
    """Each method makes an array from earlier ones, by choices that the seed fixes."""

    def __init__(self, seed, pool, depth=0):
        self.rng, self.pool, self.depth = np.random.default_rng(seed), list(pool), depth

    def choose(self, options):
        return options[self.rng.integers(len(options))]

    def any(self):
        return self.pool[-1] if self.rng.random() < 0.5 else self.choose(self.pool)

    def shaped(self, shape):
        """An earlier array, reshaped or broadcast."""
        source = self.choose([a for a in self.pool if a.shape == shape] or self.pool)
        if source.shape != shape and self.rng.random() < 0.5:
            return jnp.broadcast_to(jnp.resize(source, shape[-1:]), shape)
        return jnp.resize(source, shape)

    def matrix(self):
        source = self.any()
        return source if source.ndim == 2 else jnp.outer(source, self.shaped((self.choose(SIZES),)))

    def index(self):
        return (7.3 * self.shaped(())).astype(int)

    def grow(self, steps):
        moves = [self.unary, self.binary, self.binary, self.layout, self.join, self.reduce]
        moves += [self.product, self.read, self.write]
        moves += [self.branch, self.repeat, self.repeat_each, self.scan] * (self.depth < 2)
        for _ in range(steps):
            self.pool.append(self.choose(moves)())
        return self

    def inner(self, shape):
        """A function that closes over the present arrays, and is the same at every trace."""
        seed, pool = self.rng.integers(2**31), list(self.pool)

        def function(*args):
            writer = Writer(seed, [*pool, *args], self.depth + 1).grow(3)
            return jnp.sin(jnp.resize(writer.pool[-1], shape))

        return function

    def unary(self):
        return self.choose([jnp.sin, jnp.tanh, jnp.negative, lambda a: jnp.exp(-a * a)])(self.any())

    def binary(self):
        first = self.any()
        functions = [jnp.add, jnp.multiply, lambda a, b: a / (2 + b * b)]
        functions += [lambda a, b: jnp.where(a > 0.123, a, b), jnp.maximum]
        return self.choose(functions)(first, self.shaped(first.shape))

    def layout(self):
        moves = [jnp.transpose, jnp.ravel, jnp.flip, lambda a: a[::2], lambda a: a[:, -1]]
        return self.choose([*moves, lambda a: jnp.pad(a, 1), lambda a: a.reshape(a.shape[::-1])])(
            self.matrix()
        )[:60]

    def join(self):
        first = self.matrix()
        return jnp.concatenate([first, self.shaped((self.choose(SIZES), first.shape[1]))])[-50:]

    def reduce(self):
        function = self.choose([jnp.mean, jnp.max, jnp.cumsum])
        return jnp.tanh(function(self.matrix(), self.choose([0, 1, -1])))

    def product(self):
        left = self.matrix()
        right = self.choose([left.T, self.shaped((left.shape[1], self.choose(SIZES)))])
        return jnp.tanh(left @ right / len(right))

    def read(self):
        return self.matrix()[self.index() + self.rng.integers(0, 4, self.choose([(), (3,), (11,)]))]

    def write(self):
        target = self.matrix()
        return self.choose([lambda at: at.set, lambda at: at.add])(target.at[self.index()])(
            self.shaped(target.shape[1:])
        )

    def branch(self):
        usual = self.any()
        sides = [self.choose([lambda: usual, self.inner(usual.shape)]), self.inner(usual.shape)]
        return lax.switch(self.index() % 2, sides)

    def repeat(self):
        start = self.any()
        body = self.inner(start.shape)
        return lax.fori_loop(0, self.index() % 4, lambda _, c: (body(*c), c[0]), (start, start))[1]

    def repeat_each(self):
        halve = lambda v: lax.while_loop(lambda v: jnp.abs(v[0]) > 0.123, lambda v: v / 2, v)
        return jax.vmap(halve)(self.matrix())

    def scan(self):
        start, rows = self.shaped((self.choose(SIZES),)), self.matrix()[:12]
        body = self.inner(start.shape)
        return lax.scan(
            lambda c, row: (0.5 * body(row, c), c), start, rows, reverse=self.choose([False, True])
        )[1]


@pytest.mark.parametrize("seed", [*ONCE_WRONG, *(slow_unless(s < 5, s) for s in SEEDS)])
def test_a_random_program_agrees_on_both_back_ends(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    x, y = (rng.normal(size=(37, rng.choice(SIZES[:-1]))) for _ in range(2))
    shared = rng.normal(size=rng.choice(SIZES, 2))

    def program(x, y):
        def residual(x):
            return jnp.concatenate(
                [
                    a.ravel()[:40]
                    for a in Writer(seed, [jnp.asarray(shared), y, x]).grow(9).pool[-3:]
                ]
            )

        # Every other program is differentiated as a solve would do it.
        return Residual(residual, Modes(True, False, "fwd")).rows(x) if seed % 2 else residual(x)

    matches_xla(program, x, y, tol=1e-8)
    native = jax.jit(jax.vmap(on_backend(program)))(x, y)
    monkeypatch.setenv("JAXLM_BACKEND", "xla")
    agree(jax.jit(jax.vmap(on_backend(program)))(x, y), native, 1e-8)
