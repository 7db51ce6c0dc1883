"""The jaxpr of a step. If the cache has the types of its outputs, it is traced only when read."""

import gc
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray

from .._tracing.digests import PACKAGE, digest, environment
from .._tracing.hardware import Hardware, tracing_for
from .._tracing.jaxprs import output_types
from . import cache


class Trace:
    """`digest` names the function and its arguments. It is None if the cache can't keep them.

    `types()` gives those of the arguments. With a `hardware`, the function adapts to that, and may
    use float64 if that has it.
    """

    def __init__(self, function: Callable, types: Callable, hardware: Hardware | None) -> None:
        self._call: Any = function, types
        self.hardware, self._variants = hardware, {}
        self.callers_x64 = jax.config.read("jax_enable_x64")
        self.x64 = self.callers_x64 or bool(hardware and hardware.has_float64)
        self._mesh = jax.sharding.get_abstract_mesh()
        is_kept = self._mesh.empty and cache.folder()
        self.digest = digest((self._call, hardware, environment())) if is_kept else None
        if stored := self.digest and cache.read(self.digest):
            tree, leaves = json.loads(stored)
            self.structure, self.effects = jax.tree.structure(_decoded(tree)), frozenset()
            self.outputs = [ShapedArray(tuple(s), jnp.dtype(d), weak_type=w) for s, d, w in leaves]
            return
        jaxpr, shapes = self._traced
        self.structure, self.effects = jax.tree.structure(shapes), jaxpr.effects
        self.outputs = output_types(jaxpr)
        if self.digest and not self.effects:
            with suppress(TypeError):
                cache.write(self.digest, self._stored())

    @property
    def jaxpr(self) -> Any:
        return self._traced[0]

    def on(self, hardware: Hardware) -> "Trace":
        """The same function, with the same inputs and outputs, for other hardware."""
        if self.hardware in (None, hardware):
            return self
        if hardware not in self._variants:
            with jax.enable_x64(self.callers_x64), jax.sharding.use_abstract_mesh(self._mesh):
                function, types = self._call
                self._variants[hardware] = Trace(function, types, hardware)
        return self._variants[hardware]

    @cached_property
    def _traced(self) -> tuple[Any, Any]:
        function, types = self._call
        if self.digest is None and self.hardware is None:
            self._call = None  # It may hold tracers.
        with (
            collector_paused(),
            tracing_for(self.hardware) if self.hardware else nullcontext(),
            jax.enable_x64(self.x64),
            jax.sharding.use_abstract_mesh(self._mesh),
            # Accelerators round matrix products to three digits by default. No solve survives it.
            jax.default_matmul_precision("highest"),
        ):
            # A new function object, or JAX would hand back its trace for other hardware.
            return jax.make_jaxpr(partial(function), return_shape=True)(*types())

    def _stored(self) -> bytes:
        tree = _encoded(self.structure)
        if jax.tree.structure(_decoded(tree)) != self.structure:
            raise TypeError("A node has static fields.")
        leaves = [(a.shape, jnp.dtype(str(a.dtype)).name, a.weak_type) for a in self.outputs]
        return json.dumps([tree, leaves]).encode()


def _encoded(structure: Any) -> Any:
    """A pytree's structure, for JSON. Its nodes may be Python's own, and jaxlm's records."""
    if (node := structure.node_data()) is None:
        return 0
    kind, keys = node
    children = list(map(_encoded, structure.children()))
    if kind is dict and all(type(key) is str for key in keys):
        return dict(zip(keys, children, strict=True))
    return None if kind is type(None) else [kind.__module__, kind.__qualname__, children]


def _decoded(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _decoded(child) for key, child in tree.items()}
    if not isinstance(tree, list):
        return tree
    module, name, children = tree
    if module == "builtins" and name in ("tuple", "list"):
        return (tuple if name == "tuple" else list)(map(_decoded, children))
    kind = module.partition(".")[0] == PACKAGE and getattr(sys.modules.get(module), name, None)
    if not isinstance(kind, type):
        raise TypeError(f"{name} is not one of jaxlm's records.")
    return kind(*map(_decoded, children))


@contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing and emitting make enough objects to start a pass over all that the process has.

    That takes a tenth of a second or more, and frees nothing: the objects are still in use.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
