"""Seeded random programs, with shared subexpressions, updates and control flow."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SIZES = (1, 2, 3, 4, 5, 6, 8, 9, 12, 17, 40)


class Writer:
    """Each method makes an array from earlier ones, by choices that the seed fixes.

    A `strict` program is NaN wherever a value differs from itself. XLA doesn't promise that.
    """

    def __init__(self, seed, pool, strict, depth=0):
        self.rng, self.pool = np.random.default_rng(seed), list(pool)
        self.strict, self.depth, self.totals = strict, depth, []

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
        moves += [self.product, self.read, self.write, self.updates]
        moves += [self.multiply_add, self.multiply_add, self.compare, self.compare]
        loops = [self.repeat, self.repeat_each, self.scan, *[self.repeat_updates] * 2]
        moves += [self.branch, *loops] * (self.depth < 2)
        for _ in range(steps):
            self.pool.append(self.choose(moves)())
        return self

    def outputs(self):
        """The last arrays, and the sums of some others, which are so used more than once."""
        sums = [jnp.sum(a) for a in self.pool if self.rng.random() < 0.3]
        return jnp.concatenate([a.ravel()[:40] for a in (*self.pool[-3:], *sums, *self.totals)])

    def inner(self, shape):
        """A function that closes over the present arrays, and is the same at every trace."""
        seed, pool = self.rng.integers(2**31), list(self.pool)

        def function(*args):
            writer = Writer(seed, [*pool, *args], self.strict, self.depth + 1).grow(3)
            return jnp.sin(jnp.resize(writer.pool[-1], shape))

        return function

    def unary(self):
        return self.choose([jnp.sin, jnp.tanh, jnp.negative, lambda a: jnp.exp(-a * a)])(self.any())

    def binary(self):
        first = self.any()
        functions = [jnp.add, jnp.multiply, lambda a, b: a / (2 + b * b), lambda a, b: a / 2 + b]
        functions += [lambda a, b: jnp.where(a > 0.123, a, b), jnp.maximum]
        return self.choose(functions)(first, self.shaped(first.shape))

    def multiply_add(self):
        first = self.any()
        second = self.choose([first, self.shaped(first.shape), self.rng.normal(size=first.shape)])
        product, term = first * second, self.shaped(first.shape)
        self.pool.append(product)
        if self.rng.random() < 0.5:
            self.totals.append(jnp.sum(product))
        return self.choose([jnp.add, jnp.subtract])(*[product, term][:: self.choose([1, -1])])

    def compare(self):
        """An array against its own reduction, for which it is computed a second time."""
        source = jnp.atleast_1d(self.choose([self.any, self.multiply_add])())
        axis = self.rng.integers(source.ndim)
        extreme, place = self.choose([(jnp.max, jnp.argmax), (jnp.min, jnp.argmin)])
        found = jnp.take_along_axis(source, place(source, axis, keepdims=True), axis)
        best = extreme(lax.stop_gradient(source), axis, keepdims=True)
        is_there = self.choose([source == best, source - best == 0]).any(axis, keepdims=True)
        result = jnp.tanh(jnp.where(is_there | ~self.strict, found, jnp.nan)).squeeze(axis)
        self.totals.append(jnp.sum(result))
        return result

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

    def write(self, target=None):
        target = self.matrix() if target is None else target
        several = [self.index() + self.rng.integers(0, 4, 10) for _ in range(2)]
        places = [self.index(), (slice(None), self.index()), (self.index(), self.index())]
        kind = self.choose(["set", "add", "add", "max", "slice", "apply"])
        if kind == "slice":
            part = self.shaped(tuple(-(-n // 2) for n in target.shape))
            return lax.dynamic_update_slice(target, part, (self.index(), self.index()))
        # Which of two values for one place is kept is undefined.
        at = target.at[self.choose(places + [tuple(several)] * 3 * (kind != "set"))]
        if kind == "apply":  # JAX can't differentiate it.
            return target + lax.stop_gradient(target).at[at.index].apply(jnp.cos)
        return getattr(at, kind)(self.shaped(jax.eval_shape(at.get).shape))

    def updates(self, target=None):
        """Several updates, each of the first array or of an earlier update."""
        versions = [self.matrix() if target is None else target]
        for _ in range(self.rng.integers(2, 4)):
            versions.append(self.write(self.choose([versions[0], self.choose(versions)])))
        last = versions[self.rng.integers(3) :]
        return sum(last[1:], last[0]) / len(last)

    def repeat_updates(self):
        # A matrix with short sides is held in registers and in memory at once.
        short = self.shaped(tuple(self.rng.integers(5, 11, 2).tolist()))
        start = self.choose([self.matrix(), short, short])
        seed, pool = self.rng.integers(2**31), list(self.pool)

        def step(_, carry):
            writer = Writer(seed, [*pool, *carry], self.strict, self.depth + 1)
            new = writer.updates(carry[0])
            return writer.choose([(new, carry[0]), (new, carry[1]), (carry[1], new)])

        count = self.choose([12, self.index() % 5])
        return jnp.tanh(sum(lax.fori_loop(0, count, step, (start, -start))))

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
