"""All that a simple function's result can depend on, besides its arguments.

A function with the same snapshot as before has the same trace, so it needn't be traced again. Only
code that reads nothing but numbers, arrays, mathematical functions and other such code has one.
"""

import builtins
import dis
import math
import re
from collections.abc import Hashable
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from .fingerprints import Itself

_MOST_BYTES = 2**18  # of an array, since a snapshot holds a copy
_DEEPEST_CALL = 8
_ARRAY_FUNCTIONS = """arange array asarray clip dot full_like interp linspace mean ones ones_like
outer polyval select sinc stack sum where zeros zeros_like""".split()
_OF_NUMBERS = "abs enumerate float int len max min pow range reversed sum tuple zip".split()
_OF_JAX = "elu gelu logsumexp relu sigmoid softmax softplus".split()
_UFUNCS = [name for name, value in vars(np).items() if isinstance(value, np.ufunc)]
# They read nothing but their arguments.
_PURE = {
    id(value): value
    for module, names in [
        (builtins, _OF_NUMBERS),
        (math, dir(math)),
        (np, _ARRAY_FUNCTIONS),
        (jnp, [*_ARRAY_FUNCTIONS, *_UFUNCS]),
        (jax.nn, _OF_JAX),
        (jax.scipy.special, dir(jax.scipy.special)),
    ]
    for name in names
    if not name.startswith("_") and callable(value := vars(module).get(name))
}
_ARRAY_ATTRIBUTES = frozenset(
    "T astype clip dtype imag max mean min ndim ravel real reshape shape size std sum".split()
)
# The instructions of Python 3.11 to 3.14 that touch only a call's own stack and variables.
_LOCAL = re.compile(
    r"""(BINARY|UNARY|JUMP|POP_JUMP|LOAD_FAST|STORE_FAST|UNPACK|FORMAT|LIST|DICT)(_\w+)?
    |BUILD_(CONST_KEY_MAP|LIST|MAP|SLICE|STRING|TUPLE)|(COMPARE|CONTAINS|IS)_OP
    |CALL(_KW|_FUNCTION_EX|_INTRINSIC_1)?|PRECALL|KW_NAMES|PUSH_NULL|MAP_ADD|TO_BOOL
    |LOAD_(ASSERTION_ERROR|CLOSURE|COMMON_CONSTANT|CONST|DEREF|SMALL_INT)|STORE_(DEREF|SLICE|SUBSCR)
    |MAKE_(CELL|FUNCTION)|SET_FUNCTION_ATTRIBUTE|COPY(_FREE_VARS)?|SWAP|POP_(ITER|TOP)
    |(FOR|GET)_ITER|END_FOR|YIELD_VALUE|RETURN_(CONST|GENERATOR|VALUE)|RAISE_VARARGS|RERAISE
    |EXTENDED_ARG|NOP|NOT_TAKEN|RESUME""",
    re.VERBOSE,
)
_NEEDS_NO_COPY = (type(None), bool, int, str)


class _Unknown(Exception):
    pass


def snapshot(value: Any) -> Hashable | None:
    try:
        return _of(value, 0)
    except (_Unknown, KeyError, ValueError):  # The last two are names that aren't defined.
        return None


def _of(value: Any, depth: int) -> Hashable:
    kind = type(value)
    if kind in _NEEDS_NO_COPY:
        return kind, value
    if kind in (float, complex):
        return kind, repr(value)  # As numbers, 0.0 and -0.0 are equal.
    if kind is tuple:
        return kind, *(_of(entry, depth) for entry in value)
    if kind is np.ndarray or isinstance(value, np.number):
        if value.dtype.kind in "biufc" and value.nbytes <= _MOST_BYTES:
            return kind, value.dtype, value.shape, value.tobytes()
    # A ufunc of Python objects, from `frompyfunc`, may run anything.
    is_ufunc = isinstance(value, np.ufunc) and any("O" not in types for types in value.types)
    is_array = isinstance(value, jax.Array) and value.size * 8 <= _MOST_BYTES
    if id(value) in _PURE or is_ufunc or (is_array and not isinstance(value, jax.core.Tracer)):
        return Itself(value)
    if isinstance(value, FunctionType) and not vars(value) and depth < _DEEPEST_CALL:
        return _of_function(value, depth + 1)
    raise _Unknown


def _of_function(function: FunctionType, depth: int) -> Hashable:
    code, cells = function.__code__, function.__closure__ or ()
    if (paths := _paths_read(code)) is None:
        raise _Unknown
    closure = {name: cell.cell_contents for name, cell in zip(code.co_freevars, cells, strict=True)}
    found = [function.__defaults__, tuple((function.__kwdefaults__ or {}).items())]
    for is_global, name, *attributes in paths:
        scope = function.__globals__ if is_global else closure
        value = scope[name] if name in scope else function.__builtins__[name]
        while attributes and type(value) is ModuleType:
            value = vars(value)[attributes.pop(0)]
        if not _ARRAY_ATTRIBUTES.issuperset(attributes):
            raise _Unknown
        found.append(value)
    return Itself(code), _of(tuple(found), depth)


@lru_cache(maxsize=256)
def _paths_read(code: CodeType) -> tuple[tuple[Any, ...], ...] | None:
    """For each outside name that is read: whether it is global, the name, and its attributes."""
    paths: list[list[Any]] = []
    path = None
    for step in dis.get_instructions(code):
        name, argument = step.opname, step.argval
        path = None if step.is_jump_target else path
        is_free = "DEREF" in name and argument in code.co_freevars
        if name == "LOAD_GLOBAL" or (is_free and name == "LOAD_DEREF"):
            paths.append(path := [not is_free, argument])
        elif name in ("LOAD_ATTR", "LOAD_METHOD"):
            if path is not None:
                path.append(argument)
            elif argument not in _ARRAY_ATTRIBUTES:
                return None
        elif is_free or not _LOCAL.fullmatch(name):
            return None
        elif name != "EXTENDED_ARG":
            path = None
    for inner in (value for value in code.co_consts if isinstance(value, CodeType)):
        if (inside := _paths_read(inner)) is None:
            return None
        paths += [[*path] for path in inside if path[0] or path[1] in code.co_freevars]
    return tuple(dict.fromkeys(map(tuple, paths)))
