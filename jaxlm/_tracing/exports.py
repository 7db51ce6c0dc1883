"""Our results in a serialised `jax.export`. What is written here must open in every later release.

A record is stored under its class's name, with JSON that has the names of its children and the
values of its static fields. So a release that adds a field with a default can read earlier ones.
"""

import dataclasses
import json
from collections.abc import Callable, Sequence
from typing import Any

import jax

from .digests import PACKAGE


def register_record(kind: Any, **decoders: Callable[[Any], Any]) -> None:
    """For a registered dataclass. `decoders` rebuild the static fields that JSON can't hold."""
    fields = dataclasses.fields(kind)
    static = [field.name for field in fields if field.metadata.get("static")]
    dynamic = [field.name for field in fields if field.name not in static]

    def encoded(value: Any) -> Any:
        return sorted(value) if isinstance(value, frozenset) else dataclasses.asdict(value)

    def serialise(values: Sequence[Any]) -> bytes:
        record = {"children": dynamic, "static": dict(zip(static, values, strict=True))}
        return json.dumps(record, default=encoded).encode()

    def rebuild(aux_data: Any, children: Sequence[Any]) -> Any:
        stored = aux_data["static"]
        decoded = {name: decode(stored[name]) for name, decode in decoders.items()}
        return kind(**dict(zip(aux_data["children"], children, strict=True)) | stored | decoded)

    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"{PACKAGE}.{kind.__name__}",
        serialize_auxdata=serialise,
        deserialize_auxdata=json.loads,
        from_children=rebuild,
    )


def register_tuple(kind: Any) -> None:
    """For a named tuple, whose fields keep their order."""
    jax.export.register_namedtuple_serialization(kind, serialized_name=f"{PACKAGE}.{kind.__name__}")
