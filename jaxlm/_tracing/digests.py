"""A name for a value that means the same in every process.

Only what is known to be described in full gets one. The code of jaxlm and of JAX is described by
`environment`. Any other code could change under its name, so a value that holds some gets none.
"""

import dataclasses
import enum
import hashlib
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jax.core
import jaxlib.version
import numpy as np
import scipy
from jax.extend.core import Primitive

from .primitives import is_jaxs

PACKAGE = __name__.partition(".")[0]
_KNOWN_MODULES = {PACKAGE, "builtins", "jax", "jaxlib", "ml_dtypes", "numpy"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)
# JAX's classes whose `repr` is complete.
_BY_REPR = frozenset(
    """AbstractMesh FTTuple JaxprEqnContext Mesh NamedSharding P PartitionSpec
    UnspecifiedValue""".split()
)


class _Unknown(Exception):
    pass


def _source() -> str | _Unknown:
    """A frozen program may have no files, and then nothing has a digest."""
    root, total = Path(__file__).parent.parent, hashlib.sha256()
    paths = sorted(path for path in root.rglob("*") if path.suffix in (".py", ".ll"))
    try:
        for path in paths:
            total.update(path.read_bytes() + b"\0")
    except OSError:
        return _Unknown()
    return total.hexdigest() if Path(__file__) in paths else _Unknown()


# The source is read on import, as its files may be edited while a process runs.
RELEASES = _source(), sys.version, *(m.__version__ for m in (jax, jaxlib.version, np, scipy))


def digest(value: Any) -> str | None:
    try:
        return hashlib.sha256(repr(_described(value)).encode()).hexdigest()
    except (_Unknown, RecursionError):
        return None


def environment() -> Any:
    """All else that a trace depends on. Every setting of JAX counts, as new ones may be added."""
    return RELEASES, repr(sorted(jax.config.values.items()))


def _described(value: Any) -> Any:
    """Nested tuples of plain values."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind in (tuple, list):
        return kind.__name__, *map(_described, value)
    if isinstance(value, type):
        return _name_of(value)
    if isinstance(value, np.dtype):
        return "dtype", str(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, partial) and kind is partial:
        return "partial", _described([value.func, value.args, value.keywords])
    return _name_of(kind), _described(_parts(value))


def _parts(value: Any) -> Any:
    """Of an instance of a known class."""
    if isinstance(value, FunctionType):
        return _of_function(value) if _is_ours(value) else _Unknown()
    if _is_ours(type(value)) and hasattr(value, "digest"):
        return value.digest or _Unknown()
    if isinstance(value, tuple):
        return tuple(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, frozenset):
        return sorted(repr(_described(entry)) for entry in value)
    if isinstance(value, enum.Enum):
        return value.name
    if type(value).__name__ in _BY_REPR and " at 0x" not in repr(value):
        return repr(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return _of_jaxs(value)


def _of_jaxs(value: Any) -> Any:
    kind = type(value)
    if kind is jax.core.ShapedArray and value.sharding.mesh.empty:
        return value.shape, str(value.dtype), value.weak_type, repr(value)
    if kind is jax.ShapeDtypeStruct and value.sharding is None:
        return value.shape, value.dtype, value.weak_type
    if kind is jax.tree_util.PyTreeDef:
        # JAX itself relies on a user's node giving back the leaves that it was built from.
        node = value.node_data()
        is_foreign = node and _package_of(node[0]) not in _KNOWN_MODULES
        return "foreign" if is_foreign else node, value.children()
    if isinstance(value, Primitive) and (is_jaxs(value) or value.name == "platform_index"):
        return value.name
    raise _Unknown


def _of_function(function: FunctionType) -> Any:
    code, cells = function.__code__, [cell.cell_contents for cell in function.__closure__ or ()]
    place = next((p for p in code.co_positions() if p[3]), None)  # A line may have two functions.
    names = _name_of(function), code.co_firstlineno, code.co_code, code.co_names
    return names, place, function.__defaults__, function.__kwdefaults__, cells


def _name_of(named: Any) -> str:
    if _package_of(named) not in _KNOWN_MODULES:
        raise _Unknown
    return f"{named.__module__}.{named.__qualname__}"


def _is_ours(named: Any) -> bool:
    """A function goes by its globals, since `functools.wraps` copies another's name."""
    if isinstance(named, FunctionType):
        return named.__globals__.get("__name__", "").partition(".")[0] == PACKAGE
    return _package_of(named) == PACKAGE


def _package_of(named: Any) -> str:
    return str(named.__module__).partition(".")[0]
