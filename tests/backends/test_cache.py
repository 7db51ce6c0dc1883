"""Kernels on disk: a hit skips the work and is never stale, and a fault costs a compilation."""

import builtins
import errno
import gc
import os
import shutil
import signal
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._backends import cache, traces
from jaxlm._backends.native.code.target import Target
from jaxlm._backends.native.runtime import plans, processor, registry
from jaxlm._tracing import digests, functions

from ..common import NOISY, NOISY_FIT, T, close, decay, output_of, start_python

KEY, OTHER = "a" * 64, "b" * 64
posix = pytest.mark.skipif(os.name != "posix", reason="It needs owners, modes and signals.")
FIT = """
    import jax.numpy as jnp, jaxlm
    from jaxlm._backends.native.runtime import registry
    compiled, compile = [], registry.object_file
    registry.object_file = lambda *args: compiled.append(1) or compile(*args)
    fit = jaxlm.curve_fit(lambda x, a: a * jnp.sqrt(x), [1, 4, 9], [2, 4, 6])
    print(f"{fit.params[0]:.4f} {'compiled' if compiled else 'kept'}")
"""


def forget():
    """Leave only what a new process would have."""
    jax.clear_caches()
    functions._equal_traces.cache_clear()
    functions._earlier.cache_clear()
    registry.machine_code.cache_clear()
    gc.collect()


@pytest.fixture
def work(monkeypatch):
    """The stages of compilation that have run."""
    done = []

    def watch(owner, name, label):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: done.append(label) or function(*args))

    jaxlm.root(lambda x: x - 1, 0.0)  # The handler is compiled once for a process.
    watch(traces, "collector_paused", "trace")
    watch(plans, "write_kernel", "emit")
    watch(registry, "object_file", "compile")
    forget()
    return done


def solve(y):
    return jaxlm.least_squares(decay, np.ones(2), (y,)).x


@pytest.mark.parametrize(
    "job",
    [
        lambda: jaxlm.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), T, NOISY)[:],
        lambda: jax.jit(jax.vmap(jax.jacrev(solve)))(NOISY * np.arange(1, 10)[:, None]),
        lambda: jaxlm.root(lambda z: {"r": z["a"] ** 3 - 8}, {"a": 1.0}, history=True),
    ],
    ids=["fit", "gradients", "pytrees"],
)
def test_a_hit_traces_no_solver_and_gives_the_same_bits(job, work):
    first = job()
    assert set(work) == {"trace", "emit", "compile"}
    forget()
    work.clear()
    second = job()
    assert not work
    jax.tree.map(np.testing.assert_array_equal, first, second)


def test_a_function_without_a_name_is_still_spared_llvm(work):
    import equinox

    fn = lambda x: equinox.error_if(x, x > 99, "too large") ** 3 - 8
    jaxlm.root(fn, 1.0)
    forget()
    work.clear()
    close(jaxlm.root(fn, 1.0).x, 2)
    assert set(work) == {"trace", "emit"}


def test_a_trace_that_was_put_off_has_the_settings_of_its_call(work):
    def traced():
        with jax.enable_x64(False):
            return jax.jit(lambda c: jaxlm.root(lambda x: x**3 - c, 1.0).x).trace(np.float32(8))

    traced()
    forget()
    work.clear()
    later = traced()
    assert not work
    close(later.lower().compile()(np.float32(8)), 2, 1e-6)


def test_a_new_batch_size_reuses_the_kernel(work, monkeypatch):
    monkeypatch.setenv("JAXLM_CACHE_DIR", "off")
    for count in (100, 257, 20_001):
        scales = np.geomspace(1e-3, 1e3, count)[:, None]
        found = jax.jit(jax.vmap(solve))(scales * NOISY)
        close(found / np.hstack([scales, scales**0]), np.tile(NOISY_FIT, (count, 1)), 1e-6)
    assert work.count("emit") == work.count("compile") == 1


@pytest.mark.slow
def test_whatever_changes_a_program_changes_its_key(monkeypatch):
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvps(lambda t, *_: slope * t)
        return function

    def key(fn=jnp.sin, x0=np.ones(2), **options):  # noqa: B008
        forget()
        keys, read = [], cache.read
        with monkeypatch.context() as patch:
            patch.setattr(cache, "read", lambda key: keys.append(key) or read(key))
            patch.setattr(traces.Trace, "_traced", property(lambda _: 1 / 0))
            with pytest.raises(ZeroDivisionError):
                jax.eval_shape(lambda: jaxlm.root(fn, x0, **options))
        return keys[0]

    assert key() == key(lambda x: jnp.sin(x))
    keys = [key(), key(jnp.cos), key(x0=np.ones(3)), key(x0=np.ones(2, np.float32))]
    keys += [key(lambda x, c=c: x - c) for c in (1.5, 1.5000001)]
    keys += [key(with_slope(slope)) for slope in (1, 2)]
    keys += [key(max_steps=9), key(xtol=1e-3), key(bounds=(0, 1)), key(linear_solver=jaxlm.QR())]
    keys += [key(method=jaxlm.GradientLM(eta=eta)) for eta in (0.01, 0.02)]
    with jax.numpy_rank_promotion("warn"):
        keys.append(key())
    monkeypatch.setattr(digests, "RELEASES", (*digests.RELEASES, "later"))
    keys.append(key())
    assert len(set(keys)) == len(keys)


