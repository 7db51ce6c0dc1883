"""JAX's own tools, inside and around a solve."""

import dataclasses
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify, sparse

import jaxlm

from ..common import CLEAN, NOISY, NOISY_FIT, T, close, name_of, slow_unless


def cubic(x, c):
    """Its root is 1 at c = 2, -1 at c = -2, and 3 at c = 30."""
    return x**3 + x - c


def logarithm(start):
    return jaxlm.root(lambda x: jnp.log(x) + 5, start).x


def decay(t, a, k):
    return a * jnp.exp(-k * t)


def test_debug_nans_names_the_operation_in_fn_and_the_member():
    with jax.debug_nans(True):
        with pytest.raises(FloatingPointError, match="encountered in log"):
            logarithm(-1.0)
        with pytest.raises(FloatingPointError, match="(?s)encountered in log.*member 1"):
            jax.vmap(lambda start: jaxlm.root(jnp.log, start))(jnp.array([2.0, -1]))


def test_debug_nans_reaches_fits_and_batched():
    with jax.debug_nans(True):
        with pytest.raises(FloatingPointError, match="encountered in log"):
            jaxlm.curve_fit(lambda t, a: jnp.log(-a) * t, T, CLEAN)
        with pytest.raises(FloatingPointError, match="(?s)encountered in log.*member 1"):
            jaxlm.batched(lambda start: jaxlm.root(jnp.log, start))(np.array([2.0, -1]))


def test_debug_nans_lets_a_solve_recover_from_a_nan_trial_and_be_singular():
    total = lambda c: jaxlm.root(lambda x: jnp.array([1, 2]) * (x.sum() - c), jnp.zeros(2)).x.sum()
    with jax.debug_nans(True):
        close(logarithm(4.0), np.exp(-5))  # The first full step makes x negative.
        close(jax.grad(total)(1.0), 1)


def test_debug_nans_explains_the_padding_of_history():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="Leave out `history`"):
        jaxlm.root(cubic, 0.0, (2.0,), history=True)


def checked(x, c):
    checkify.check(c > 0, "c is {c}", c=c)
    checkify.check(jnp.all(x < 5), "x is too large")
    return cubic(x, c)


def test_checkify_reports_each_members_first_error_and_changes_no_value(backend):
    solve = checkify.checkify(lambda c: jaxlm.root(checked, 0.0, (c,)).x)
    errors, x = jax.jit(jax.vmap(solve))(jnp.array([2.0, -2, 30]))
    close(x, [1, -1, 3])
    # Only the first trial of the last member, near 30, is too large.
    first, second = errors.get().splitlines()
    assert "index 1: c is -2.0" in first and "index 2: x is too large" in second


@pytest.mark.parametrize(
    "solver", [None, *(slow_unless(False, s) for s in (jaxlm.CG(), jaxlm.Sparse()))], ids=name_of
)
def test_checkify_goes_around_a_gradient(solver):
    root = lambda c: jaxlm.least_squares(checked, jnp.zeros(2), (c,), linear_solver=solver).x[0]
    slope = jax.jit(checkify.checkify(jax.grad(root)))
    (sound, good), (error, bad) = slope(2.0), slope(-2.0)
    assert sound.get() is None and "c is -2.0" in error.get()
    close([good, bad], 1 / 4)


def test_checkify_reaches_functions_that_solve_nothing():
    error, variance = checkify.checkify(lambda c: jaxlm.covariance(checked, 1.0, (c,)))(-2.0)
    assert "c is -2.0" in error.get()
    close(variance, 1 / 16)


@pytest.mark.slow
def test_a_debug_check_is_silent_without_checkify():
    def fn(x, c):
        checkify.debug_check(c > 0, "c is negative")
        return cubic(x, c)

    solve = lambda c: jaxlm.root(fn, 0.0, (c,)).x
    close(solve(-2.0), -1)
    assert "c is negative" in checkify.checkify(solve)(-2.0)[0].get()


