"""Patterns against dense Jacobians at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax

import jaxlm
from jaxlm._problems.equations import pose
from jaxlm._problems.options import Options
from jaxlm._sparse.matrices import Pattern
from jaxlm._tracing.vectors import Layout

from ..common import close

SIZE = 48
PLACES = np.random.default_rng(0).integers(-SIZE, SIZE, 30)
BANDED = np.eye(SIZE) + np.eye(SIZE, k=3)
EXACT = {
    "moves": lambda x: jnp.pad(jnp.roll(x, 1).reshape(6, 8).T[::-1, 1::2], 1) + x[0],
    "joins": lambda x: jnp.stack(jnp.split(jnp.tile(x, 2), 4), 1).sum(1),
    "gather": lambda x: x[PLACES] * x.at[2 * PLACES].get(mode="fill", fill_value=1),
    "scatter": lambda x: x.at[PLACES].add(x[:30] ** 2).at[np.array([3, 5])].set(x[:2]),
    "slices": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (9,), (4,)), (2,)),
    "mask": lambda x: jnp.where(np.arange(SIZE) % 3 == 0, x, x[::-1]),
    "matrices": lambda x: BANDED @ x + jnp.sin(x) @ BANDED,
    "blocks": lambda x: jnp.einsum("bij,bj->bi", x[:32].reshape(8, 2, 2), x[32:].reshape(8, 2)),
    "solves": lambda x: jax.vmap(jnp.linalg.solve)(x[:32].reshape(8, 2, 2), x[32:].reshape(8, 2)),
    "stencil": lambda x: jax.scipy.signal.convolve2d(x.reshape(6, 8), np.ones((3, 2)), "same"),
    "complex": lambda x: jnp.exp(1j * x[1:]) * x[:-1],
    "special functions": lambda x: jnp.polyval(np.arange(1.0, 5), x) + jnp.sinc(x[::-1]),
    "map": lambda x: lax.map(jnp.prod, x.reshape(-1, 3)),
    "scan": lambda x: lax.scan(lambda c, row: (row, c * row), x[:2], x.reshape(-1, 2))[1],
    "counter": lambda x: lax.fori_loop(0, 5, lambda i, y: y.at[i].add(x[i + 7]), x),
    "a long row": lambda x: jnp.append(x * x[0], jnp.sum(x**2)),
}
CONSERVATIVE = {
    "branches": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.flip, x) + jnp.maximum(x, 0)[::-1],
    "index from x": lambda x: x.reshape(6, 8)[jnp.argmax(x[:6])],
    "while": lambda x: lax.while_loop(
        lambda y: y[0, 0] ** 2 < 9, lambda y: 2 * y.T, x[:36].reshape(6, 6)
    ),
    "along an axis": lambda x: jnp.sort(jnp.cumsum(x.reshape(-1, 3), 1), 1),
    "inner solves": lambda x: jax.vmap(lambda c: jaxlm.implicit(lambda y: y - c, c))(x),
}


def structure_of(fn, x0, *args):
    equations, _ = pose(fn, x0, args, Options(linear_solver=jaxlm.Sparse()), needs_root=False)
    return equations.settings.solver.pattern, equations.value


@pytest.mark.parametrize("name", EXACT | CONSERVATIVE)
def test_the_pattern_covers_the_jacobian_everywhere(name):
    structure, fn = structure_of((EXACT | CONSERVATIVE)[name], np.zeros(SIZE))
    points = np.random.default_rng(1).normal(size=(8, SIZE))
    seen, found = (
        np.any(jax.jit(jax.vmap(jax.jacfwd(fn)))(points) != 0, 0),
        structure.pattern.toarray(),
    )
    assert not np.any(seen & ~found) and found.mean() < 0.2
    assert name in CONSERVATIVE or np.array_equal(seen, found)


def test_a_long_row_and_a_shared_column_cost_one_pass_each():
    x = np.linspace(1, 2, SIZE)
    structure, fn = structure_of(EXACT["a long row"], x)
    push, pull = jax.linearize(fn, x)[1], lambda u: jax.vjp(fn, x)[1](u)[0]
    entries = Pattern(structure, None, Layout.of(x)).matrix(push, pull, x).entries
    close(entries, jax.jacfwd(fn)(x)[structure.rows, structure.columns])
    assert (structure.colours.max() + 1, structure.is_long.sum()) == (2, 1)


def test_new_indices_get_a_new_pattern():
    for places in (np.arange(9), np.arange(9)[::-1]):
        structure, _ = structure_of(lambda x, i: x[i], np.zeros(9), places)
        np.testing.assert_array_equal(structure.columns, places)


@pytest.mark.parametrize(
    ("fn", "words"), [(lambda x, i: x[i], "gather"), (lambda x, _: jnp.fft.fft(x), "fft")]
)
def test_too_dense_is_refused_at_once(fn, words):
    solve = lambda i: jaxlm.root(fn, jnp.zeros(10**5), (i,), linear_solver=jaxlm.Sparse())
    with pytest.raises(ValueError, match=f"`{words}`.*pattern="):
        jax.eval_shape(solve, np.arange(10**5))


def test_a_given_pattern_is_checked():
    fn = lambda x, i: x + 0.3 * x[i] ** 2 - 1
    places, identity = np.roll(np.arange(20), 1), scipy.sparse.eye_array(20)
    solve = lambda pattern: jax.jit(
        lambda i: jaxlm.root(fn, np.zeros(20), (i,), linear_solver=jaxlm.Sparse(pattern))
    )
    with pytest.raises(ValueError, match=r"shape \(20, 20\)"):
        solve(np.ones((20, 19), bool))(places)
    checked = solve(identity + identity.tocsr()[places])
    close(checked(places).x, (2.2**0.5 - 1) / 0.6)
    # The entries that it misses are zero at the start.
    assert checked(places[::-1]).status == jaxlm.Status.INVALID_INPUT