def test_another_processor_or_llvm_gets_its_own_kernel(work, monkeypatch):
    def compilations():
        forget()
        work.clear()
        jax.jit(lambda c: jaxlm.root(lambda x: x - c, 0.0).x).lower(1.0)
        return work.count("compile")

    assert [compilations(), compilations()] == [1, 0]
    monkeypatch.setattr(plans, "COMPILER", "later")
    assert compilations() == 1
    plain = Target(processor.host().triple, "generic", "")
    monkeypatch.setattr(processor, "host", lambda: plain)
    assert compilations() == 1


@pytest.mark.slow
def test_processes_that_start_at_once_share_a_folder_until_the_source_changes(tmp_path):
    for process in [start_python(FIT) for _ in range(3)]:
        assert "2.0000" in output_of(process)
    shutil.copytree(os.path.dirname(jaxlm.__file__), tmp_path / "jaxlm")
    with (tmp_path / "jaxlm/_solver/lm.py").open("a") as file:
        file.write("_FIRST_DAMPING = 1.0\n")
    edited = start_python(f"\n    import sys; sys.path.insert(0, {str(tmp_path)!r})" + FIT)
    assert "2.0000 kept" in output_of(start_python(FIT))
    assert "2.0000 compiled" in output_of(edited)


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["truncated", "altered", "swapped"])
def test_a_damaged_entry_costs_one_compilation(damage, work, kernel_cache):
    def compiles():
        forget()
        work.clear()
        close(jax.jit(lambda c: jaxlm.root(lambda x: x**3 - c, 1.0).x)(8.0), 2)
        return "compile" in work

    compiles()
    files = sorted(kernel_cache.iterdir())
    contents = [file.read_bytes() for file in files]
    for file, own, other in zip(files, contents, contents[1:] + contents[:1], strict=True):
        changes = {
            "truncated": own[:-9],
            "altered": own[:-9] + b"\xcc" + own[-8:],
            "swapped": other,
        }
        file.write_bytes(changes[damage])
    assert compiles() and not compiles()


@pytest.mark.parametrize("fault", ["full", "read-only", "no folder"])
def test_a_disk_that_takes_nothing_costs_no_answer(fault, kernel_cache, monkeypatch):
    def full(handle, mode):
        with builtins.open(handle, mode) as file:
            file.write(b"a start")
        raise OSError(errno.ENOSPC, "No space left on device")

    def read_only(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    forget()
    if fault == "full":
        monkeypatch.setattr(cache, "open", full, raising=False)
    elif fault == "read-only":
        monkeypatch.setattr(tempfile, "mkstemp", read_only)
    else:
        kernel_cache.touch()
    close(jax.jit(lambda c: jaxlm.root(lambda x: x**3 - c, 1.0).x)(8.0), 2)
    assert not list(kernel_cache.glob("*"))


@posix
def test_a_writer_that_is_killed_leaves_no_entry_and_its_draft_is_pruned(kernel_cache, monkeypatch):
    code = f"""
        import os, runpy, signal
        os.replace = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
        runpy.run_path({cache.__file__!r})["write"]({KEY!r}, b"code")
    """
    process = start_python(code)
    process.communicate(timeout=100)
    (draft,) = kernel_cache.iterdir()
    assert process.returncode == -signal.SIGKILL and cache.read(KEY) is None
    os.utime(draft, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", 5000)
    cache.write(KEY, b"code")
    assert cache.read(KEY) == b"code" and not draft.exists()


def test_what_was_used_longest_ago_goes_first_and_other_files_stay(kernel_cache, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 18_000)
    keys = [f"{i:064x}" for i in range(6)]
    (cache.folder() / "thesis.jaxlm").write_bytes(bytes(10**5))
    for age, key in enumerate(keys):
        cache.write(key, bytes(4000))
        os.utime(kernel_cache / f"{key}.jaxlm", (age, age))
        assert cache.read(keys[0])
    assert [cache.read(key) is not None for key in keys] == [True, False, False, True, True, True]
    assert (kernel_cache / "thesis.jaxlm").exists()


@posix
def test_only_what_others_cannot_write_is_used(kernel_cache, monkeypatch):
    for key in (KEY, OTHER):
        cache.write(key, b"code")
    assert not any(path.stat().st_mode & 0o077 for path in [kernel_cache, *kernel_cache.iterdir()])
    (kernel_cache / f"{OTHER}.jaxlm").chmod(0o666)
    assert cache.read(KEY) == b"code" and cache.read(OTHER) is None

    kernel_cache.chmod(0o770)
    with pytest.warns(UserWarning, match="other users can write") as caught:
        assert cache.read(KEY) is None
        cache.write("c" * 64, b"code")
    assert len(caught) == 1 and len(list(kernel_cache.iterdir())) == 2

    kernel_cache.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: kernel_cache.stat().st_uid + 1)
    assert cache.read(KEY) is None


def test_the_folder_is_the_platforms_unless_it_is_off(tmp_path, monkeypatch):
    monkeypatch.setattr(cache.platformdirs, "user_cache_dir", lambda name, _: str(tmp_path / name))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXLM_CACHE_DIR", "off")
    cache.write(KEY, b"code")
    assert cache.read(KEY) is None and not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXLM_CACHE_DIR")
    assert cache.folder() == tmp_path / "jaxlm"
