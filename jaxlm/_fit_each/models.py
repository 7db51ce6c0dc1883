"""What a model needs to know of a curve, which decides the curves that can share a batch."""

from collections.abc import Callable
from enum import Enum
from typing import Any, NoReturn

import jax
import jax.export
import numpy as np

from .._fitting.model import Model
from .._fitting.predictors import Predictors
from .._fitting.request import Request
from .._tracing.functions import Function, is_traced, trace
from .._tracing.padding import is_resized, pad_alike
from .._tracing.rebinding import names_read
from .curves import parameters_of

_PROBES = 1009, 1013  # lengths that no table in a model is likely to have
_SIZES = {"len", "nbytes", "shape", "size"}


class Needs(Enum):
    NOTHING = "each point's value follows from that point alone"
    LENGTH = "it mixes points, or counts them"
    VALUES = "it needs x as numbers, as `x[x > 0]` does"


class Unread:
    """Stands for text or a date, which can't be traced. Any use of it raises."""

    def __eq__(self, _: object) -> NoReturn:
        raise RuntimeError("This column can't be traced.")  # pandas would hide a TypeError.

    __str__ = __bool__ = lambda self: self == self  # pyright: ignore

    @classmethod
    def instead(cls, x: Predictors, size: int) -> Predictors:
        return x.having({label: np.full(size, cls()) for label in x.refusals})


def needs_of(
    request: Request, example: Callable[[Any], Any], lengths: np.ndarray, dtype: Any
) -> tuple[Needs, int]:
    """And the number of free parameters. `example` gives the types of the columns at a length."""
    parameters = parameters_of(request, 1)
    start = np.ones(len(parameters.names), dtype)
    length = int(lengths.max())
    functions = [request.f, *filter(callable, [request.options.jac])]

    def of(f: Any, size: int) -> Callable[..., Any]:
        def call(start: Any, columns: dict[str, Any]) -> Any:
            x = Unread.instead(request.xdata, size).having(columns)
            return Model(parameters, x)("f", f, list(start))

        return call

    def is_pointwise(f: Any) -> bool:
        # A symbolic length stops most uses of it, and two real ones show those inside a library.
        (symbol,) = jax.export.symbolic_shape("n", constraints=["n >= 2"])
        jax.eval_shape(of(f, 1), start, example(symbol))
        probes = {size: traced(f, size) for size in _PROBES}
        # The user's own code may do anything with a length, so it is shown every one.
        sizes = np.unique(lengths[lengths > 1]).tolist() if _SIZES & names_read(f) else []
        first, probe = _PROBES[0], probes[_PROBES[0]]
        return pad_alike(probes) and all(is_resized(probe, first, traced(f, n), n) for n in sizes)

    def traced(f: Any, size: int) -> Function:
        columns = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), example(size))
        function = trace("f", of(f, size), start, (columns,), lifts=False)
        # What the model closes over may be traced, and only its type matters here.
        data = [np.zeros(a.shape, a.dtype) if is_traced(a) else a for a in function.data]
        return Function(data, function.code)

    def passes(test: Callable[[Any], Any]) -> bool:
        try:
            return all(test(f) is not False for f in functions)
        except Exception:  # If the model is at fault, the fit itself will say so.
            return False

    if not request.options.has_aux and passes(is_pointwise):
        return Needs.NOTHING, len(parameters.free)
    is_traceable = passes(lambda f: jax.eval_shape(of(f, length), start, example(length)))
    return Needs.LENGTH if is_traceable else Needs.VALUES, len(parameters.free)
