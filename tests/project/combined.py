"""One batch of fits that can use any set of features, beside SciPy's SLSQP."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlm

from ..common import close, differences

T = np.linspace(0, 3, 12)
DATA = 0.8 * np.exp(-np.array([[1], [0.6], [1.7], [2.5]]) * T) + 0.6 + 0.02 * np.cos(9 * T)
DATA[:, 5] += [0, 0.1, 0.3, -0.3]
START, SCALE = np.array([0.6, 0.8, 1.0]), 0.1
DIRECTION = np.sin(1 + T)  # of the data, along which the derivative is taken


def tie(a, b, k):
    return k - a - b


def integrated(t, k):
    import diffrax

    term, saved = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=t)
    span = t[0], t[-1], (t[-1] - t[0]) / 32
    one = jnp.ones_like(k)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), *span, one, k, saveat=saved, throw=False).ys


def by_jaxlm(features, data):
    """A row of (a, b, k) for each curve, and its success."""
    t, start, options = T.astype(data.dtype), START.astype(data.dtype), {}

    def model(t, a, b, k):
        return a * (integrated(t, k) if "diffrax" in features else jnp.exp(-k * t)) + b

    if "robust losses" in features:
        options |= {"loss": "soft_l1", "f_scale": SCALE}
    if "Sparse()" in features:
        options["linear_solver"] = jaxlm.Sparse()
    if "manifolds" in features:
        options["manifold"] = jaxlm.Sphere(), None
    if "fit_each" in features:
        options |= {"eq": tie} if "constraints" in features else {}
        fits = jaxlm.fit_each(model, t, data, start, **options)
        return fits.params, fits.success
    if "constraints" in features:
        options["eq"] = lambda x: tie(*x[0], x[1])

    def fit(y):
        misfit = lambda x: model(t, *x[0], x[1]) - y
        sol = jaxlm.least_squares(misfit, (start[:2], start[2]), **options)
        return jnp.append(*sol.x), sol.success

    return jax.vmap(fit)(data)


def by_scipy(features, y):
    def cost(p):
        squares = ((p[0] * np.exp(-p[2] * T) + p[1] - y) / SCALE) ** 2
        return np.sum(2 * np.sqrt(1 + squares) - 2 if "robust losses" in features else squares)

    ties = [lambda p: tie(*p)] * ("constraints" in features)
    ties += [lambda p: p[:2] @ p[:2] - 1] * ("manifolds" in features)
    options = {"constraints": [{"type": "eq", "fun": fun} for fun in ties], "tol": 1e-15}
    return scipy.optimize.minimize(cost, START, method="SLSQP", jac="3-point", **options).x


def check(features, bits):
    """With "sharding", JAX must have two devices."""

    def results(data):
        if "gradients" not in features:
            return by_jaxlm(features, data)
        params, pull, success = jax.vjp(partial(by_jaxlm, features), data, has_aux=True)
        return params, success, pull(jnp.ones_like(params))[0]

    with jax.enable_x64(bits == 64):
        data, run = jnp.asarray(DATA), jax.jit(results)
        if "sharding" in features:
            mesh = jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.Auto,))
            data = jax.device_put(data, jax.NamedSharding(mesh, jax.P("batch")))
        if "export" in features:
            run = jax.export.deserialize(jax.export.export(run)(data).serialize()).call
        params, success, *slopes = map(np.asarray, run(data))
    assert success.all() and params.dtype == f"float{bits}"
    close(params, [by_scipy(features, y) for y in DATA], 1e-6 if bits == 64 else 1e-3)
    for y, slope in zip(DATA, slopes[0], strict=True) if slopes else ():
        moved = lambda step, y=y: by_scipy(features, y + step * DIRECTION).sum()
        close(slope @ DIRECTION, differences(moved, 0.0, 1e-3), 1e-4 if bits == 64 else 1e-2)
