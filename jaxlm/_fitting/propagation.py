"""The errors of quantities that are derived from a fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.lowering import compiled
from .._backends.primitive import apply
from .._derivatives.modes import gated
from .._linear.arithmetic import nonzero_or_one, rescaled, safe_divide
from .._problems.inputs import value_layout
from .._tracing.functions import Function, trace
from .._tracing.numpy_like import NumpyLike
from .._tracing.vectors import Layout
from .fit import Fit
from .model import either
from .quantities import on_vectors


def propagate(g: Callable[[Any], Any], fit: Fit) -> tuple[Any, Any]:
    """`g(fit.params)` and its standard error, to first order. Both are shaped like `g`'s result.

    An error is infinite if its quantity moves with a parameter that the data can't determine. It
    can be traced and differentiated.

    Args:
        g: a function of one fit's `params`, written with `jax.numpy` or with NumPy.
        fit: from `curve_fit`. For a batch, as from `fit_each`, its axes come first in the results.

    Examples:
        >>> x, y = np.arange(4.0), [1.1, 2.9, 5.1, 6.9]
        >>> fit = jaxlm.curve_fit(lambda x, a, b: a * x + b, x, y, {"a": 1, "b": 0})
        >>> print("{:.3f} ± {:.3f}".format(*jaxlm.propagate(lambda p: -p["b"] / p["a"], fit)))
        -0.541 ± 0.067
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"`fit` must be a `Fit`, got {type(fit).__name__}. `fit_each` gives one for arrays."
        )
    if not callable(g):
        raise TypeError(f"`g` must be a function of the parameters, got {type(g).__name__}.")
    parameters = fit._parameters

    def of_vector(vector: Array) -> Any:
        params = parameters.present(vector)
        result = either("g", lambda: g(params), lambda: g(jax.tree.map(NumpyLike, params)))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, result)

    values, stderr = parameters.as_vector(fit.params), parameters.as_vector(fit.stderr)
    quantities = trace("g", of_vector, np.zeros(values.shape[-1], values.dtype))
    if any(dtype.kind == "c" for _, dtype in value_layout("g", quantities).leaves):
        raise TypeError("`g` must be real. Return the two parts of a complex quantity.")
    root = _root_of(fit.covariance, stderr) if fit._root is None else fit._root
    return _propagated(quantities, values, stderr, root)


def _root_of(covariance: Array, stderr: Array) -> Array:
    correlations = covariance / stderr[..., None] / stderr[..., None, :]
    variances, axes = jnp.linalg.eigh(jnp.where(jnp.isfinite(correlations), correlations, 0))
    return axes * jnp.sqrt(jnp.maximum(variances, 0))[..., None, :]


@compiled
def _propagated(quantities: Function, values: Array, stderr: Array, root: Array) -> Any:
    if values.ndim > 1:
        return jax.vmap(_propagated, (None, 0, 0, 0))(quantities, values, stderr, root)
    return apply("propagation", _with_errors, quantities, values, stderr, root)


def _with_errors(quantities: Function, values: Array, stderr: Array, root: Array) -> Any:
    usable, is_unknown = ~jnp.any(jnp.isnan(stderr)), jnp.isinf(stderr)
    (quantities, values, root), _ = gated(usable, (quantities, values, root), [])
    slopes = on_vectors(quantities, values).strong_columns(values).T
    is_measured = (stderr > 0) & ~is_unknown
    terms = jnp.where(is_measured[None], slopes * jnp.where(is_measured, stderr, 1)[None], 0)
    scales = lax.stop_gradient(rescaled(terms)[0])
    variances = jnp.sum(jnp.square(safe_divide(terms, scales[:, None]) @ root), 1)
    errors = jnp.where(variances > 0, scales * jnp.sqrt(nonzero_or_one(variances)), 0 * variances)
    errors = jnp.where(jnp.any(is_unknown[None] & (slopes != 0), 1), jnp.inf, errors)
    value = quantities(values)
    return value, Layout.of(value).unravel(jnp.where(usable, errors, jnp.nan))
