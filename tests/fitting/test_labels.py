"""What is labelled is matched by label, and a model sees what it would see in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr

import jaxlm

from ..common import close, slow_unless

T, TRUTH = np.linspace(0, 4, 20), [3, 1.3]


def decay(t, height, rate):
    return height * np.exp(-rate * t)


Y = decay(T, *TRUTH)
TABLE = pd.DataFrame(
    {"t": T, "y": Y + 0.02 * np.sin(9 * T), "error": 1 + T}, list("abcdefghijklmnopqrst")
)


@pytest.mark.parametrize("holder", [pd.Series, pd.Series.to_xarray])
def test_columns_in_another_order_follow_their_labels(holder):
    t, y, error = (
        holder(TABLE[name].sample(frac=1, random_state=i)) for i, name in enumerate(TABLE)
    )
    t = t[y.index] if holder is pd.Series else t
    expected = scipy.optimize.curve_fit(decay, T, TABLE.y, sigma=TABLE.error)[0]
    close(jaxlm.curve_fit(decay, t, y, sigma=error).params, expected, 1e-6)
    close(jaxlm.fit_each(decay, [t, t], [y, y], sigma=[error, error]).params, [expected] * 2, 1e-6)


def test_other_labels_are_named():
    with pytest.raises(ValueError, match="`sigma` has other labels than its data: A beside a"):
        jaxlm.curve_fit(decay, T, TABLE.y, sigma=TABLE.error.rename(str.upper))
    t = pd.Series(T, TABLE.index)
    with pytest.warns(UserWarning, match="a beside b.*by position"):
        close(jaxlm.curve_fit(lambda x, a, b: a * x + b, t[:-1], t[1:]).params, [1, T[1]])
    close(jaxlm.curve_fit(decay, pd.Series(T), pd.Series(Y, TABLE.index)).params, TRUTH)


def test_images_are_matched_by_dimension():
    y = xr.DataArray([[1.0, 2], [4, 8]], dims=("row", "column"))
    close(jaxlm.curve_fit(lambda x, a: a * x, y.T / 2, y, sigma=y.T).chi_square, 0)


def test_a_series_of_parameters_is_matched_by_name():
    start, upper = pd.Series({"rate": 1.3, "height": 5.0}), pd.Series({"rate": 2, "height": 9})
    close(jaxlm.curve_fit(decay, T, Y, start, fixed="rate", bounds=(0, upper)).params, TRUTH)
    close(jaxlm.curve_fit(decay, T, Y, fixed=start[:1]).params, TRUTH)
    with pytest.raises(ValueError, match=r"`p0` names \['top'\]"):
        jaxlm.curve_fit(decay, T, Y, start.rename({"height": "top"}))


@pytest.mark.parametrize("holder", [dict, pd.DataFrame])
def test_predictors_follow_the_rows_of_a_wide_table(holder):
    wide, x = pd.DataFrame({"A": Y, "B": 50 * Y})[::-1], holder({"t": pd.Series(T)})
    with pytest.warns(UserWarning, match="matched by label"):
        close(jaxlm.fit_each(lambda x, a, b: decay(x["t"], a, b), x, wide, axis=0).a, [3, 150])


def test_no_point_is_lost_to_a_rounded_coordinate_or_weighed_in_another_unit():
    cube = xr.DataArray([Y, 2 * Y], {"t": T}, ("row", "t"), attrs={"units": "V"})
    with pytest.raises(ValueError, match="`sigma` lacks 18 labels of `ydata` on 't'"):
        jaxlm.fit_each(
            decay, "t", cube, sigma=xr.DataArray(1 + T, {"t": T.round(6)}), nan_policy="omit"
        )
    with pytest.raises(ValueError, match="`sigma` is in mV"):
        jaxlm.fit_each(decay, "t", cube, sigma=cube.assign_attrs(units="mV"))


def test_labels_may_be_big_endian_and_masked():
    by = np.ma.array((np.arange(20) % 2).astype(">i8"), mask=T > 3.9)
    with pytest.warns(UserWarning, match="1 rows have no label"):
        fits = jaxlm.fit_each(decay, T, np.where(T > 3.9, 99, Y), by=by)
    close(fits[["height", "rate"]], [TRUTH, TRUTH])


OF_SERIES = {
    "std": lambda x, a, b: a * (x - x.mean()) / x.std() + b,
    "label": lambda x, a, b: a * (x - x[0]) + b,
    "of a parameter": lambda x, a, b: a * x + (b * x).std() + (a * x)[1],
    "beside JAX": lambda x, a, b: jnp.abs(a) * x / x.std() + b - x[0] * jnp.sin(0 * b + 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_SERIES)
def test_a_series_means_what_it_does_in_scipy(name, backend):
    x, model = pd.Series(T)[::-1], OF_SERIES[name]
    close(jaxlm.curve_fit(model, x, np.asarray(model(x, 2.0, 5.0))).params, [2, 5])


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_model_that_no_series_could_run_gets_arrays(xp):
    def of_bins(edges, height, rate):
        return height * xp.exp(-rate * (edges[1:] + edges[:-1]) / 2)

    def of_last(t, height, rate):
        return height * xp.exp(-rate * t / t[-1])

    for model in (of_bins, of_last):
        close(jaxlm.curve_fit(model, pd.Series(T), model(T, *TRUTH)).params, TRUTH)


def test_rows_that_are_only_numbered_are_reordered_with_a_word():
    y, error = pd.Series(TABLE.y.to_numpy()), pd.Series(1 + T)
    with pytest.warns(UserWarning, match="`sigma` has its rows in another order"):
        fit = jaxlm.curve_fit(decay, T[::-1], y[::-1], sigma=error)
    close(fit.params, scipy.optimize.curve_fit(decay, T, y, sigma=error)[0], 1e-6)


def test_labels_are_the_same_in_either_precision():
    y, error = pd.Series(Y, T), pd.Series(1 + T, T.astype(np.float32))
    close(jaxlm.curve_fit(decay, T, y, sigma=error).params, TRUTH)


def test_each_group_has_the_standard_deviation_of_a_series():
    x, by, model = pd.Series(T), np.arange(20) % 2, OF_SERIES["std"]
    y = x.groupby(by).transform(lambda x: model(x, 2, 5))
    close(jaxlm.fit_each(model, x, y, by=by)[["a", "b"]], [[2, 5]] * 2)


FACTORS = {
    "equality": lambda n: 1 + (n == 13),
    "parity": lambda n: 1 + n % 2,
    "hundreds": lambda n: 1 + n // 100,
}


@pytest.mark.parametrize("name", [slow_unless(name == "equality", name) for name in FACTORS])
def test_a_ragged_model_sees_its_own_size(name):
    factor, xs = FACTORS[name], [np.linspace(0, 4, n) for n in (13, 98)]
    model = lambda t, height, rate: factor(t.size) * decay(t, height, rate)
    close(jaxlm.fit_each(model, xs, [model(x, *TRUTH) for x in xs]).params, [TRUTH, TRUTH])


@pytest.mark.parametrize("index", [2, -3, np.s_[0, 20]], ids=str)
@pytest.mark.parametrize("xp", [np, jnp])
def test_a_predictor_that_is_not_there_is_an_error(xp, index):
    model, x = lambda x, a, b: a * xp.exp(-b * x[0]) + x[index], np.stack([T, T**2])
    with pytest.raises(IndexError, match=f"index {np.max(index)} is out of bounds"):
        jaxlm.curve_fit(model, x, Y)
    with pytest.raises(IndexError):
        jaxlm.fit_each(model, [x, x[:, :15]], [Y, Y[:15]])


def test_a_buffer_may_be_refilled_once_the_solve_returns():
    t, memory, solutions = np.linspace(0, 4, 20_000), np.empty(20_008), []
    y = memory[-memory.ctypes.data % 64 // 8 :][:20_000]  # JAX copies none that is so aligned.
    for height in range(1, 9):
        y[:] = decay(t, height, 1.3)
        solutions.append(jaxlm.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, np.ones(2)))
    close([solution.x[0] for solution in solutions], range(1, 9))


def test_an_earlier_models_rule_is_not_used():
    def model_with(weights):
        g = jax.custom_vjp(lambda u: weights * jnp.exp(u))
        g.defvjp(lambda u: (weights * jnp.exp(u), jnp.exp(u)), lambda e, c: (weights * e * c,))
        return lambda t, height, rate: height * g(-rate * t)

    old, y = 1 + T, (1 + T) * Y
    jaxlm.curve_fit(model_with(old), T, y)
    old *= 5
    close(jaxlm.curve_fit(model_with(1 + T), T, y, bounds=(0, 100)).params, TRUTH)
