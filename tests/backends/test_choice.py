"""Which back end a solve gets, and what the user is told."""

import logging
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._backends import lowering
from jaxlm._backends.native.runtime import plans, registry

from ..common import close, output_of, start_python

CUBES = np.array([1.0, 8, 27])


def cube_roots(fn=lambda x, c: x**3 - c):
    return jax.jit(jax.vmap(lambda c: jaxlm.root(fn, 1.0, (c,)).x))


def with_fft(x, c):
    return jnp.fft.ifft(jnp.fft.fft(jnp.full(4, x**3))).real[0] - c


@pytest.fixture
def log(caplog, monkeypatch):
    monkeypatch.delenv("JAXLM_BACKEND")
    caplog.set_level(logging.INFO, "jaxlm")
    return caplog


def test_a_cpu_gets_the_kernel_by_default(log):
    close(cube_roots()(CUBES), [1, 2, 3])
    assert log.messages == ["The solve runs on the native kernel."]


def test_an_unknown_operation_falls_back_and_is_named(log):
    close(cube_roots(with_fft)(CUBES), [1, 2, 3])
    assert log.messages == ["The solve runs on XLA: it uses `fft`."]


@pytest.mark.slow
def test_one_huge_problem_goes_to_xlas_threads(log):
    sol = jaxlm.root(lambda x: x**3 + x - 2, jnp.zeros(100_000), linear_solver=jaxlm.CG())
    close(sol.x, 1)
    assert "The solve runs on XLA: XLA's threads are faster" in log.text


def test_a_dense_problem_stays_on_the_kernel_until_memory_matters(log):
    def lowered(size):
        solve = lambda c: jaxlm.root(lambda x: x**3 + x.sum() - c, c).x
        return jax.jit(solve).lower(jax.ShapeDtypeStruct((size,), float)).as_text()

    assert registry.TARGET in lowered(3000) and registry.TARGET not in lowered(8000)
    assert "The solve runs on XLA: XLA needs less memory" in log.text


def test_native_raises_where_auto_would_fall_back():
    with pytest.raises(NotImplementedError, match="JAXLM_BACKEND is native.*`fft`"):
        cube_roots(with_fft)(CUBES)


def test_a_changed_choice_is_seen_without_an_outer_jit(log, monkeypatch):
    fn = lambda x: x**3 - 8
    jaxlm.root(fn, 1.0)
    monkeypatch.setenv("JAXLM_BACKEND", "xla")
    log.clear()
    close(jaxlm.root(fn, 1.0).x, 2)
    assert "The solve runs on XLA: JAXLM_BACKEND is xla." in log.messages


def test_an_unknown_choice_lists_the_three(monkeypatch):
    monkeypatch.setenv("JAXLM_BACKEND", "llvm")
    with pytest.raises(ValueError, match="'llvm'.*auto, native, xla"):
        jaxlm.root(lambda x: x - 1, 0.0)


def test_a_jax_that_is_too_new_costs_one_warning(log, monkeypatch):
    monkeypatch.setattr(registry, "interface_version", lambda: (7, 1))
    monkeypatch.setattr(lowering, "_warned", threading.Event())
    with pytest.warns(UserWarning, match="much slower.*version 7.1 of XLA's FFI") as caught:
        close(cube_roots()(CUBES), [1, 2, 3])
        close(cube_roots(lambda x, c: c - x**3)(CUBES), [1, 2, 3])
    assert len(caught) == 1 and log.text.count("runs on XLA") == 2


def test_a_fault_in_the_emitter_costs_a_warning_and_not_the_answer(log, monkeypatch):
    monkeypatch.setattr(plans, "write_kernel", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="using XLA.*ZeroDivisionError"):
        close(cube_roots(lambda x, c: x * x * x - c)(CUBES), [1, 2, 3])


def test_an_export_calls_no_kernel():
    exported = jax.export.export(cube_roots())(CUBES.astype(np.float32))
    assert registry.TARGET not in exported.mlir_module()
    close(exported.call(CUBES.astype(np.float32)), [1, 2, 3], 1e-6)


@pytest.mark.slow
def test_without_llvmlite_xla_runs_everything():
    code = """
        import logging, sys
        sys.modules["llvmlite"] = None
        import jaxlm
        logging.basicConfig()
        logging.getLogger("jaxlm").setLevel(logging.INFO)
        print(f"{jaxlm.root(lambda x: x**3 - 8, 1.0).x:.4f}")
    """
    output = output_of(start_python(code, JAXLM_BACKEND="auto"))
    assert "runs on XLA: llvmlite can't be imported" in output and "2.0000" in output


def test_the_platform_lowered_for_decides():
    traced = cube_roots().trace(CUBES)
    assert registry.TARGET in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert registry.TARGET not in traced.lower(lowering_platforms=("cuda",)).as_text()
