from functools import partial

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm import Status

from ..common import CLEAN, NOISY, NOISY_FIT, T, close, compilations, decay, solved
from ..problems.mgh import rosenbrock

START = np.array([-1.2, 1.0])


def test_pytrees_pass_through_vmap_and_compile_once():
    def fn(p, y, label):
        return {label: decay((p["a"], p["k"]), y)}

    solve = lambda y: jaxlm.least_squares(fn, {"a": 1.0, "k": 1.0}, (y, "misfit"))
    batch = jax.vmap(solve)(jnp.stack([CLEAN, 2 * CLEAN]))
    chex.assert_trees_all_close(batch.x, {"a": np.array([2.0, 4]), "k": np.array([0.7, 0.7])})
    chex.assert_shape(batch.residual["misfit"], (2, 9))
    solve(CLEAN)
    with compilations() as compiled:
        results = [solve(scale * CLEAN) for scale in (3, 4, 5)]
    close([sol.x["a"] for sol in results], [6, 8, 10])
    assert not compiled


def test_a_callable_pytree_is_a_function():
    class Offset(eqx.Module):
        target: jax.Array

        def __call__(self, x):
            return x - self.target

    for target in (1.0, 2.0):
        solved(jaxlm.root(Offset(jnp.array(target)), 0.0), target)


def _by_hand(p, y):
    fall = jnp.exp(-p[1] * T)
    return jnp.stack([fall, -p[0] * T * fall], axis=1)


@pytest.mark.parametrize("jac", ["fwd", "rev", _by_hand])
def test_every_kind_of_jacobian(jac):
    solved(jaxlm.least_squares(decay, jnp.ones(2), (NOISY,), jac=jac), NOISY_FIT)


def test_a_jacobian_in_blocks_and_one_for_code_that_jax_cannot_differentiate():
    fn = lambda p: (p["b"] ** 2 - 4, p["a"] * p["b"] - jnp.array([2.0, 6.0]))
    sol = jaxlm.root(fn, {"a": jnp.ones(2), "b": 1.0}, jac=jax.jacfwd(fn))
    close(sol.x["a"], [1, 3])
    outside = lambda x: jax.pure_callback(np.expm1, x, x, vmap_method="expand_dims") - 1
    solved(jaxlm.root(outside, 0.0, jac=jnp.exp), np.log(2))


def test_the_fields_describe_the_returned_point():
    fn = lambda x: (rosenbrock(x), {"sum": x.sum(), "count": 2})
    sol = jaxlm.least_squares(fn, START, has_aux=True, max_steps=4)
    assert (sol.status, sol.steps, sol.njev) == (Status.MAX_STEPS, 4, 5) and sol.nfev >= 5
    close(sol.residual, rosenbrock(sol.x))
    close(sol.cost, sol.residual @ sol.residual / 2)
    close(sol.aux["sum"], sol.x.sum())
    close(sol.optimality, np.linalg.norm(sol.residual @ jax.jacfwd(rosenbrock)(sol.x)))
    assert "max_steps" in sol.message and "MAX_STEPS" in str(sol)
    with pytest.raises(RuntimeError, match="MAX_STEPS"):
        sol.raise_if_failed()


def test_history_and_verbose_show_every_step(capsys):
    sol = jax.jit(
        lambda x: jaxlm.least_squares(rosenbrock, x, history=True, verbose=True, max_steps=50)
    )(START)
    jax.effects_barrier()
    history, last = jax.tree.map(np.asarray, sol.history), int(sol.steps)
    assert len(capsys.readouterr().out.splitlines()) == last + 1
    assert history.x.shape == (51, 2) and np.isnan(history.cost[last + 1 :]).all()
    close(history.x[[0, last]], [START, sol.x])
    rejected = np.flatnonzero(~history.accepted[: last + 1])
    assert rejected.size and np.all(np.diff(history.cost[: last + 1]) <= 0)
    for column in history[:4]:
        np.testing.assert_array_equal(column[rejected], column[rejected - 1])


@pytest.mark.parametrize("option", ["xtol", "ftol", "gtol", "atol"])
def test_each_tolerance_stops_the_solve_alone(option):
    data = CLEAN if option == "atol" else NOISY
    tight = jaxlm.least_squares(decay, jnp.ones(2), (data,))
    loose = jaxlm.least_squares(decay, jnp.ones(2), (data,), **{"xtol": 0, "ftol": 0, option: 1e-3})
    assert loose.steps < tight.steps
    solved(loose, tight.x, 1e-2)


def test_with_every_test_off_there_is_no_success():
    sol = jaxlm.least_squares(decay, jnp.ones(2), (NOISY,), xtol=0, ftol=0)
    assert sol.status in (Status.STALLED, Status.MAX_STEPS)
    close(sol.x, NOISY_FIT)


