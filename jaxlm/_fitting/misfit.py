"""The residual of a model against its data."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.functions import CACHE_SIZE, Repeatable, slots
from .._tracing.internals import is_eager
from .._tracing.snapshots import snapshot
from .._tracing.vectors import ravel
from .data import Data
from .model import Model
from .poisson import deviance_residual, stabilised

T = TypeVar("T")
_reads_values = slots(CACHE_SIZE)  # whether a model needs x as numbers, as `x[x > 0]` does


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Misfit(Repeatable):
    """A pytree, so that the arrays of a model that is one are traced."""

    f: Callable[..., Any]
    jac: Callable[..., Any] | None
    model: Model = field(metadata={"static": True})
    has_aux: bool = field(metadata={"static": True})
    transposed: bool = field(metadata={"static": True})  # whether `jac` has a row a parameter
    # Of `f` and `jac`. With it, they see only the type of the predictor, which comes as data.
    snapshot: Hashable | None = field(default=None, metadata={"static": True})
    # What it returns: one of the three methods below
    quantity: str = field(default="residual", metadata={"static": True})

    def __call__(self, free: Array, data: Data, start: Any) -> Any:
        return getattr(self, self.quantity)(free, data, start)

    def state(self) -> Hashable | None:
        flags = self.has_aux, self.transposed, self.quantity
        return self.snapshot and (self.snapshot, self.model.parameters, flags)

    def residual(self, free: Array, data: Data, start: Any) -> Any:
        prediction, aux = self._predict(free, data, start)
        residual = self._compare(prediction, data)
        return (residual, aux) if self.has_aux else residual

    def jacobian(self, free: Array, data: Data, start: Any) -> Array:
        assert self.jac is not None
        parameters, rows = self.model.parameters, self.model.rows
        matrix = jnp.asarray(self._model(data)("jac", self.jac, parameters.entries(free, start)))
        matrix = matrix.T if self.transposed else matrix
        shape = (data.y.size if rows is None else len(rows), len(parameters.names))
        if matrix.shape != shape:
            raise ValueError(
                f"`jac` returned shape {matrix.shape}, but must return {shape}: "
                "points by parameters."
            )
        prediction = self._predict(free, data, start)[0]
        _, chain = jax.linearize(lambda prediction: self._compare(prediction, data), prediction)
        columns = parameters.free_part(self._at_every_point(matrix, data).T)
        columns = columns.astype(prediction.dtype).reshape(-1, *data.y.shape)
        return jax.vmap(lambda column: ravel(chain(column), free.dtype), out_axes=1)(columns)

    def stabilised(self, free: Array, data: Data, start: Any) -> Array:
        mean, _ = self._predict(free, data, start)
        return data.whiten(stabilised(mean, data.least_mean)).ravel().astype(free.dtype)

    def _model(self, data: Data) -> Model:
        model = self.model
        return model if data.x is None else replace(model, x=model.x.having({"xdata": data.x}))

    def _predict(self, free: Array, data: Data, start: Any) -> tuple[Array, Any]:
        output = self._model(data)("f", self.f, self.model.parameters.entries(free, start))
        prediction, aux = output if self.has_aux else (output, None)
        if prediction is None:
            raise ValueError("`f` returned None. It must return the model's value at each point.")
        prediction = jnp.asarray(prediction)
        if jnp.iscomplexobj(prediction) and data.y.dtype.kind != "c":
            raise TypeError(
                "`f` is complex, but `ydata` is real. Return one part of it, or its size."
            )
        if self.model.rows is not None and prediction.shape == self.model.rows.shape:
            prediction = self._at_every_point(prediction, data).reshape(data.y.shape)
        if prediction.ndim and prediction.shape != data.y.shape:
            raise ValueError(
                f"`f(xdata, ...)` has shape {prediction.shape}, but `ydata` has shape "
                f"{data.y.shape}. `xdata` and `ydata` must have the same length; for many fits, "
                "use `jax.vmap`."
            )
        dtype = np.result_type(prediction.dtype, data.y.dtype)
        return jnp.broadcast_to(prediction.astype(dtype), data.y.shape), aux

    def _at_every_point(self, values: Array, data: Data) -> Array:
        """A point that the model wasn't shown gets a neighbour's value, which is masked later."""
        rows = self.model.rows
        if rows is None:
            return values
        return values[np.searchsorted(rows, np.arange(data.y.size)).clip(max=len(rows) - 1)]

    def _compare(self, prediction: Array, data: Data) -> Array:
        y = data.y.astype(prediction.dtype)
        if data.least_mean is None:
            return data.whiten(prediction - y)
        # A NaN count must show, though it fails every comparison.
        residual = deviance_residual(prediction, y, data.least_mean.astype(y.dtype))
        return data.whiten(jnp.where(jnp.isnan(y), y, residual))


def for_any_predictor(pose: Callable[[Misfit, Data], T], misfit: Misfit, data: Data) -> T:
    """`pose(misfit, data)`, with a trace that serves later calls too, if the model allows one."""
    model = misfit.model
    is_simple = is_eager() and model.x.is_one_array and not model.x.refusals and model.rows is None
    known = snapshot((misfit.f, misfit.jac)) if is_simple else None
    if known is None or _reads_values(known):
        return pose(misfit, data)
    with suppress(Exception):
        return pose(replace(misfit, snapshot=known), data._replace(x=model.x.columns["xdata"]))
    posed = pose(misfit, data)  # This raises any error that wasn't for want of the values.
    _reads_values(known).append(True)
    return posed
