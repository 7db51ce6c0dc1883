"""Every model of the gallery runs natively, and finds what XLA finds."""

import jax
import numpy as np
import pytest

import jaxlm
from benchmarks.gallery import MODELS

from ..common import slow_unless
from .compare import agree

SAMPLE = ("receiver",)


@pytest.mark.parametrize("name", [slow_unless(name in SAMPLE, name) for name in MODELS])
def test_model(name, monkeypatch):
    model = MODELS[name](np.random.default_rng(1), 37)

    def answers(backend):
        monkeypatch.setenv("JAXLM_BACKEND", backend)
        result = jax.jit(model.solver(jaxlm))(model.x0, model.data)
        sol = getattr(result, "solution", result)
        assert sol.success.all(), sol
        return (sol.x, sol.aux, getattr(result, "stderr", None)), sol.cost

    (found, cost), (expected, wanted) = answers("native"), answers("xla")
    agree(found, expected, 1e-6)
    np.testing.assert_allclose(cost, wanted, rtol=1e-9, atol=1e-20)
