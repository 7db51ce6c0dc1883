"""Models that run another library's loop, each with a closed form to check it by.

Each is a function of one positive parameter, and takes more steps the larger that is.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize

from ..common import close, solved

TIMES = np.linspace(0.25, 2, 6)
NOISE = 1e-3 * np.array([1, -2, 1, 2, -1, -1])
USES = ("alone", "vmap", "grad")


class Model(NamedTuple):
    predict: Callable
    exact: Callable


def integrate(rate, solver=None, rtol=1e-9, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: -rate * y),
        solver or diffrax.Tsit5(),
        0.0,
        2.0,
        0.1,
        1.0,
        rate,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol),
        **options,
    ).ys


def decay(rate):
    return jnp.exp(-rate * TIMES)


def by_newton(c):
    method = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda x, c: x**3 - c * TIMES, method, jnp.ones(6), c).value


def by_least_squares(c):
    method = optimistix.LevenbergMarquardt(1e-10, 1e-10)
    return optimistix.least_squares(lambda x, c: x**3 - c * TIMES, method, jnp.ones(6), c).value


def cube_roots(c):
    return jnp.cbrt(c * TIMES)


def by_series(rate, kind):
    """The exponential series, as far as its terms matter."""

    def add(carry):
        count, term, total = carry
        term = term * -rate * TIMES / count
        return count + 1, term, total + term

    start = (jnp.ones(()), jnp.ones(6), jnp.ones(6))
    going = lambda carry: jnp.max(jnp.abs(carry[1])) > 1e-14
    return eqxi.while_loop(going, add, start, max_steps=64, kind=kind)[2]


def by_scan(c):
    step = lambda total, t: (total + c * t, jnp.sin(total + c * t))
    return eqxi.scan(step, jnp.zeros(()), TIMES / 20, kind="checkpointed")[1]


def by_lineax(c):
    operator = lineax.MatrixLinearOperator(jnp.eye(6) + c * np.diag(TIMES))
    return lineax.linear_solve(operator, jnp.ones(6)).value


def guarded(rate):
    return decay(eqx.error_if(rate, rate < -5, "The rate is far below zero."))


MODELS = {
    f"{name}-{adjoint.__name__}-{'throws' if throw else 'quiet'}": Model(
        partial(integrate, solver=solver, rtol=rtol, adjoint=adjoint(), throw=throw), decay
    )
    for name, solver, rtol in [
        ("explicit", diffrax.Tsit5(), 1e-9),
        ("implicit", diffrax.Kvaerno5(), 1e-8),
    ]
    for adjoint in (diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode)
    for throw in (True, False)
} | {
    "direct-adjoint": Model(
        partial(integrate, adjoint=diffrax.DirectAdjoint(), max_steps=256), decay
    ),
    "newton": Model(by_newton, cube_roots),
    "least-squares": Model(by_least_squares, cube_roots),
    **{
        f"{kind}-loop": Model(partial(by_series, kind=kind), decay)
        for kind in ("lax", "checkpointed", "bounded")
    },
    "scan": Model(by_scan, lambda c: jnp.sin(c * np.cumsum(TIMES / 20))),
    "lineax": Model(by_lineax, lambda c: 1 / (1 + c * TIMES)),
    "error-if": Model(guarded, decay),
}


def minimum(exact, y):
    """The fitted parameter and its gradient in y, from the closed form."""
    slope = jax.jit(jax.grad(lambda p, y: jnp.sum((exact(p) - y) ** 2)))
    p = scipy.optimize.brentq(slope, 0.1, 4, (y,), xtol=1e-14)
    by_p, by_y = jax.grad(slope, (0, 1))(p, y)
    return p, -by_y / by_p


def check(library, model, how):
    """Some release of jaxlm must find the fits of the closed form."""
    data = np.stack([model.exact(p) + NOISE for p in (0.3, 1.1, 3.0)])
    answers, gradients = map(np.array, zip(*(minimum(model.exact, y) for y in data), strict=True))
    fit = lambda y: library.least_squares(lambda p: model.predict(p) - y, 1.0)
    if how == "alone":
        solved(fit(data[2]), answers[2], 1e-5)
    elif how == "vmap":
        solved(jax.vmap(fit)(data), answers, 1e-5)
    else:
        close(jax.jit(jax.grad(lambda data: jax.vmap(fit)(data).x.sum()))(data), gradients, 1e-4)
