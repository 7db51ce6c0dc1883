import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm import GradientLM, LineSearchLM, Status, TwoStepLM

from ..common import METHODS, NOISY, NOISY_FIT, close, decay, name_of, solved
from ..problems import bergou, mgh, networks
from . import twins

TWINS = {
    GradientLM: twins.gradient_lm,
    TwoStepLM: twins.two_step_lm,
    LineSearchLM: twins.line_search_lm,
}


def iterates(sol):
    return np.asarray(sol.history.x)[np.asarray(sol.history.accepted)]


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("rosenbrock", 2),
        ("helical_valley", 3),
        ("box3d", 3),
        ("powell_singular", 4),
        ("bard", 3),
        ("osborne2", 11),
    ],
)
def test_gradient_lm_reproduces_its_paper(name, size):
    row, converged = bergou.rerun(name, size)
    assert converged
    np.testing.assert_allclose(row, bergou.PRINTED[name, size], rtol=5e-3)


@pytest.mark.parametrize(
    "method",
    [
        GradientLM(),
        TwoStepLM(),
        TwoStepLM(alpha=0.5, corrections=0),
        TwoStepLM(corrections=2),
        LineSearchLM(),
    ],
    ids=name_of,
)
@pytest.mark.parametrize("name", ["rosenbrock", "helical_valley"])
def test_iterates_match_a_numpy_twin(method, name):
    problem = mgh.PROBLEMS[name]
    fn, jac = jax.jit(problem.fn), jax.jit(jax.jacfwd(problem.fn))
    for start in problem.starts[:2]:
        sol = jaxlm.root(problem.fn, start, method=method, history=True, atol=1e-9)
        ours = iterates(sol)
        twin = TWINS[type(method)](
            lambda x: np.asarray(fn(x)), lambda x: np.asarray(jac(x)), start, method
        )
        assert sol.success
        close(ours, list(itertools.islice(twin, len(ours))), 1e-6)


def _regular(x):
    return jnp.array([jnp.expm1(x[0]) + x[1] ** 2, x[1] + x[0] * x[1] + x[0] ** 2])


def _singular(x):
    """Roots along the whole line x₀ + x₁ = 0, where J has rank one."""
    return jnp.expm1(x.sum()) * jnp.array([1, 2.0]) + x.sum() ** 2


@pytest.mark.slow
@pytest.mark.parametrize(("fn", "direction"), [(_regular, (1, 0.5)), (_singular, (1, 1))])
@pytest.mark.parametrize(
    ("method", "order"),
    [
        (GradientLM(), 2),
        (TwoStepLM(alpha=0.5), 2),
        (TwoStepLM(), 3),
        (TwoStepLM(alpha=2), 3),
        (LineSearchLM(), 3),
    ],
)
@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=name_of)
def test_one_full_step_has_the_promised_order(fn, direction, method, order, solver):
    starts = np.outer([1e-3, 1e-4], direction)
    after = [
        jaxlm.root(fn, x0, method=method, linear_solver=solver, max_steps=1).cost for x0 in starts
    ]
    before = [np.sum(fn(x0) ** 2) / 2 for x0 in starts]
    assert np.log(after[0] / after[1]) / np.log(before[0] / before[1]) > order - 0.1


@pytest.mark.parametrize("method", [TwoStepLM(), LineSearchLM()], ids=name_of)
def test_two_step_methods_converge_on_powells_singular_function(method):
    problem = mgh.PROBLEMS["powell_singular"]
    sol = jaxlm.root(problem.fn, problem.x0, method=method, history=True)
    solved(sol, 0)
    assert sol.history.accepted[5:15].all()


@pytest.mark.parametrize("method", METHODS[1:], ids=name_of)
def test_a_nonzero_residual_is_reported_honestly(method):
    assert not jaxlm.root(decay, jnp.ones(2), (NOISY,), method=method).success
    sol = jaxlm.least_squares(decay, jnp.ones(2), (NOISY,), method=method)
    close(sol.x, NOISY_FIT, 1e-6 if sol.success else 0.1)
    huge = jaxlm.least_squares(decay, jnp.ones(2), (1e30 * NOISY,), method=method)
    assert not huge.success or abs(huge.x[0] / 1e30 - NOISY_FIT[0]) < 1e-5


def test_a_failed_nonmonotone_solve_returns_its_best_point():
    fn = lambda x: jnp.sin(3 * x) + 1.5
    sol = jaxlm.root(fn, 0.3, method=LineSearchLM(slack=5.0), max_steps=4, history=True)
    assert sol.status == Status.MAX_STEPS and np.nanmax(np.diff(sol.history.cost)) > 0
    close(sol.cost, np.nanmin(sol.history.cost))


def test_two_step_lm_finds_a_steady_state_of_e_coli_with_fewer_jacobians():
    equations, start, balances = networks.e_coli()
    two, one = (jaxlm.root(equations, start, method=TwoStepLM(corrections=k)) for k in (1, 0))
    assert two.success and one.success and two.njev < one.njev
    for balance in balances:
        close(balance(two.x), 0, 1e-9)


def test_one_cg_iteration_is_the_cauchy_step():
    x0 = np.array([1.0, 1.0])
    sol = jaxlm.least_squares(
        decay, x0, method=GradientLM(), linear_solver=jaxlm.CG(max_iters=1), max_steps=1
    )
    jacobian = jax.jacfwd(decay)(x0)
    gradient = decay(x0) @ jacobian
    squared = gradient @ gradient
    close(sol.x, x0 - squared / (np.sum((jacobian @ gradient) ** 2) + squared**2) * gradient, 1e-12)


def test_a_preconditioner_makes_one_iteration_enough():
    matrix = np.tri(30)
    inverse = np.linalg.inv(matrix.T @ matrix)
    fn = lambda x: matrix @ x["v"] - 1
    plain, helped = (
        jaxlm.root(
            fn, {"v": jnp.zeros(30)}, linear_solver=jaxlm.CG(1, preconditioner), max_steps=30
        )
        for preconditioner in (None, lambda x: {"v": inverse @ x["v"]})
    )
    assert helped.success and not plain.success
    close(helped.x["v"], np.eye(30)[0])
