import os

import jax
import pytest

from .problems.data import MissingData

os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_enable_x64", True)
# Compiling is nearly all of the suite's time, and LLVM's optimiser is half of that.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingData as missing:
        pytest.skip(str(missing))


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
