"""`python -m jaxlm`: fit a large batch of spots, and check the fits and a gradient."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlm

_COUNT, _NOISE = 100_000, 5.0
_X, _Y = np.mgrid[:5, :5].reshape(2, 25).astype(float)


def _spot(p: Array) -> Array:
    return p[0] * jnp.exp(-((_X - p[1]) ** 2 + (_Y - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def _fit(start: Array, pixels: Array) -> jaxlm.Solution:
    return jaxlm.least_squares(lambda p: _spot(p) - pixels, start)


def _main() -> int:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    truth = np.array([500.0, 2, 2, 1, 10]) + rng.uniform(-0.5, 0.5, (_COUNT, 5)) * [0, 1, 1, 0, 0]
    pixels = jax.vmap(_spot)(jnp.asarray(truth)) + rng.normal(0, _NOISE, (_COUNT, 25))
    starts = jnp.asarray(truth * rng.uniform(0.8, 1.2, truth.shape))

    fit_all = jax.jit(jax.vmap(_fit)).lower(starts, pixels).compile()
    began = time.perf_counter()
    fits = jax.block_until_ready(fit_all(starts, pixels))
    rate = _COUNT / (time.perf_counter() - began)
    print(f"Device: {jax.devices()[0].device_kind}\n{fits}\nRate: {rate:,.0f} fits a second")

    # At this noise a centre has a standard error near 0.008 pixels.
    miss = float(np.abs(fits.x - truth)[:, 1:3].max())
    centre = jax.jit(lambda pixels: _fit(starts[0], pixels).x[1])
    nudge = 1e-2 * np.sign(_X - 2)
    exact = float(jax.grad(centre)(pixels[0]) @ nudge)
    error = abs(float(centre(pixels[0] + nudge) - centre(pixels[0] - nudge)) / 2 / exact - 1)
    checks = {
        "every fit succeeded": bool(fits.success.all()),
        f"every centre is within 0.06 pixels of the truth (worst {miss:.3f})": miss < 0.06,
        f"a gradient matches finite differences (relative error {error:.0e})": error < 1e-4,
    }
    for claim, holds in checks.items():
        print(f"{'ok' if holds else 'FAILED'}: {claim}")
    return 0 if all(checks.values()) else 1


if __name__ == "__main__":
    sys.exit(_main())
