"""What every entry of the gallery is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Model(NamedTuple):
    fn: Callable  # fn(x, data), which a peer that lacks our options can still solve
    x0: Any
    data: Any
    call: Callable | None = None  # call(lm, x0, data), where lm is some release of jaxlm

    def solver(self, lm):
        """A function of the whole batch, which returns a `Solution` or a `Fit`."""
        plain = lambda lm, x0, data: lm.least_squares(self.fn, x0, (data,))
        return jax.vmap(lambda x0, data: (self.call or plain)(lm, x0, data))


def near(rng, centre, spread, count):
    """`count` vectors, each entry within the fraction `spread` of `centre`."""
    return np.asarray(centre, float) * rng.uniform(1 - spread, 1 + spread, (count, len(centre)))


def observed(rng, predict, truth, noise):
    clean = np.asarray(jax.jit(jax.vmap(predict))(truth))
    return clean + rng.normal(0, noise, clean.shape)


def repeated(start, count):
    return np.tile(np.asarray(start, float), (count, 1))
