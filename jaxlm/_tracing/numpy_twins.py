"""The JAX function that stands for one of NumPy's or of SciPy's."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import jax.scipy.fft
import jax.scipy.signal
import jax.scipy.special as special
import numpy as np
from jax import Array


def _exprel(x: Array) -> Array:
    near = jnp.abs(x) < 1e-3
    safe = jnp.where(near, 1, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5)))
    return jnp.where(near, series, jnp.expm1(safe) / safe)


def _voigt_profile(x: Array, sigma: Array, gamma: Array) -> Array:
    width = sigma * math.sqrt(2)
    return special.wofz((x + 1j * gamma) / width).real / (width * math.sqrt(math.pi))


_SPECIAL: dict[str, Callable[..., Any]] = {
    "psi": special.digamma,
    "exprel": _exprel,
    "voigt_profile": _voigt_profile,
    "erfcinv": lambda x: -special.ndtri(x / 2) / math.sqrt(2),
    "exp10": lambda x: 10.0**x,
    "rgamma": lambda x: special.gammasgn(x) * jnp.exp(-special.gammaln(x)),
    "log_expit": lambda x: -jnp.logaddexp(0, -x),
    "_zeta": special.zeta,
    **{name: getattr(jnp, name) for name in ("cbrt", "exp2", "expm1", "log1p")},
}
_MOST_PRODUCTS = 2**17  # of a direct convolution, which the native kernel can run
_MODULES = {"numpy": jnp, "numpy.linalg": jnp.linalg, "numpy.fft": jnp.fft}
_REDUCTIONS = {
    ("add", "reduce"): jnp.sum,
    ("multiply", "reduce"): jnp.prod,
    ("maximum", "reduce"): jnp.max,
    ("minimum", "reduce"): jnp.min,
    ("add", "accumulate"): jnp.cumsum,
    ("multiply", "accumulate"): jnp.cumprod,
}


def twin_of_ufunc(ufunc: np.ufunc, method: str) -> Callable[..., Any]:
    name = ufunc.__name__
    if reduction := _REDUCTIONS.get((name, method)):
        return lambda array, axis=0, **options: reduction(array, axis, **options)
    if getattr(np, name, None) is ufunc:
        twin = getattr(jnp, name, None)
    else:
        twin = _SPECIAL.get(name) or getattr(special, name, None)
    if twin is None or method not in ("__call__", "outer"):
        raise TypeError(f"JAX has no `{name}{'' if method == '__call__' else '.' + method}`.")
    if method == "outer":
        return lambda a, b: twin(jnp.reshape(a, jnp.shape(a) + (1,) * jnp.ndim(b)), b)
    return twin


def twin_of_function(function: Callable[..., Any]) -> Callable[..., Any]:
    twin = getattr(_MODULES.get(function.__module__), function.__name__, None)
    if twin is None:
        raise TypeError(f"JAX has no `{function.__module__}.{function.__name__}`.")
    return twin


def twin_of_scipy(function: Any) -> Callable[..., Any] | None:
    """For a function of `scipy.fft` or `scipy.signal`, if JAX has it."""
    module, name = (str(getattr(function, key, "")) for key in ("__module__", "__name__"))
    if module.startswith("scipy.signal."):
        if name in ("convolve", "fftconvolve", "oaconvolve", "correlate"):
            return partial(_convolved, name)
        return getattr(jax.scipy.signal, name, None)
    twin = getattr(jax.scipy.fft, name, None) or getattr(jnp.fft, name, None)
    if twin is None or not module.startswith("scipy.fft."):
        return None
    return lambda *args, workers=None, overwrite_x=False, **options: twin(*args, **options)


def _convolved(
    name: str, in1: Any, in2: Any, mode: Any = "full", method: Any = None, axes: Any = None
) -> Array:
    """Directly, unless the inputs are long. Unlike in JAX, either may be the longer."""
    in1, in2 = jnp.asarray(in1), jnp.asarray(in2)
    if axes is not None:
        return jax.scipy.signal.fftconvolve(in1, in2, mode, axes)
    in2 = jnp.flip(in2).conj() if name == "correlate" else in2
    is_nested = any(all(map(order, in1.shape, in2.shape)) for order in (operator.le, operator.ge))
    is_direct = is_nested and in1.size * in2.size <= _MOST_PRODUCTS
    convolve = jax.scipy.signal.convolve if is_direct else jax.scipy.signal.fftconvolve
    if mode != "same":
        return convolve(in1, in2, mode)
    firsts = [(size - 1) // 2 for size in in2.shape]
    return jax.lax.slice(convolve(in1, in2), firsts, list(map(operator.add, firsts, in1.shape)))
