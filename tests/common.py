"""Small problems and helpers that many tests share."""

import os
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

ROOT = Path(__file__).resolve().parents[1]
T = np.arange(9) / 2
U = np.array([1.0, 2, 3, 4])
CLEAN = 2 * np.exp(-0.7 * T)
NOISY = CLEAN + 0.05 * (-1) ** np.arange(9)
NOISY_FIT = (2.0240013, 0.7087913)
METHODS = [
    jaxlm.LM(),
    jaxlm.GradientLM(),
    jaxlm.TwoStepLM(),
    jaxlm.LineSearchLM(),
    jaxlm.InteriorLM(),
]
BOUNDED_METHODS = [jaxlm.LM(), jaxlm.InteriorLM()]
SOLVERS = [jaxlm.Cholesky(), jaxlm.QR(), jaxlm.CG()]


def decay(p, y=CLEAN):
    return p[0] * jnp.exp(-p[1] * T.astype(y.dtype)) - y


def name_of(option):
    return getattr(option, "__name__", type(option).__name__)


def slow_unless(quick, *values):
    """A case of a parametrised test, of which the main run takes only a sample."""
    return pytest.param(*values, marks=() if quick else pytest.mark.slow)


def close(found, expected, tol=1e-7):
    np.testing.assert_allclose(found, expected, rtol=tol, atol=tol)


def solved(sol, expected, tol=1e-7):
    assert np.all(sol.success), sol
    close(sol.x, expected, tol)


def differences(function, x, step=1e-4):
    """The Jacobian by fourth-order central differences, with the input axis last."""
    x = np.asarray(x, float)

    def column(unit):
        near, far = (
            np.asarray(function(x + h * unit) - function(x - h * unit)) for h in (step, 2 * step)
        )
        return (8 * near - far) / (12 * step)

    columns = np.stack([column(unit.reshape(x.shape)) for unit in np.eye(x.size)], -1)
    return columns.reshape((*columns.shape[:-1], *x.shape))


@contextmanager
def compilations():
    """A list that gets an entry for each program that is compiled."""
    events = []

    def listener(event, *_, **__):
        events.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def start_python(code, *args, **env):
    """A fresh interpreter, for what depends on how JAX starts up."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    env = {**os.environ, "PYTHONPATH": path, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1", **env}
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, args)]
    return subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def output_of(process):
    try:
        output, _ = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output
