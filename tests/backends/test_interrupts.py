"""Ctrl-C is a KeyboardInterrupt, whenever it comes, and the process can go on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlm

from ..common import output_of, start_python

PRELUDE = """
import signal, sys, threading, time
import jax, jax.numpy as jnp, numpy as np, jaxlm

signal.signal(signal.SIGINT, signal.default_int_handler)
press = lambda seconds: threading.Timer(seconds, signal.raise_signal, [signal.SIGINT])
# Python drops an interrupt that falls in a finaliser, such as JAX's. A user would press again.
sys.unraisablehook = lambda lost: lost.exc_type is KeyboardInterrupt and press(0.01).start()
t = np.linspace(0, 4, 20, dtype="f")
curves = lambda count: np.tile(2 * np.exp(-t), (count, 1))

def interrupt(job, seconds):
    timer = press(seconds)
    try:
        timer.start()
        job()
        timer.join()
        time.sleep(1)
    except KeyboardInterrupt:
        return
    raise SystemExit("Ctrl-C was lost.")
"""
COMPILING = """
fit = lambda y: jaxlm.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, jnp.ones(2)).x
solve = jax.jit(jax.vmap(fit))
traced = solve.trace(curves(100))
lowering = time.perf_counter()
lowered = traced.lower()
compiling = time.perf_counter()
lowered.compile()
ended = time.perf_counter()
for i, share in enumerate([0.1, 0.5, 0.9]):
    traced = solve.trace(curves(101 + i))
    interrupt(traced.lower, share * (compiling - lowering))
    interrupt(traced.lower().compile, share * (ended - compiling))
    np.testing.assert_allclose(solve(curves(101 + i))[-1], [2, 1], rtol=1e-4)
"""
SOLVING = """
def fit(y):
    model = lambda p: jax.lax.fori_loop(0, 1000, lambda _, v: jnp.sin(v) + p[0] / 1000, p[1] * t)
    return jaxlm.least_squares(lambda p: model(p) - y, jnp.ones(2), max_steps=5).x

solve = jax.jit(jax.vmap(fit))
expected = np.asarray(solve(curves(2000)))
interrupt(lambda: np.asarray(solve(curves(2000))), 0.05)
np.testing.assert_array_equal(solve(curves(2000)), expected)
solve(curves(2000))  # The process ends while this runs.
"""


@pytest.mark.slow
@pytest.mark.parametrize("job", [COMPILING, SOLVING], ids=["compiling", "solving"])
def test_a_process_survives_ctrl_c(job):
    assert "went on" in output_of(start_python(f"{PRELUDE}{job}print('went on')"))


def test_a_long_batch_is_dispatched_without_waiting():
    t = np.linspace(0, 4, 20)

    def fit(y):
        model = lambda p: lax.fori_loop(0, 1000, lambda _, v: jnp.sin(v) + p[0] / 1000, p[1] * t)
        return jaxlm.least_squares(lambda p: model(p) - y, jnp.ones(2), max_steps=5).x

    result = jax.jit(jax.vmap(fit))(jnp.asarray(np.tile(np.exp(-t), (1000, 1))))
    assert not result.is_ready()
    assert np.isfinite(result).all()
