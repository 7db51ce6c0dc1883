"""Patterns that are factored on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._sparse import cholesky, factors
from jaxlm._sparse.structure import Structure

from ..common import close

RNG = np.random.default_rng(0)
COUNT = 150
ENDS = RNG.integers(COUNT, size=(2, 6 * COUNT))
TRUE = RNG.normal(size=COUNT)
EDGES = np.eye(COUNT)[ENDS[0]] - np.eye(COUNT)[ENDS[1]]


def misfit(x, weight):
    return jnp.sinh(x[ENDS[0]] - x[ENDS[1]]) - weight * (EDGES @ TRUE).astype(x.dtype), x[0]


def solve(weight):
    start = jnp.zeros(COUNT, weight.dtype)
    return jaxlm.least_squares(misfit, start, (weight,), linear_solver=jaxlm.Sparse())


def test_a_batch_is_solved_and_an_error_on_the_host_reaches_the_caller(backend, monkeypatch):
    run, weights = jax.jit(jax.vmap(solve)), np.float32([1e-3, np.nan, 3])

    def fail(*_):
        raise MemoryError("no room for the factor")

    with monkeypatch.context() as patch, pytest.raises(Exception, match="no room"):
        patch.setattr(factors.HostFactors, "factor", fail)
        jax.block_until_ready(run(weights))
    sol = run(weights)
    assert sol.success.tolist() == [True, False, True]
    close(sol.x[0] / 1e-3, TRUE - TRUE[0], 1e-4)
    close(jax.grad(lambda x: jnp.sum(misfit(x, 3.0)[0] ** 2))(sol.x[2].astype(float)), 0, 1e-2)


@pytest.mark.parametrize("has_cholmod", [True, False])
def test_either_library_solves_the_normal_equations(has_cholmod, monkeypatch):
    if not has_cholmod:
        monkeypatch.setattr(cholesky, "cvxopt", lambda: None)
    monkeypatch.setattr(factors, "_kept", {})
    monkeypatch.setattr(factors, "_KEPT_FACTORS", 2)  # so that an analysis is used again
    host, rng = factors.HostFactors(Structure(EDGES, True)), np.random.default_rng(1)
    for _ in range(5):
        matrix, free = EDGES * rng.integers(3, size=EDGES.shape), rng.random(COUNT) < 0.9
        inputs = matrix[EDGES != 0], rng.random(COUNT), free
        normal = (matrix * free).T @ (matrix * free) + np.diag(np.where(free, inputs[1], 1))
        (solution,) = host.solve(TRUE, host.factor(*inputs)[1], *inputs)
        close(normal @ solution, TRUE, 1e-11)
    kinds = {isinstance(kept.factor, cholesky.Factor) for kept in factors._kept.values()}
    assert kinds == {has_cholmod}
