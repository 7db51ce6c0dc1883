"""`python -m jaxlm._probe TRIPLE CPU FEATURES` fails unless kernels for that target work here.

It uses each thing that differs between platforms: the loader, tables of constants, XLA's threads,
`malloc`, the tasks of a large product, and a call of LAPACK.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._backends.native.code.target import Target
from ._backends.native.runtime import processor
from ._backends.primitive import apply


def _entry_by_entry(x: Array) -> Array:
    return jnp.sum(jnp.exp(-x) * jnp.sin(x) + jnp.log(x))


def _eigenvalues(matrix: Array) -> Array:
    return jnp.linalg.eigvalsh(matrix @ matrix.T)


def _main() -> None:
    processor.host()  # This starts LLVM.
    processor.host = lambda: Target(*sys.argv[1:])
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    x, matrix = rng.uniform(1, 2, (50_001, 5)), rng.normal(size=(100, 2000))
    sums = jax.vmap(lambda x: apply("probe", _entry_by_entry, x))(x)
    np.testing.assert_allclose(sums, np.sum(np.exp(-x) * np.sin(x) + np.log(x), 1), rtol=1e-10)
    values = apply("probe", _eigenvalues, matrix)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix @ matrix.T), rtol=1e-10)


if __name__ == "__main__":
    _main()
