"""What `jit`, `vmap` and `jacfwd` accept, the solvers accept."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlm

from ..common import close, output_of, solved, start_python


def test_branches_in_a_rule():
    square = jax.custom_jvp(lambda x: x**2)
    slope = lambda x: jnp.piecewise(x, [x < 0, x > 1], [lambda x: 2 * x] * 3)
    square.defjvp(lambda p, t: (square(*p), slope(*p) * t[0]))
    solved(jax.vmap(lambda c: jaxlm.root(lambda x: square(x) - c, 1.0))(np.array([4, 9.0])), [2, 3])


def scaled_square(kind, c):
    """x -> c·x², under a rule that closes over c."""
    if kind == "jvp":
        f = jax.custom_jvp(lambda x: c * x**2)
        f.defjvp(lambda p, t: (f(*p), 2 * c * p[0] * t[0]))
    else:
        f = jax.custom_vjp(lambda x: c * x**2)
        f.defvjp(lambda x: (f(x), x), lambda x, g: (2 * c * x * g,))
    return f


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_rule_that_closes_over_traced_values(kind):
    def solve(c, y):
        fn = lambda x, c: scaled_square(kind, 2 * c)(x) - y
        return jaxlm.least_squares(fn, 1.0, (c,)).x

    x, slopes = jax.vmap(jax.value_and_grad(solve, 1), (0, None))(np.array([0.5, 2]), 16.0)
    close([x, slopes], [[4, 2], [1 / 8, 1 / 16]])


def test_a_rule_has_no_derivative_for_what_it_closes_over():
    fn = lambda x, c: scaled_square("jvp", c)(x) - 1
    with pytest.raises(TypeError, match="Make that value an argument"):
        jax.grad(lambda c: jaxlm.implicit(fn, 1.0, (c,)))(1.0)


def test_each_member_draws_from_its_own_rbg_key():
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 200)
    sol = jax.vmap(lambda key: jaxlm.root(lambda x: x - jax.random.normal(key), 0.0))(keys)
    solved(sol, lax.map(jax.random.normal, keys))


def test_axis_names():
    def fn(x, c):
        return x - lax.psum(c, "i") / lax.axis_size("i") - lax.axis_index("i")

    for size in (2, 4):
        sol = jax.vmap(lambda c: jaxlm.root(fn, 0.0, (c,)), axis_name="i")(np.arange(1.0 * size))
        solved(sol, (size - 1) / 2 + np.arange(size))
    coupled = lambda c: jaxlm.root(lambda x: lax.psum(x, "i") - c, 0.0)
    with pytest.raises(NotImplementedError, match="each member is solved alone"):
        jax.vmap(coupled, axis_name="i")(np.ones(2))


def test_numbers_that_must_be_static():
    solve = lambda c, n, tol: jaxlm.root(lambda x: x - c, 0.0, max_steps=n, xtol=tol).x
    close(jaxlm.batched(solve, (0, None, None))(np.ones(3), 50, 1e-9), 1)
    solved(jaxlm.root(lambda x, n: x - sum(range(n)), 0.0, (4,)), 6)


def test_a_linear_solve_has_reverse_mode():
    fn = lambda x: jax.scipy.sparse.linalg.cg(lambda v: 2 * v, x)[0] - 1
    solved(jaxlm.root(fn, jnp.ones(2), linear_solver=jaxlm.CG()), 2)


def test_the_next_form_of_custom_vjp():
    jax.config.update("jax_custom_vjp3", True)
    try:
        solved(jaxlm.root(lambda x: scaled_square("vjp", 1.0)(x) - 4, 1.0), 2)
    finally:
        jax.config.update("jax_custom_vjp3", False)


def test_export_with_a_symbolic_batch():
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), float)
    solve = jax.jit(jax.vmap(lambda c: jaxlm.root(lambda x: x - c, 1.0).x))
    exported = jax.export.export(solve)(batch)
    close(exported.call(np.arange(300.0)), np.arange(300))


def test_a_closure_over_a_shape_is_no_leak():
    with jax.checking_leaks():
        solve = jax.jit(lambda y: jaxlm.root(lambda x: x - len(y), 1.0).x)
        assert solve.eval_shape(jnp.ones(2)).shape == ()


def test_a_transfer_guard_allows_constants_and_bounds():
    one, table = jnp.ones(2), np.array([1.0, 2])
    with jax.transfer_guard("disallow"):
        sol = jaxlm.least_squares(lambda x, c: x - 2 * c - table, one, (one,), bounds=(0, 3.5))
    solved(sol, [3, 3.5])


@pytest.mark.slow
def test_batched_leaves_multiprocessing_alone():
    code = """
        import multiprocessing, numpy, jaxlm
        jaxlm.batched(lambda c: 2 * c)(numpy.ones(3))
        print(multiprocessing.get_start_method(allow_none=True))
    """
    assert output_of(start_python(code)).split()[-1] == "None"