def test_a_small_gradient_is_no_root():
    assert jaxlm.root(lambda x: x**2 + 1e-3, 1.0, gtol=1e-5).status == Status.NOT_A_ROOT


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"fn": lambda x: np.exp(x)}, TypeError, "jax.numpy"),
        ({"fn": lambda x: x if x[0] > 0 else -x}, TypeError, "jnp.where"),
        ({"fn": lambda x: None}, ValueError, "returned None"),
        ({"fn": lambda x: x == 1}, TypeError, "booleans"),
        ({"fn": 3}, TypeError, "must be a function"),
        ({"x0": jnp.zeros(0)}, ValueError, "`x0` is empty"),
        ({"x0": "one"}, TypeError, "numbers and arrays"),
        ({"x0": jnp.ones(2, jnp.bfloat16)}, TypeError, "float32"),
        ({"args": np.ones(2)}, TypeError, r"args=\(value,\)"),
        ({"jac": lambda x: jnp.ones((3, 2))}, ValueError, r"must return \(2, 2\)"),
        ({"jac": "2-point"}, ValueError, "exact Jacobian"),
        ({"xtol": -1}, ValueError, "`xtol`.*Use 0"),
        ({"gtol": np.nan}, ValueError, "`gtol`"),
        ({"max_steps": 1.5}, ValueError, "whole number"),
        ({"maxiter": 5}, TypeError, "`max_steps`"),
        ({"histroy": True}, TypeError, "`history`"),
        ({"method": "lm"}, TypeError, r"jaxlm.LM\(\)"),
        ({"method": jaxlm.LM}, TypeError, "instance"),
        ({"linear_solver": "qr"}, TypeError, r"jaxlm.QR\(\)"),
        ({"has_aux": True}, TypeError, "pair"),
        ({"loss": "tukey"}, ValueError, "huber"),
        ({"loss": "huber", "f_scale": 0}, ValueError, "`f_scale`"),
        ({"fn": jnp.sin, "x0": np.zeros(10**6)}, MemoryError, r"8000.0 GB.*CG\(\)"),
    ],
)
def test_a_mistake_names_its_cause_and_remedy(change, error, words):
    with pytest.raises(error, match=words):
        jaxlm.least_squares(**{"fn": rosenbrock, "x0": START, **change})


@pytest.mark.parametrize(
    "make",
    [
        lambda: jaxlm.GradientLM(eta=2),
        lambda: jaxlm.TwoStepLM(corrections=-1),
        lambda: jaxlm.LineSearchLM(sigma=(1, 1, -1)),
        lambda: jaxlm.InteriorLM(q=0),
        lambda: jaxlm.CG(max_iters=0),
    ],
)
def test_a_bad_parameter_is_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_loss_takes_few_more_steps_than_none(loss):
    t, rng = np.linspace(0, 5, 100), np.random.default_rng(0)
    clean = 2 * np.exp(-0.7 * t) + rng.normal(0, 0.05, (50, 100))
    dirty = clean + rng.normal(0, 2, clean.shape) * (rng.random(clean.shape) < 0.05)

    def steps(data, **options):
        fit = lambda y: jaxlm.least_squares(
            lambda p: p[0] * jnp.exp(-p[1] * t) - y, jnp.ones(2), **options
        )
        return jax.vmap(fit)(data).steps.mean()

    assert steps(dirty, loss=loss, f_scale=0.1) < steps(clean) + 3


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: jaxlm.curve_fit(lambda x, a: a * x, [1, 2], [1, 2], starts=10**9),
            "`starts`.*10,000,000",
        ),
        (
            lambda: jaxlm.root(jnp.sin, 1.0, history=True, max_steps=10**9),
            "`history=True`, `max_steps`.*100,000,000",
        ),
        (
            lambda: jaxlm.root(jnp.sin, np.ones(5000), history=True, max_steps=10**8),
            "`max_steps`.* GB",
        ),
        (lambda: jaxlm.sample_starts(jax.random.key(0), (0.0, 1.0), 10**9), "`count`.*100,000,000"),
        (lambda: jaxlm.root(jnp.sin, 1.0, max_steps=10**30), "`max_steps`.*2³¹"),
        (
            lambda: jax.vmap(partial(jaxlm.root, jnp.sin, history=True, max_steps=10**7))(
                np.ones(10**5)
            ),
            "`history`.*GB.*`max_steps`",
        ),
        (lambda: jaxlm.TwoStepLM(corrections=10**9), "`corrections`.*1,000,"),
        (lambda: jaxlm.InteriorLM(memory=10**9), "`memory`.*10,000,000"),
    ],
)
def test_an_absurd_size_is_refused_with_its_limit(call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call()


def test_a_limit_that_is_never_reached_may_be_any_size():
    with jax.enable_x64(False):
        solve = lambda c: jaxlm.root(lambda x: x - c, 0.0, linear_solver=jaxlm.CG(10**12)).x
        assert jaxlm.batched(solve, chunk_size=10**12)(np.full(3, 2.0)) == pytest.approx(
            [2] * 3, 1e-5
        )


def test_the_limit_that_is_named_for_max_steps_is_accepted():
    assert jaxlm.root(jnp.sin, 1.0, max_steps=2**31).success
