"""Loading machine code as other systems do, and the trial that guards an untested platform."""

import ctypes
import importlib
import logging
import subprocess
import sys
import threading
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._backends import lowering
from jaxlm._backends.native.code.target import Target
from jaxlm._backends.native.runtime import library, probe, processor, symbols
from jaxlm._backends.unsupported import Unsupported

from ..common import close, output_of, solved, start_python

FAR_SYMBOLS = """
    import ctypes, jax, jax.numpy as jnp, llvmlite.binding as llvm, numpy as np, jaxlm
    from jaxlm._backends.native.code.target import Target
    from jaxlm._backends.native.runtime import handler, library, plans, registry, symbols

    def fn(p, y):
        waves = jnp.sin(p[0] * y) + jnp.arctan(p[1]) + jnp.floor(y) + y % p[1]
        return waves * jax.scipy.special.erf(p[0]) ** jnp.log(y)

    loops, source_of = [], plans.source_of
    plans.source_of = lambda *args: (loops.append(args[:2]), source_of(*args))[1]
    jax.jit(jax.vmap(lambda y: jaxlm.least_squares(fn, np.ones(2), (y,)).x)).lower(np.ones((99, 9)))
    lowest = lambda x, a: x - jnp.linalg.eigvalsh(a @ a)[0]
    jax.jit(lambda a: jaxlm.root(lowest, 1.0, (a,)).x).lower(np.eye(70))

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    far = 0x1_8000_0000  # in macOS's shared libraries, and terabytes from what Linux maps
    for name in ("malloc", "free", "_malloc", "_free", "__chkstk"):
        llvm.add_symbol(name, far)
    symbols._address = lambda name: far

    class Coff(Target):
        is_windows = False  # so that the object has Windows's own format

    def load(text, target, entry, outside):
        code = library.object_file(text, target, 0)
        loaded = library.Library(code, target)
        assert loaded.address(entry)
        for name in outside:
            assert ctypes.c_void_p.from_address(loaded.address("address_of_" + name)).value == far
        return code[:2].hex()

    windows = "x86_64-pc-windows-msvc", "x86-64", "+sse2"
    apple = Target("arm64-apple-darwin24.1.0", "apple-m1", "")
    targets = [apple, Target("x86_64-apple-darwin24.1.0", "haswell", "+avx"), Target(*windows)]
    for target in [*targets, Coff(*windows)]:
        text = handler.handler_source(target, registry.interface_version())
        print(load(text, target, "execute", ["malloc", "free"]))
    for target in targets:
        for loop, outside in zip(loops, ([], ["lapack_ssyevd"]), strict=True):
            load(source_of(*loop, target).text, target, "kernel", outside)
"""


@pytest.mark.slow
def test_objects_for_other_systems_load_with_every_outside_function_far_away():
    mach_o, elf, coff = "cffa", "7f45", "6486"
    assert output_of(start_python(FAR_SYMBOLS)).split() == [mach_o, mach_o, elf, coff]


def apple():
    """This processor, under macOS. Linux can run its Mach-O objects, which call no system code."""
    host = processor.host()
    return replace(host, triple=f"{'x86_64' if host.is_x86 else 'arm64'}-apple-darwin24.1.0")


def test_a_mach_o_object_with_a_call_that_llvm_added_is_declined():
    text = "define double @kernel(double %x) {\n%y = frem double 7.0, %x\nret double %y\n}"
    with pytest.raises(Unsupported, match="out of reach"):
        library.Library(library.object_file(text, apple(), 0), apple())


def test_a_lapack_with_wide_integers_is_left_to_xla(monkeypatch, caplog):
    lapack = importlib.import_module("scipy.linalg.cython_lapack")
    thing, text = ctypes.py_object, ctypes.c_char_p
    new = ctypes.PYFUNCTYPE(thing, ctypes.c_void_p, text, text)(("PyCapsule_New", ctypes.pythonapi))
    # Only the signature changes, as XLA calls the same routine.
    signature = b"void (char *, char *, int64_t *, double *, int64_t *, int64_t *)"
    relabelled = new(symbols._lapack_address("dsyevd"), signature, None)
    monkeypatch.setitem(lapack.__pyx_capi__, "dsyevd", relabelled)
    monkeypatch.setenv("JAXLM_BACKEND", "auto")
    lowest = lambda x, matrix: x - jnp.linalg.eigvalsh(matrix)[0]
    with caplog.at_level(logging.INFO, "jaxlm"):
        solved(jaxlm.root(lowest, 1.0, (np.diag(np.arange(3.0, 60)),)), 3)
    assert "LAPACK has no 32-bit integers" in caplog.text


@pytest.fixture
def untested(monkeypatch):
    """Makes a target the host. Returns what the next two solves warn of."""
    monkeypatch.setenv("JAXLM_BACKEND", "auto")
    monkeypatch.setattr(lowering, "_warned", threading.Event())
    probe._fault_on.cache_clear()

    def warnings_on(target):
        monkeypatch.setattr(processor, "host", lambda: target)
        jax.clear_caches()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solved(jaxlm.root(lambda x: x**3 - 8, 1.0), 2)
            close(jaxlm.curve_fit(lambda t, a: a * t, [1.0, 2], [3.0, 6]).params, [3])
        return [str(warning.message) for warning in caught]

    yield warnings_on
    probe._fault_on.cache_clear()
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.skipif(not processor.host().is_x86, reason="names a feature of x86")
def test_a_trial_that_kills_its_process_ends_in_xla_and_one_warning(untested):
    # Only AMD's processors of 2011 to 2015 have FMA4 and XOP.
    (warning,) = untested(Target(apple().triple, "bdver2", "+avx,+fma4,+xop"))
    assert "a trial of the native kernel" in warning and "ended with code" in warning


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has another calling convention")
def test_mach_o_kernels_pass_the_trial_and_a_later_process_skips_it(monkeypatch):
    probe._fault_on.cache_clear()
    probe.check_platform(apple())
    probe._fault_on.cache_clear()
    monkeypatch.delattr(subprocess, "run")
    probe.check_platform(apple())


@pytest.mark.slow
def test_a_frozen_program_is_not_started_again_for_a_trial(untested, monkeypatch):
    target = apple()
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    monkeypatch.delattr(subprocess, "run")
    (warning,) = untested(target)
    assert "needs a Python interpreter" in warning and "JAXLM_BACKEND=native" in warning
