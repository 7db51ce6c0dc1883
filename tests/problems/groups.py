"""jaxlie, under any supported JAX."""

from unittest import mock

# jaxlie 1.5 imports a private name that JAX 0.12.2 lacks. Only `jaxlie.manifold` uses it.
with mock.patch("jax._src.tree_util._registry", {}, create=True):
    import jaxlie

__all__ = ["jaxlie"]
