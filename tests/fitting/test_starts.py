"""`starts=N` finds the best fit with no `p0`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm

from ..common import close
from ..problems import awkward, nist


@pytest.mark.slow
@pytest.mark.parametrize("name", nist.MODELS)
def test_nists_certified_minimum_is_found(name):
    data = nist.read(name)
    names = ", ".join(f"b{i}" for i in range(len(data.certified)))
    model = eval(f"lambda x, {names}: model(x, [{names}])", {"model": data.model})
    fit = jaxlm.curve_fit(model, data.x, data.y, starts=1024)
    certified = np.sum(data.residual(data.certified) ** 2)
    assert fit.success and fit.chi_square <= certified * (1 + 1e-6) + 1e-20


@pytest.mark.slow
@pytest.mark.parametrize("name", awkward.CURVES)
def test_awkward_units_and_local_minima(name):
    (model, x, truth), y = awkward.CURVES[name], awkward.noisy(name)
    fit = jaxlm.curve_fit(model, x, y, starts=1024)
    assert fit.success and fit.chi_square <= np.sum((model(x, *truth) - y) ** 2)


@pytest.mark.slow
def test_a_search_in_float32_keeps_to_bounds_and_fixed_values_and_repeats_itself():
    (model, t, truth), y = awkward.CURVES["tone"], awkward.noisy("tone")
    options = {"bounds": ([0, 0, 0, 0], [np.inf, 4e4, 2 * np.pi, 9]), "fixed": {"c": 2.5}}
    with jax.enable_x64(False):
        fit, again = (jaxlm.curve_fit(model, t, y, starts=256, **options) for _ in range(2))
    values, covariance = scipy.optimize.curve_fit(lambda t, *p: model(t, *p, 2.5), t, y, truth[:3])
    close(fit.params, [*values, 2.5], 1e-4)
    close(fit.stderr[:3] / np.sqrt(np.diag(covariance)), 1, 1e-2)
    assert fit.report() == again.report() and "of 256 starts reached this cost" in fit.report()


def test_a_search_is_batched_and_differentiated_and_a_bad_member_stays_alone():
    t = np.linspace(0, 3, 40)
    y = np.sin(17 * t)
    fit = lambda scale: jaxlm.curve_fit(lambda t, w: jnp.sin(w * t), scale * t, y, starts=100)
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda scale: fit(scale).params[0])))
    rates, slopes = both(np.array([1, 2, np.nan]))
    close([rates[:2], slopes[:2]], [[17, 8.5], [-17, -4.25]])


def test_p0_is_one_of_the_starts():
    t = np.arange(20.0)  # Every 2π further is as good a fit.
    fit = jaxlm.curve_fit(lambda t, w: jnp.sin(w * t), t, np.sin(t), [1.01 + 20 * np.pi], starts=3)
    close(fit.params, [1 + 20 * np.pi])