def test_ordered_callbacks_keep_their_place_in_the_program():
    seen = []
    note = lambda value: jax.debug.callback(lambda v: seen.append(float(v)), value, ordered=True)

    @jax.jit
    def solve(c):
        note(-7.0)
        x = jaxlm.root(lambda x: (note(x), cubic(x, c))[1], 0.5).x
        note(-8.0)
        return x

    close(solve(2.0), 1)
    jax.effects_barrier()
    assert seen[:2] == [-7, 0.5] and seen[-1] == -8
    close(seen[-2], 1)


@pytest.mark.parametrize("count", [5, 0])
def test_batched_takes_and_returns_random_keys(count):
    def solve(key, common):
        x = jaxlm.root(cubic, 0.0, (jax.random.uniform(key),)).x
        return cubic(x, 0), jax.random.fold_in(key, 1), common

    keys = jax.random.split(common := jax.random.key(0), count)
    values, folded, commons = jaxlm.batched(solve, (0, None), chunk_size=2)(keys, common)
    close(values, jax.vmap(jax.random.uniform)(keys))
    assert jnp.all(folded == jax.vmap(jax.random.fold_in, (0, None))(keys, 1))
    assert commons.shape == (count,) and jnp.all(commons == common)


def test_a_key_among_the_unknowns_is_refused():
    with pytest.raises(TypeError, match="`x0` .* random key.*`args`"):
        jaxlm.least_squares(lambda p: p["w"] - 1, {"w": 0.0, "key": jax.random.key(0)})


@pytest.mark.slow
def test_members_may_have_their_own_bcoo_matrices():
    dense = np.random.default_rng(0).uniform(1, 2, (5, 3, 2)) * [[1, 0], [0, 1], [1, 1]]
    dense[2] *= [1, 1e3]
    matrices = sparse.BCOO.fromdense(dense, n_batch=1)
    solve = lambda matrix: jaxlm.least_squares(lambda x: matrix @ x - 1, jnp.ones(2)).x
    close(jax.vmap(solve)(matrices), np.linalg.pinv(dense) @ np.ones(3))
    with pytest.raises(TypeError, match="BCOO argument.*`data` and `indices`"):
        jaxlm.batched(solve)(matrices)


def test_an_export_that_returns_a_fit_can_be_serialised():
    start = {"k": 1.0, "a": NOISY_FIT[0]}
    fit = jax.jit(lambda y: jaxlm.curve_fit(decay, T, y, start, fixed="a", history=True))
    exported = jax.export.export(fit)(NOISY)
    restored = jax.export.deserialize(exported.serialize())
    assert restored.out_tree == exported.out_tree
    found = restored.call(NOISY)
    close(found.params["k"], NOISY_FIT[1], 1e-6)
    assert "fixed" in found.report() and found.solution.history.accepted[0]


@pytest.mark.parametrize("platform", ["cpu", "tpu"])
def test_an_export_that_would_call_python_is_refused_with_its_cause(platform):
    solve = jax.jit(lambda c: jaxlm.root(cubic, 0.0, (c,), verbose=True).x)
    with pytest.raises((NotImplementedError, ValueError), match="`verbose`.*Leave that out"):
        jax.export.export(solve, platforms=[platform])(2.0)


def test_a_stored_export_opens_in_every_later_release():
    """It has only the structures of the results, and returns 2.0 for each array. Never renew it."""
    stored = Path(__file__).with_name("results.jaxexport").read_bytes()
    fit = jax.export.deserialize(bytearray(stored)).call(np.float32(2))
    assert list(fit.params) == ["k", "a"] and fit._parameters.held == {"a"} and fit._level == 0.9
    assert isinstance(fit.solution.history, jaxlm.History) and fit.solution.aux is None
    chex.assert_trees_all_close(jax.tree.leaves(fit), [2.0] * 28)


def test_a_stored_fit_without_the_factor_of_its_covariance_still_propagates():
    fit = jaxlm.curve_fit(lambda x, a, b, c: a * x + b + c, np.arange(9), NOISY, fixed="c")
    _, error = jaxlm.propagate(jnp.sum, dataclasses.replace(fit, _root=None))
    close(error, np.polyfit(np.arange(9), NOISY, 1, cov=True)[1].sum() ** 0.5)
