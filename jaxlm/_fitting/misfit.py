"""The residual of a model against its data."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._derivatives.modes import moves
from .._tracing.functions import CACHE_SIZE, Repeatable
from .._tracing.jaxprs import is_eager
from .._tracing.snapshots import snapshot
from .data import Data
from .model import Model

T = TypeVar("T")
# 2(t - log(1 + t))/t² cancels near t = 0. Inside this radius its series is exact in float64.
_SERIES_RADIUS, _SERIES_TERMS = 0.05, 12


@jax.custom_jvp
def deviance_residual(mean: Array, counts: Array) -> Array:
    """The signed root of the Poisson deviance: its least squares is the maximum likelihood."""
    return _deviance(mean, counts)[0]


@partial(deviance_residual.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    """One product for each tangent, where the chain rule would take it through the whole series."""
    value, *slopes = _deviance(*primals)
    terms = [slope * t for slope, t in zip(slopes, tangents, strict=True) if moves(t)]
    return value, reduce(jnp.add, terms)


def _deviance(mean: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The residual, and its slopes in the mean and in the counts."""
    seen = counts > 0
    safe = jnp.where(seen, counts, 1)
    t = jnp.where(seen, (mean - counts) / safe, 1)
    near = jnp.abs(t) < _SERIES_RADIUS
    small, large = jnp.where(near, t, 0), jnp.where(near, 1, t)
    series = jnp.zeros_like(t)
    for power in reversed(range(_SERIES_TERMS)):
        series = 2 / (power + 2) - small * series
    logarithm = jnp.log(jnp.where(seen & ~near, mean / safe, 2))
    ratio = jnp.where(near, series, 2 * (large - logarithm) / large**2)
    root = _root(jnp.where(seen, safe * ratio, 2 * mean))
    divisor = jnp.where(seen, mean * root, root)
    by_mean = jnp.where(divisor == 0, 0, safe / jnp.where(divisor == 0, 1, divisor))
    return t * root, by_mean, jnp.where(seen, (t * ratio / 2 - 1) / jnp.where(seen, root, 1), 0)


def _root(value: Array) -> Array:
    """A square root whose slope is 0, not NaN, where a model's tail has underflowed to zero."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Misfit(Repeatable):
    """A pytree, so that the arrays of a model that is one are traced."""

    f: Callable[..., Any]
    jac: Callable[..., Any] | None
    model: Model = field(metadata={"static": True})
    poisson: bool = field(metadata={"static": True})
    has_aux: bool = field(metadata={"static": True})
    transposed: bool = field(metadata={"static": True})  # whether `jac` has a row a parameter
    # Of `f` and `jac`. With it, they see only the type of the predictor, which comes as data.
    snapshot: Hashable | None = field(default=None, metadata={"static": True})
    # What it returns: one of the three methods below
    quantity: str = field(default="residual", metadata={"static": True})

    def __call__(self, free: Array, data: Data, start: Any) -> Any:
        return getattr(self, self.quantity)(free, data, start)

    def state(self) -> Hashable | None:
        flags = self.poisson, self.has_aux, self.transposed, self.quantity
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
        return jax.vmap(lambda column: chain(column).ravel(), out_axes=1)(columns)

    def stabilised(self, free: Array, data: Data, start: Any) -> Array:
        """2√μ, whose JᵀJ is the Fisher information of Poisson counts."""
        mean, _ = self._predict(free, data, start)
        return data.whiten(2 * _root(mean)).ravel().astype(free.dtype)

    def _model(self, data: Data) -> Model:
        model = self.model
        return model if data.x is None else replace(model, x=model.x.having({"xdata": data.x}))

    def _predict(self, free: Array, data: Data, start: Any) -> tuple[Array, Any]:
        output = self._model(data)("f", self.f, self.model.parameters.entries(free, start))
        prediction, aux = output if self.has_aux else (output, None)
        if prediction is None:
            raise ValueError("`f` returned None. It must return the model's value at each point.")
        prediction = jnp.asarray(prediction)
        if jnp.iscomplexobj(prediction):
            raise TypeError("`f` must be real. For complex data, use `least_squares`.")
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
        if not self.poisson:
            return data.whiten(prediction - y)
        # A NaN count must show, though it fails every comparison.
        return data.whiten(jnp.where(jnp.isnan(y), y, deviance_residual(prediction, y)))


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


@lru_cache(maxsize=CACHE_SIZE)
def _reads_values(snapshot: Hashable) -> list[bool]:
    """A place to note that a model needs its predictor as numbers, as `x[x > 0]` does."""
    return []
