"""A model is traced again unless it is certain that nothing it reads has changed."""

import functools
import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxlm
from jaxlm._tracing import functions
from jaxlm._tracing.snapshots import snapshot

from ..common import close

X = np.arange(1.0, 6)


def model_in(source, **names):
    exec(source, names := {"np": np, "jnp": jnp, "math": math, "scipy": scipy, **names})
    return names


def slope(f, x=X):
    return jaxlm.curve_fit(f, x, 6 * x, [1.0]).params[0]


def test_an_unchanged_model_is_traced_once_whatever_its_data(monkeypatch):
    traces, trace = [], functions._trace
    monkeypatch.setattr(functions, "_trace", lambda *args: traces.append(1) or trace(*args))
    for scale in (1, 2, 3):
        close(slope(lambda x, a: a * np.sqrt(x * x) / math.pi, scale * X), 6 * math.pi)
        traces.append(0)
    assert traces[-3:] == [0, 0, 0] and 1 in traces


@pytest.mark.parametrize(
    ("source", "change"),
    [
        ("c = 2.0\ndef f(x, a): return a * x * c", "c = 3.0"),
        ("c = np.full(5, 2.0)\ndef f(x, a): return a * x * c", "c[:] = 3"),
        ("c = jnp.full(5, 2.0)\ndef f(x, a): return a * x * c", "c = c + 1"),
        ("c = [2.0]\ndef f(x, a): return a * x * c[0]", "c[0] = 3.0"),
        ("def g(): return 2.0\ndef f(x, a): return a * x * g()", "def g(): return 3.0"),
        ("def g(c=2.0): return c\ndef f(x, a): return a * x * g()", "g.__defaults__ = (3.0,)"),
        ("def f(x, a): return a * x * f.c\nf.c = 2.0", "f.c = 3.0"),
        ("c = 2.0\ndef f(x, a): return a * x * (lambda: c)()", "c = 3.0"),
        ("c = 1.0\ndef f(x, a): return a * x * sum(c for _ in range(2))", "c = 1.5"),
        ("m.c = 2.0\ndef f(x, a): return a * x * m.c", "m.c = 3.0"),
        ("f = (lambda c: lambda x, a: a * x * c)(2.0)", "f.__closure__[0].cell_contents = 3.0"),
        ("def f(x, a): return a * x * min(2.0, 3.0)", "min = max"),
        ("def f(x, a): return a * x * 2.0", "f.__code__ = (lambda x, a: a * x * 3.0).__code__"),
    ],
)
def test_a_change_to_anything_that_a_model_reads_is_seen(source, change):
    names = model_in(source, m=types.ModuleType("m"))
    close([slope(names["f"]), slope(names["f"])], 3)
    exec(change, names)
    close(slope(names["f"]), 2)


def test_a_kept_trace_does_not_share_the_users_array():
    names = model_in("c = np.full(5, 2.0)\ndef f(x, a): return a * c * x")
    close(slope(names["f"]), 3)
    names["c"][:] = 7
    names["c"] = np.full(5, 2.0)
    close(slope(names["f"]), 3)


def test_a_model_that_needs_the_values_of_its_predictor_gets_each_calls_own():
    for scale in (1, 2):
        close(slope(lambda x, a: a * x * float(x.max()), scale * X), 6 / (5 * scale))


def test_a_changed_setting_of_jax_is_seen():
    f = lambda x, a: (a * x[None])[0] + (0 * x[None] + x)[0]
    close(slope(f), 5)
    with jax.numpy_rank_promotion("warn"), pytest.warns(UserWarning, match="rank promotion"):
        slope(f)


@pytest.mark.parametrize(
    "body",
    [
        "return np.random.rand()",
        "return np.loadtxt('c')",
        "return jnp.load('c')",
        "print(x)",
        "import time",
        "global c; c = 1",
        "return x.c",
        "return getattr(x, 'c')",
        "m = np; return m.sum",
        "return wrapped(x)",
        "return bound(x)",
        "return missing",
        "return f(x)",
    ],
)
def test_what_could_read_or_do_more_has_no_snapshot(body):
    others = {"wrapped": np.frompyfunc(print, 1, 1), "bound": functools.partial(print)}
    assert snapshot(model_in(f"def f(x): {body}", **others)["f"]) is None
    assert snapshot(model_in("def f(x): return scipy.special.erf(x.T) * np.pi")["f"])
