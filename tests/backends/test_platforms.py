"""Kernels for processors and systems other than this one."""

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

import jaxlm
from jaxlm._backends.native import target
from jaxlm._backends.native.runtime import plans

LINUX, WINDOWS = "x86_64-unknown-linux-gnu", "x86_64-pc-windows-msvc"


@pytest.mark.parametrize(
    ("processor", "instruction"),
    [
        (target.Target("aarch64-unknown-linux-gnu", "generic", "+neon"), ".2d"),
        (target.Target(LINUX, "x86-64", "+sse2"), "xmm"),
        (target.Target(LINUX, "skylake-avx512", "+avx512f,+fma"), "zmm"),
        (target.Target(WINDOWS, "x86-64", "+sse4.1,+avx,+avx2,+fma"), "ymm"),
    ],
    ids=["aarch64", "sse2", "avx512", "windows"],
)
@pytest.mark.slow
def test_a_kernel_compiles_for_other_processors_and_calls_no_library(
    processor, instruction, monkeypatch
):
    def fn(p, y):
        waves = jnp.sin(p[0] * y) + jnp.arctan(p[1]) + jnp.floor(y) + y % p[1]
        return waves * jax.scipy.special.erf(p[0]) ** jnp.log(y) - jnp.polyval(p[2:], jnp.exp(y))

    texts, source_of = [], plans.source_of

    def also_for_processor(loop, batch, host):
        texts.append(source_of(loop, batch, processor).text)
        return source_of(loop, batch, host)

    jax.clear_caches()
    monkeypatch.setattr(plans, "source_of", also_for_processor)
    fit = lambda y: jaxlm.least_squares(fn, np.ones(4), (y,)).x
    jax.jit(jax.vmap(fit)).lower(np.ones((99, 20)))
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    assembly = processor.machine().emit_assembly(llvm.parse_assembly(texts[0]))
    calls = [line for line in assembly.splitlines() if line.split()[:1] in (["bl"], ["callq"])]
    assert instruction in assembly
    assert not [line for line in calls if "routine" not in line and "__chkstk" not in line]

    jax.jit(lambda c: jaxlm.root(lambda x: jnp.cumsum(x**3) - c, np.ones(40)).x).lower(1.0)
    assert instruction in processor.machine().emit_assembly(llvm.parse_assembly(texts[-1]))
