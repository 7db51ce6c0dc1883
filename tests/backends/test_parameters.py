"""What a rule doesn't wholly understand is left to XLA."""

import threading

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.interpreters import batching, mlir

from jaxlm._backends import lowering, parameters

from .compare import matches_xla, on_backend

X = np.random.default_rng(0).normal(size=(5, 4, 4))
another_sin = jax.extend.core.Primitive("sin")
another_sin.def_abstract_eval(lambda x: x)
mlir.register_lowering(another_sin, mlir.lower_fun(jnp.cos, multiple_results=False))
batching.primitive_batchers[another_sin] = lambda xs, axes: (another_sin.bind(*xs), axes[0])


def rounded_product(a):
    a = a.astype(np.float32)
    return lax.dot(a, a, precision=lax.DotAlgorithmPreset.F32_F32_F32)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (another_sin.bind, "`sin`, which is not one of JAX's own"),
        (rounded_product, "`dot_general` with precision="),
        (lambda a: lax.linalg.qr(a, pivoting=True), "`qr` with pivoting=True"),
        (lambda a: (1j * a).at[1].max(0.5 + 0j), "`scatter-max` on complex numbers"),
    ],
    ids=["name", "algorithm", "pivoting", "complex"],
)
def test_the_kernel_declines_and_xla_answers(function, reason, monkeypatch):
    with pytest.raises(NotImplementedError, match=reason):
        jax.jit(on_backend(function))(X[0])
    monkeypatch.setenv("JAXLM_BACKEND", "auto")
    matches_xla(function, X, tol=1e-5)


@pytest.mark.parametrize("name", ["reduce_sum", "cumsum", "jit", "while", "scan", "cond"])
def test_a_parameter_from_a_newer_jax_means_xla_and_a_warning(name, monkeypatch):
    def function(a):
        halved = lax.while_loop(lambda a: a[0, 0] > 0.1, lambda a: a / 2, a)
        signed = lax.cond(a[1, 1] > 0, jnp.negative, jnp.sin, halved)
        return lax.map(jax.jit(lambda row: jnp.sum(jnp.cumsum(row))), signed)

    monkeypatch.setenv("JAXLM_BACKEND", "auto")
    monkeypatch.setitem(parameters.PARAMETERS, name, {})
    monkeypatch.setattr(lowering, "_warned", threading.Event())
    with pytest.warns(UserWarning, match=f"is newer than.*`{name}` with the unknown parameter"):
        matches_xla(function, X)


@pytest.mark.slow
def test_jaxs_special_functions_stay_on_the_kernel():
    special = jax.scipy.special
    matches_xla(lambda a: (special.betaln(a * a, 20.0), special.log_ndtr(a)), X)
