import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import jaxlm

from ..common import close

KEY = jax.random.key(0)


def test_starts_are_stratified_and_more_even_than_random_ones():
    starts = np.asarray(jaxlm.sample_starts(KEY, ([0, 0, 0], 1), 200))
    np.testing.assert_array_equal(np.sort(np.floor(200 * starts), axis=0).T, [np.arange(200)] * 3)
    random = np.random.default_rng(0).random((200, 3))
    assert qmc.discrepancy(np.array(starts)) < qmc.discrepancy(random) / 5


def test_starts_take_the_structure_of_the_bounds():
    starts = jax.jit(lambda top: jaxlm.sample_starts(KEY, (1, {"a": top, "b": 2}), 10))(
        jnp.array([3.0, 4.0])
    )
    assert starts["a"].shape == (10, 2) and 1 <= starts["b"].min() < starts["b"].max() <= 2
    with pytest.raises(ValueError, match="finite"):
        jaxlm.sample_starts(KEY, (0, np.inf), 10)


def test_best_skips_failures_and_is_differentiable():
    def lowest(theta):
        fn = lambda x: jnp.array([x**2 - theta**2, 0.1 * (x - theta)])
        return jaxlm.best(
            jax.vmap(lambda x0: jaxlm.least_squares(fn, x0))(jnp.array([jnp.nan, -3, 3]))
        ).x

    close(jax.jit(jax.value_and_grad(lowest))(2.0), [2, 1])


def test_distinct_finds_all_nine_roots_of_himmelblaus_gradient():
    gradient = jax.grad(lambda p: (p[0] ** 2 + p[1] - 11) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2)
    sols = jax.vmap(lambda x0: jaxlm.root(gradient, x0))(
        jaxlm.sample_starts(KEY, (-5, [5, 5]), 300)
    )
    roots, counts = jaxlm.distinct(sols)
    assert len(counts) == 9 and counts.sum() == sols.success.sum()
    assert np.abs(roots.x - np.array([3, 2])).sum(axis=1).min() < 1e-9
    assert len(jaxlm.distinct(sols, tol=100)[1]) == 1


def test_distinct_with_one_root_at_the_origin_and_with_none():
    starts = jaxlm.sample_starts(KEY, (-1, [1, 1]), 50)
    solve = lambda c: jax.vmap(lambda x0: jaxlm.root(lambda x: jnp.exp(x + 0.3 * x[::-1]) - c, x0))(
        starts
    )
    assert jaxlm.distinct(solve(1.0))[1].tolist() == [50]
    assert jaxlm.distinct(solve(-1.0))[0].x.shape == (0, 2)
