"""Residuals from diffrax, optimistix, Lineax and Equinox, alone and in batches."""

import os

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from ..common import close, slow_unless, solved
from .residuals import MODELS, NOISE, USES, check, decay, guarded, integrate, minimum

QUICK = {
    ("explicit-RecursiveCheckpointAdjoint-throws", "vmap"),
    ("checkpointed-loop", "grad"),
}


@pytest.mark.parametrize(
    ("name", "how"),
    [slow_unless((name, how) in QUICK, name, how) for name in MODELS for how in USES],
)
def test_a_fit_is_that_of_the_closed_form(name, how, backend, monkeypatch):
    if name == "least-squares" and os.environ["JAXLM_BACKEND"] == "native":
        monkeypatch.setenv("JAXLM_BACKEND", "auto")  # The kernel has no rule for Lineax's QR.
    check(jaxlm, MODELS[name], how)


@pytest.mark.slow
def test_many_starts_through_an_integrator(backend):
    y, starts = decay(1.5), jnp.array([0.2, 1, 4])
    fitted = jaxlm.curve_fit(
        lambda t, rate: integrate(rate), np.arange(6), y, bounds=(0, 5), starts=8
    )
    close(fitted.params[0], 1.5, 1e-6)
    solved(
        jax.vmap(lambda x0: jaxlm.least_squares(lambda p: integrate(p) - y, x0))(starts), 1.5, 1e-6
    )


def test_an_error_reaches_the_user_only_if_a_member_raises_it(backend):
    batch = jax.jit(jax.vmap(lambda x0: jaxlm.root(lambda p: guarded(p) - decay(1.0), x0)))
    solved(batch(np.array([1.0, -2, 3])), 1)
    with pytest.raises(Exception, match="The rate is far below zero"):
        jax.block_until_ready(batch(np.array([1.0, -6, 3])))


@pytest.mark.slow
def test_a_member_that_fails_quietly_costs_no_other(backend):
    predict = lambda rate: integrate(rate, throw=False, max_steps=200)
    solve = lambda x0: jaxlm.least_squares(lambda p: predict(p) - decay(1.5), x0)
    sol = jax.vmap(solve)(np.array([1.0, 1e7, 3]))
    assert list(sol.status) == [jaxlm.Status.SUCCESS, jaxlm.Status.NONFINITE, jaxlm.Status.SUCCESS]
    close(sol.x[::2], 1.5, 1e-6)


@pytest.mark.slow
def test_the_minimum_of_a_fit_through_a_loose_integrator_is_a_success(backend):
    predict = lambda rate: integrate(rate, rtol=1e-3, adjoint=diffrax.ForwardMode())
    data = np.stack([decay(p) + 30 * NOISE for p in np.linspace(0.5, 3, 12)])
    fit = lambda y: jaxlm.least_squares(lambda p: predict(p) - y, 1.0)
    solved(jax.vmap(fit)(data), [minimum(decay, y)[0] for y in data], 1e-2)
