import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._batching import batched

from ..common import close, compilations, decay
from .test_vmap import curves, fit


def test_a_memory_map_streams_with_one_compilation_and_a_bar(tmp_path, capsys):
    np.save(tmp_path / "curves.npy", curves(1000))
    data = np.load(tmp_path / "curves.npy", mmap_mode="r")
    run = jaxlm.batched(fit, chunk_size=128, progress=True)
    sol, expected = run(data), jax.vmap(fit)(np.array(data))
    with compilations() as compiled:
        part = run(data[:300])
    close(part.x, np.asarray(expected.x)[:300])
    close(sol.x, expected.x)
    np.testing.assert_array_equal(sol.status, expected.status)
    assert isinstance(sol.x, np.ndarray) and not compiled and "100%" in capsys.readouterr().err


@pytest.mark.parametrize("count", [0, 1, 11])
def test_in_axes_mean_what_they_do_in_vmap(count):
    solve = lambda start, data: jaxlm.least_squares(decay, start, (data["y"] * data["gain"],)).x
    axes, args = (None, {"y": 1, "gain": None}), (jnp.ones(2), {"y": curves(count).T, "gain": 2.0})
    chex.assert_trees_all_close(jaxlm.batched(solve, axes)(*args), jax.vmap(solve, axes)(*args))


def test_it_works_under_jit_and_grad():
    squares = np.array([4.0, 9.0])
    roots = lambda weight, c: jaxlm.batched(
        lambda c: jaxlm.root(lambda x: x**2 - weight * c, 1.0).x
    )(c)
    close(jax.jit(roots)(1.0, squares), [2, 3])
    close(jax.jit(lambda: roots(1.0, squares))(), [2, 3])
    close(jax.grad(lambda weight: roots(weight, squares).sum())(1.0), 2.5)


def test_ctrl_c_stops_the_stream():
    chunks, interrupted = [], threading.Event()

    def interrupt(x):
        chunks.append(x)
        if not interrupted.is_set():
            interrupted.set()
            os.kill(os.getpid(), signal.SIGINT)
        return x

    solve = lambda x: jax.pure_callback(interrupt, x, x, vmap_method="expand_dims")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jaxlm.batched(solve, chunk_size=1)(np.zeros(100_000, np.float32))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(chunks) < 10_000


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxlm.batched(jnp.add)(np.ones(2), np.ones(3)), "one length"),
        (lambda: jaxlm.batched(jnp.add, (0,))(np.ones(2), np.ones(2)), "`in_axes`"),
        (lambda: jaxlm.batched(jnp.add)(np.ones(2), 1.0), "axis 0"),
        (lambda: jaxlm.batched(jnp.add, chunk_size=0), "`chunk_size`"),
        (lambda: jaxlm.batched(jnp.add, devices=[]), "`devices`"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_fewer_threads_run_where_each_needs_much_scratch_memory(monkeypatch):
    def threads():
        with mock.patch.object(batched, "ThreadPoolExecutor", wraps=ThreadPoolExecutor) as pool:
            close(jaxlm.batched(fit, chunk_size=4)(curves(40)).x, jax.vmap(fit)(curves(40)).x)
        return pool.call_args.args[0]

    monkeypatch.setattr(batched, "core_count", lambda: 64)
    assert threads() == 64
    monkeypatch.setattr(batched, "MOST_SCRATCH_BYTES", 100)
    assert threads() == 1
