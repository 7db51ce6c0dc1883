"""The answer is for `fn` as it is now, and equal programs compile once."""

import gc

import equinox as eqx
import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlm
from jaxlm._backends import lowering

from ..common import CLEAN, T, close, compilations, solved


class Model:
    def __init__(self):
        self.scale, self.shifts = 1.0, np.zeros(2)

    def residual(self, x):
        return x - self.scale - self.shifts

    def curve(self, t, a):
        return a * self.scale * jnp.exp(-0.7 * t)


def test_a_changed_attribute_or_array_is_seen_without_compiling():
    model = Model()

    def answers():
        return [
            jaxlm.root(model.residual, np.zeros(2)).x,
            jaxlm.curve_fit(model.curve, T, CLEAN).params,
            jax.grad(lambda c: jaxlm.implicit(lambda x: model.scale * x - c, 1.0))(1.0),
            jaxlm.batched(lambda c: jaxlm.root(lambda x: x - c * model.scale, 0.0).x)(np.ones(3)),
        ]

    answers()
    model.scale, model.shifts[1] = 4.0, 1
    with compilations() as compiled:
        found = answers()
    for value, expected in zip(found, [[4, 5], [0.5], 0.25, [4, 4, 4]], strict=True):
        close(value, expected)
    assert not compiled


def test_fresh_lambdas_with_numbers_in_loops_and_branches_compile_once():
    def solve(a):
        def fn(x):
            grown = lax.scan(lambda c, _: (a * c, None), x, length=2)[0]
            shifted = lax.while_loop(lambda c: c[0] < 1, lambda c: (1, c[1] + a), (0, grown))[1]
            return lax.cond(x > -99, lambda: jax.nn.relu(shifted) - 3 * a, lambda: x)

        return jaxlm.root(fn, 1.0)

    solved(solve(1.0), 2)
    with compilations() as compiled:
        found = [solve(a) for a in (2.0, 0.5)]
    close([sol.x for sol in found], [1, 4])
    assert not compiled


def test_programs_that_differ_only_in_a_setting_or_a_jitted_constant_are_told_apart():
    for power in (2, 3):
        solved(jaxlm.root(lambda x, n=power: x**n - 64, 5.0), 64 ** (1 / power))
    for table in (np.array([1.0, 2]), np.array([3.0, 4])):
        solved(jaxlm.root(jax.jit(lambda x, table=table: x - table), np.zeros(2)), table)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_changed_rule_is_seen(kind):
    def slope_with(factor):
        if kind == "jvp":
            f = jax.custom_jvp(lambda c: c)
            f.defjvp(lambda p, t: (f(*p), factor * t[0]))
        else:
            f = jax.custom_vjp(lambda c: c)
            f.defvjp(lambda c: (c, None), lambda _, g: (factor * g,))
        return jax.grad(lambda c: jaxlm.implicit(lambda x: x - f(c), c))(1.0)

    close([slope_with(2.0), slope_with(3.0)], [2, 3])
    with compilations() as compiled:
        close(slope_with(2.0), 2)
    assert not compiled


def test_updated_weights_of_a_module_with_an_integer_field():
    class Layer(eqx.Module):
        weights: jax.Array
        heads: int

        def __call__(self, z):
            return (z * self.weights).reshape(self.heads, -1).ravel() - 1

    for weight in (2.0, 4.0):
        solved(jaxlm.root(Layer(jnp.full(3, weight), 3), jnp.zeros(3)), 1 / weight)


@pytest.mark.slow
def test_old_programs_are_freed(monkeypatch):
    def live():
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    monkeypatch.setattr(lowering, "CACHE_SIZE", 2)
    attach = lowering.compiled(jaxlm._problems.implicit._attach)
    monkeypatch.setattr(jaxlm._problems.implicit, "_attach", attach)
    counts = []
    for power in range(2, 8):
        jaxlm.implicit(lambda x, n=power: x**n - 1, 1.0)
        counts.append(live())
    assert counts[-1] == counts[1] > counts[0]
