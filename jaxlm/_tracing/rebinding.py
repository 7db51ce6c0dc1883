"""The functions that a user's function can reach by name, and a copy with some of them replaced.

`scipy.signal` and `scipy.fft` have no protocol through which a traced value could take their calls.
So the model is copied, with other values for the names that lead to them. Nothing is patched.
"""

import builtins
from collections.abc import Callable
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from .numpy_like import on_traced
from .numpy_twins import twin_of_scipy

_LIBRARIES = ("builtins", "jax", "jaxlib", "jaxlm", "numpy", "pandas", "scipy")
_WITH_TWINS = ("scipy", "scipy.fft", "scipy.signal")


def is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def with_twins(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, with JAX's in place of SciPy's wherever those meet a traced value."""
    return _rebound(function, set(), {})


def names_read(function: Callable[..., Any]) -> set[str]:
    """The globals and attributes that its code, and the user's code that it calls, may read."""
    _rebound(function, names := set(), {})
    return names


def _names_in(code: CodeType) -> set[str]:
    inner = [_names_in(value) for value in code.co_consts if isinstance(value, CodeType)]
    return set(code.co_names).union(*inner)


def _rebound(value: Any, names: set[str], done: dict[int, Any]) -> Any:
    """`value` itself, unless something in it is replaced. `names` gains those that are read."""
    if isinstance(value, ModuleType):
        if value.__name__ not in _WITH_TWINS:
            return value
        parts = {name: getattr(value, name) for name in names if name in dir(value)}
        return SimpleNamespace(**{name: _rebound(a, names, done) for name, a in parts.items()})
    if not callable(value) or isinstance(value, type):
        return value
    if twin := twin_of_scipy(value):
        return on_traced(value, twin)
    if isinstance(value, partial):
        inner = _rebound(value.func, names, done)
        return value if inner is value.func else partial(inner, *value.args, **value.keywords)
    if not isinstance(value, FunctionType):
        is_method = isinstance(value, MethodType)
        owner, method = (value.__self__, value.__func__) if is_method else (value, None)
        method = method or type(value).__call__
        inner = _rebound(method, names, done) if isinstance(method, FunctionType) else method
        return value if inner is method else MethodType(inner, owner)
    if id(value) not in done:
        done[id(value)] = value  # for a function that calls itself
        done[id(value)] = value if is_library(value.__module__) else _copy(value, names, done)
    return done[id(value)]


def _copy(function: FunctionType, names: set[str], done: dict[int, Any]) -> FunctionType:
    own, scope = _names_in(function.__code__), function.__globals__
    names |= own

    def cell(old: CellType) -> CellType:
        try:
            content = old.cell_contents
        except ValueError:  # It is empty.
            return old
        return old if (new := _rebound(content, names, done)) is content else CellType(new)

    found = {name: _rebound(scope[name], names, done) for name in own & scope.keys()}
    changed = {name: value for name, value in found.items() if value is not scope[name]}
    if not own.isdisjoint(_WITH_TWINS):  # It imports SciPy itself.
        imported = {"__import__": lambda *how: _rebound(__import__(*how), names, done)}
        changed["__builtins__"] = vars(builtins) | imported
    closure = function.__closure__ or ()
    cells = tuple(map(cell, closure))
    if not changed and list(map(id, cells)) == list(map(id, closure)):
        return function
    scope = scope | changed if changed else scope
    copy = FunctionType(function.__code__, scope, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
