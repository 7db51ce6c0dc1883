"""The default method on public test sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxlm

from ..common import close, output_of, slow_unless, start_python
from ..problems import mgh, networks, nist, workloads


@pytest.mark.slow
def test_more_garbow_hillstrom_from_three_starts():
    reached = 0
    for name, problem in mgh.PROBLEMS.items():
        slopes = jax.jit(jax.jacfwd(problem.fn))
        for start in problem.starts:
            sol = jaxlm.least_squares(problem.fn, start)
            reached += problem.reached(2 * sol.cost)
            if sol.success and sol.cost > 1e-20:
                jacobian, residual = np.asarray(slopes(sol.x)), np.asarray(sol.residual)
                scale = np.linalg.norm(jacobian) * np.linalg.norm(residual)
                assert np.linalg.norm(residual @ jacobian) <= 1e-6 * max(scale, 1), name
    assert reached >= 100


@pytest.mark.slow
@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_values_and_standard_errors(name):
    data = nist.read(name)
    model = lambda x, *b: data.model(x, b)
    for start in data.starts:
        fit = jaxlm.curve_fit(model, data.x, data.y, start)
        assert fit.success and nist.digits(fit.params, data.certified) >= 6
        # The residual of Lanczos1 is 1e-13, so rounding leaves its scatter only three digits.
        assert nist.digits(fit.stderr, data.stderr) >= (2 if name == "Lanczos1" else 4)


@pytest.mark.parametrize("buses", [slow_unless(n == 14, n) for n in (14, 30, 118, 300)])
def test_power_flow_from_a_flat_start(buses):
    mismatch, flat, stored = networks.power_flow(buses)
    sol = jaxlm.root(mismatch, flat)
    assert sol.success
    close(ravel_pytree(sol.x)[0], ravel_pytree(stored)[0], 1e-9)


def test_an_unknown_that_stays_near_zero_fails_no_voxel_in_float32():
    fn, x0, signal = workloads.voxels(1000, np.float32)
    assert workloads.solve_all(jaxlm.least_squares, fn)(x0, signal).success.all()


@pytest.mark.slow
def test_every_voxel_fits_as_well_as_with_scipy_and_has_a_gradient():
    fn, x0, signal = workloads.voxels(1000)
    solve = workloads.solve_all(jaxlm.least_squares, fn)
    sol, design = solve(x0, signal), workloads.tensor_design()[1]
    residual = lambda p, y: p[0] * np.exp(-design @ p[1:]) - y
    theirs = [
        scipy.optimize.least_squares(
            residual, *member[:1], args=member[1:], method="lm", x_scale="jac"
        ).cost
        for member in zip(x0, signal, strict=True)
    ]
    assert sol.success.all() and np.all(sol.cost <= np.array(theirs) * (1 + 1e-12))

    diffusivity = lambda signal: solve(x0, signal).x[:, 1:4].mean()
    nudge = 0.01 * np.random.default_rng(0).normal(size=signal.shape)
    expected = (diffusivity(signal + nudge) - diffusivity(signal - nudge)) / 2
    close(jnp.vdot(jax.grad(diffusivity)(signal), nudge) / expected, 1, 1e-4)


@pytest.mark.slow
def test_a_million_unknowns_are_solved_and_differentiated_without_a_jacobian():
    code = """
        import jax, jax.numpy as jnp, jaxlm
        from tests.problems.mgh import broyden_tridiagonal
        def middle(source):
            x0 = -jnp.ones(10**6)
            sol = jaxlm.root(broyden_tridiagonal, x0, (source,), linear_solver=jaxlm.CG())
            return sol.x[500_000], sol.success
        (x, success), slope = jax.jit(jax.value_and_grad(middle, has_aux=True))(1.0)
        print(x, slope, int(success))
    """
    output = output_of(start_python(code, JAX_ENABLE_X64="1", JAX_DISABLE_MOST_OPTIMIZATIONS="0"))
    # Far from the ends x is constant, and -2x² + source = 0.
    close(np.array(output.split()[-3:], float), [-(0.5**0.5), -(0.5**0.5) / 2, 1], 1e-9)
