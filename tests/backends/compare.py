"""Running a plain function through a back end."""

import jax
import numpy as np

from jaxlm._backends.primitive import apply


def on_backend(function):
    return lambda *args: apply("function", function, *args)


def agree(found, expected, tol):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if a.dtype.kind in "fc":
            size = np.max(np.abs(b), where=np.isfinite(b), initial=0)
            np.testing.assert_allclose(a, b, rtol=tol, atol=tol * size)
        else:
            np.testing.assert_array_equal(a, b)


def matches_xla(function, *batch, tol=1e-11):
    """With lanes across the members of a batch, and along the arrays of its first member."""
    # Not `vmap`: in JAX 0.10, two batched LAPACK calls at once can deadlock a pool of two threads.
    expected = jax.lax.map(lambda member: function(*member), batch)
    agree(jax.jit(jax.vmap(on_backend(function)))(*batch), expected, tol)
    first, wanted = jax.tree.map(lambda a: np.asarray(a)[0], (batch, expected))
    agree(jax.jit(on_backend(function))(*first), wanted, tol)
