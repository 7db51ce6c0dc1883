"""Data as users hold them give the fit of clean data, or an error that names the cause."""

from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import OptimizeWarning

import jaxlm

from ..common import close

X, V = np.arange(1.0, 7), np.array([3.0, 1, 4, 1, 5, 9])
Y, LAST, PLANE = 2 * X + 1, X == 6, 2 * X + 5 * V
DAYS = pd.date_range("2024-01-01", periods=6)
STAMPS = 1_700_000_000 + 60 * np.arange(6)


def line(x, a, b):
    return a * x + b


def named(table, a, b):
    return a * table["x"] + b * table["v"]


def fits(expected, *args, **options):
    fit = jaxlm.curve_fit(*args, **options)
    assert fit.success
    close(fit.params, expected, 1e-6)
    return fit


FORMS = {
    "object": lambda a: pd.Series(a, dtype=object),
    "nullable": lambda a: pd.Series(a, dtype="Int64"),
    "decimal": lambda a: [Decimal(entry) for entry in a],
    "big-endian": lambda a: a.astype(">f8"),
    "extended": lambda a: a.astype(np.longdouble),
    "unsigned": lambda a: a.astype(np.uint8),
    "unmasked": np.ma.array,
    "scalars": lambda a: tuple(map(np.float64, a)),
}
GAPS = {
    "None": lambda a: [*a[:-1], None],
    "NA": lambda a: pd.array([*a[:-1], pd.NA], "Float64"),
    "mask": lambda a: np.ma.array(np.where(LAST, -999, a).astype(int), mask=LAST),
    "masked entry": lambda a: [*a[:-1], np.ma.masked],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_numbers(form):
    x, y, p0, sigma = map(FORMS[form], (X, Y, X[:2], V))
    assert fits([2, 1], line, x, y, p0, sigma).params.dtype == np.float64


@pytest.mark.parametrize("argument", ["xdata", "ydata", "sigma"])
@pytest.mark.parametrize("gap", GAPS)
def test_a_gap_anywhere_is_refused_or_omitted(gap, argument):
    call = {"f": line, "xdata": X, "ydata": np.where(LAST, 99, Y), "sigma": V}
    call[argument] = GAPS[gap](call[argument])
    with pytest.raises(ValueError, match=f"`{argument}`.*masked"):
        jaxlm.curve_fit(**call)
    assert fits([2, 1], **call, nan_policy="omit").dof == 3


@pytest.mark.parametrize("argument", ["xdata", "ydata", "sigma"])
@pytest.mark.parametrize(
    ("values", "words"),
    [
        (pd.Series(DAYS.tz_localize("UTC")), "dates"),
        (DAYS.to_numpy(), "dates"),
        (np.full(6, 500, "timedelta64[ms]"), "time spans"),
        (X.astype(str), "text"),
    ],
)
def test_what_is_no_number_is_named(values, words, argument):
    with pytest.raises(TypeError, match=f"`{argument}`.*{words}"):
        jaxlm.curve_fit(**{"f": line, "xdata": X, "ydata": Y, argument: values})


@pytest.mark.parametrize("table", [dict, pd.DataFrame, lambda t: pd.DataFrame(t).to_records(False)])
def test_tables_keep_their_order(table):
    linear = lambda table, *weights: sum(w * table[k] for w, k in zip(weights, table, strict=True))
    fits([2, 5], linear, table({"x": X, "v": V}), PLANE, [1, 1])


def test_columns_that_the_model_never_reads_do_not_matter():
    table = pd.DataFrame({"x": X, "v": V, "day": DAYS, "note": np.where(X > 3, np.nan, np.inf)})
    fits([2, 5], lambda t, a, b: a * t.x + b * t.v, table, PLANE)
    assert fits([2, 5], named, table, PLANE, nan_policy="omit").dof == 4
    table.loc[0, "v"] = np.nan
    by_pandas = lambda t, a, b: a * (1 + (t.day - DAYS[0]).dt.days) + b * t.iloc[:, 1].to_numpy()
    assert fits([2, 5], by_pandas, table, PLANE, nan_policy="omit").dof == 3


def test_the_model_sees_no_invented_point():
    centred = lambda x, a, b: a * (x[0] - x[0].mean()) + b + 0 * x[1]
    fits([2, 7], centred, (np.ma.array(X, mask=LAST), V), Y, nan_policy="omit")


def test_each_member_may_miss_its_own_predictors():
    fit = jax.vmap(lambda x: jaxlm.curve_fit(line, x, Y, nan_policy="omit"))
    found = fit(np.stack([X, np.where(LAST, np.nan, X)]))
    close([*found.params.T, found.dof], [[2, 2], [1, 1], [4, 3]])


def test_a_dict_of_results_is_in_the_order_of_the_covariance():
    model = lambda x, slope, offset: slope * x + offset
    popt, _ = jaxlm.curve_fit(model, X, Y, {"offset": 0, "slope": 1})
    assert list(popt) == ["slope", "offset"]


@pytest.mark.parametrize("narrow", [np.float16, np.float32])
def test_one_narrow_number_rounds_no_wider_data(narrow):
    t = 2459000 + np.linspace(0, 1, 40)
    peak = lambda t, height, centre, width: height / (1 + ((t - centre) / width) ** 2)
    flux = peak(t, 5, 2459000.4, 0.1).astype(narrow)
    fit = jaxlm.curve_fit(peak, t, flux, [flux.max(), 2459000.5, 0.2])
    close(fit.params - np.array([5, 2459000.4, 0.1]), 0, 1e-2)


def test_integer_timestamps_are_not_rounded_to_float32_readings():
    minutes = lambda t, a, b: a * (t - 1_700_000_000) / 60 + b
    fits([2, 3], minutes, STAMPS, Y.astype(np.float32))


def test_float32_warns_of_a_column_that_it_cannot_resolve():
    model = lambda x, a, b: a * (x[:, 0] - 1.7e9) + b
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32.*xdata") as caught:
        jaxlm.curve_fit(model, np.c_[STAMPS, V], Y.astype(">f8"))
    assert caught[0].filename == __file__


def test_scipys_positions_and_options():
    fits([2, 1], line, X, Y, [1, 1], None, False, True, (0, 9), "trf", "3-point", x_scale="jac")
    fits([2, 1], lambda x, a, b: a * x + b - Y, X, 0, maxfev=10_000, check_finite=False)
    fits([2, 1], line, X, Y, jac=lambda x, a, b: np.array([x, x**0]), col_deriv=True)
    assert jaxlm.curve_fit(line, X, Y, max_nfev=1).solution.steps == 1


def test_full_output_has_the_factor_of_the_jacobian():
    popt, _, details, _, code = jaxlm.curve_fit(line, X, V, full_output=True)
    upper, columns = details["fjac"].T[:2], np.c_[X, X**0][:, details["ipvt"]]
    close(upper.T @ upper, columns.T @ columns)
    close(details["fvec"], line(X, *popt) - V)
    assert code == 1


def test_an_undetermined_parameter_gets_scipys_warning():
    with pytest.warns(OptimizeWarning):
        assert jnp.isinf(jaxlm.curve_fit(lambda x, a, b: a * x, X, Y).stderr[1])


@pytest.mark.parametrize("dtype", [np.int64, np.uint64])
def test_lost_integers_are_noticed_where_long_double_is_double(dtype, monkeypatch):
    """As it is on Apple silicon and Windows. Near 1.7e18, floats are 256 apart."""
    monkeypatch.setattr(np, "longdouble", np.float64)
    stamps = (1_700_000_000_000_000_000 + 100 * np.arange(50)).astype(dtype)
    with pytest.warns(UserWarning, match="span 4.9e.03 are rounded by 128"):
        jaxlm.curve_fit(lambda t, a: a + 0 * t, stamps, np.ones(50))
