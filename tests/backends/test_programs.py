"""Seeded random programs, on both back ends."""

import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlm._linear.residual import Modes, Residual

from ..common import slow_unless
from .compare import agree, on_backend
from .programs import SIZES, Writer

SEEDS = range(int(os.environ.get("RANDOM_PROGRAMS", 24)))


@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize("seed", [slow_unless(seed < 5, seed) for seed in SEEDS])
def test_a_random_program_has_jaxs_values(seed, backend, monkeypatch):
    monkeypatch.setenv("JAXLM_BACKEND", backend)
    rng = np.random.default_rng(seed)
    x, y = (rng.normal(size=(37, rng.choice(SIZES))) for _ in range(2))
    shared = rng.normal(size=rng.choice(SIZES, 2))

    @partial(jax.jit, static_argnums=3)
    def program(x, y, strict, packs=False):
        residual = lambda x: Writer(seed, [jnp.asarray(shared), y, x], strict).grow(7).outputs()
        # Every third program is differentiated as a solve would do it, half of those packed.
        modes = Modes(True, False, "fwd", packs)
        return residual(x) if seed % 3 else Residual(residual, modes).columns(x)

    alone = [program(*member, np.False_) for member in zip(x, y, strict=True)]
    run = on_backend(lambda x, y: program(x, y, np.bool_(backend == "native"), seed % 2 == 1))
    agree(jax.jit(jax.vmap(run))(x, y), np.stack(alone), 1e-8)
    agree(jax.jit(run)(x[0], y[0]), alone[0], 1e-8)
