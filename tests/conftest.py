import gc
import os

import jax
import pytest

from .problems.data import MissingData

os.environ.setdefault("MPLBACKEND", "agg")
os.environ["JAXLM_CACHE_DIR"] = "off"  # outside a test
jax.config.update("jax_enable_x64", True)
# Compiling is nearly all of the suite's time, and LLVM's optimiser is half of that.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of small objects. Only the young are collected, while they are in cache.
gc.set_threshold(5_000, 10**6)

# Processors that a kernel can be cut down to, on a machine that has at least their features.
PROCESSORS = {
    "avx2": ("haswell", "+sse4.1,+avx,+avx2,+fma"),
    "sse2": ("x86-64", "+sse2"),
}


def pytest_addoption(parser):
    parser.addoption("--processor", choices=list(PROCESSORS), help="compile kernels for this one")
    parser.addoption("--every", type=int, default=1, help="run only every nth test")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if os.environ.get("JAXLM_BACKEND") == "xla":  # These choose their own back ends.
        items[:] = [item for item in items if "backend" not in item.fixturenames]
    items[:] = items[:: config.getoption("every")]
    gc.freeze()  # so that no later collection goes through the imported modules


def pytest_configure(config):
    if name := config.getoption("processor"):
        from jaxlm._backends.native import target
        from jaxlm._backends.native.runtime import processor

        smaller = target.Target(processor.host().triple, *PROCESSORS[name])
        processor.host = lambda: smaller


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingData as missing:
        pytest.skip(str(missing))


@pytest.fixture(autouse=True)
def kernel_cache(tmp_path, monkeypatch):
    """Each test has its own, as some change jaxlm in ways that no key can see."""
    monkeypatch.setenv("JAXLM_CACHE_DIR", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture(autouse=True)
def unoptimised_kernels(request, monkeypatch):
    """A brief solve takes far less time than LLVM would save. The kernel's own tests keep it."""
    if request.path.parent.name != "backends":
        level = lambda program, work, count: 2 * (work.long + work.short > 1e6 / count)
        monkeypatch.setattr("jaxlm._backends.native.runtime.plans.optimisation_level", level)


# XLA takes several times as long to compile.
@pytest.fixture(params=["native", pytest.param("xla", marks=pytest.mark.slow)])
def backend(request, monkeypatch):
    monkeypatch.setenv("JAXLM_BACKEND", request.param)


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
