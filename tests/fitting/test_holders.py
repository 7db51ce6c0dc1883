"""Masks, units, tables and files of other libraries. They need the `test-formats` extra."""

import uuid

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import importorskip

import jaxlm

from ..common import close

pytestmark = pytest.mark.slow
T, TRUTH = np.linspace(0, 4, 20), [3, 1.3]
BAD = np.isin(np.arange(20), [3, 11])


def decay(t, height, rate):
    return height * np.exp(-rate * t)


Y = decay(T, *TRUTH)


def _netcdf(masked):
    file = importorskip("netCDF4").Dataset(uuid.uuid4().hex, "w", diskless=True)
    axes = [file.createDimension(f"axis{i}", size).name for i, size in enumerate(masked.shape)]
    variable = file.createVariable("values", "f8", axes, fill_value=-9.0)
    variable[:] = masked
    return variable


def _dask(masked):
    return importorskip("dask.array").from_array(masked, chunks=7)


HOLDERS = {
    "astropy": lambda m: importorskip("astropy.utils.masked").Masked(m.data, m.mask),
    "CCD": lambda m: importorskip("astropy.nddata").CCDData(m.data, mask=m.mask, unit="Jy"),
    "netCDF": _netcdf,
    "dask": _dask,
    "dask in xarray": lambda m: xr.DataArray(_dask(m)),
    "Pint": lambda m: importorskip("pint").Quantity(m, "m"),
}
COLUMNS = {
    "QTable": lambda m: importorskip("astropy.table").QTable([m], units={"col0": "Jy"})["col0"],
    "polars": lambda m: importorskip("polars").Series(m.tolist()),
    "Arrow": lambda m: importorskip("pyarrow").chunked_array([m.tolist()]),
}


def spoiled(values):
    mask = np.broadcast_to(BAD, values.shape)
    return np.ma.array(np.where(mask, -9.0, values), mask=mask)


@pytest.mark.parametrize("argument", ["xdata", "ydata", "sigma"])
@pytest.mark.parametrize("holder", HOLDERS | COLUMNS)
def test_a_mask_is_honoured_whatever_holds_it(holder, argument):
    call = {"f": decay, "xdata": T, "ydata": np.where(BAD, 99, Y), "sigma": 1 + T}
    call[argument] = (HOLDERS | COLUMNS)[holder](spoiled(call[argument]))
    with pytest.raises(ValueError, match=f"`{argument}`.*masked"):
        jaxlm.curve_fit(**call)
    fit = jaxlm.curve_fit(**call, nan_policy="omit")
    close([*fit.params, fit.dof], [*TRUTH, 16])


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_masked_cube(holder):
    fits = jaxlm.fit_each(
        decay, T, HOLDERS[holder](spoiled(np.stack([Y, 50 * Y]))), nan_policy="omit"
    )
    close([fits.chi_square, fits.dof], [[0, 0], [16, 16]])


@pytest.mark.parametrize("library", ["astropy.units", "pint"])
def test_errors_are_converted_to_the_unit_of_their_data(library):
    quantity, y = importorskip(library).Quantity, Y + 0.01 * np.sin(9 * T)
    plain = jaxlm.curve_fit(decay, T, y, sigma=0.02, sigma_x=0.01)
    errors = {"sigma": quantity(20, "mV"), "sigma_x": quantity(10, "ms")}
    close(
        jaxlm.curve_fit(decay, quantity(T, "s"), quantity(y, "V"), **errors).chi_square,
        plain.chi_square,
    )
    squares = jaxlm.curve_fit(decay, T, y, sigma=0.02).chi_square
    close(
        jaxlm.curve_fit(
            decay, T, quantity(y, "V"), sigma=quantity(400 * np.eye(20), "mV**2")
        ).chi_square,
        squares,
    )
    listed = jaxlm.curve_fit(decay, T, quantity(y, "V"), sigma=[errors["sigma"]] * 20)
    close(listed.chi_square, squares)
    curves = [quantity(y, "V"), quantity(y, "mV")]
    with pytest.warns(UserWarning, match="curves of `ydata` are in different units"):
        fits = jaxlm.fit_each(decay, [T, T], curves, sigma=errors["sigma"])
    close(fits.chi_square, [squares, squares / 1e6])
    with pytest.raises(ValueError, match="`sigma` is in .*no conversion"):
        jaxlm.curve_fit(decay, T, quantity(y, "V"), sigma=quantity(1, "s"))
    with pytest.raises(ValueError, match="mixes units"):
        jaxlm.curve_fit(decay, T[:2], [quantity(1, "V"), quantity(1, "mV")])


@pytest.mark.parametrize(
    "library, units",
    [
        ("astropy.units", ["ct", "ct(1/2)"]),
        ("astropy.units", ["deg_C", "K"]),
        ("pint", ["count", "count**0.5"]),
        ("pint", ["degC", "K"]),
    ],
)
def test_errors_in_a_unit_that_needs_no_conversion(library, units):
    plain = Y + 0.01 * np.sin(9 * T)
    y, sigma = map(importorskip(library).Quantity, [plain, 0.5], units)
    expected = jaxlm.curve_fit(decay, T, plain, sigma=0.5).chi_square
    close(jaxlm.curve_fit(decay, T, y, sigma=sigma).chi_square, expected)


@pytest.mark.parametrize("table", ["polars.DataFrame", "pyarrow.table", "astropy.table.Table"])
def test_foreign_tables_as_predictors_and_as_labels(table):
    module, _, name = table.rpartition(".")
    make, model = getattr(importorskip(module), name), lambda x, a, b: decay(x["t"], a, b)
    close(jaxlm.curve_fit(model, make({"t": T}), Y).params, TRUTH)
    fits = jaxlm.fit_each(
        model, make({"t": T}), Y * np.tile([1, 2], 10), by=make({"well": ["A", "B"] * 10})
    )
    assert fits.index.name == "well" and list(fits.index) == ["A", "B"]
    close(fits.a, [3, 6])


def test_a_polars_column_has_its_own_standard_deviation():
    x, model = importorskip("polars").Series(T), lambda x, a, b: a * (x - x.mean()) / x.std() + b
    close(jaxlm.curve_fit(model, x, model(x, 2, 5)).params, [2, 5])


ROWS = [(f"{t:.12f}", f"{y:.12f}") for t, y in zip(T, Y, strict=True)]
COMMAS = [tuple(cell.replace(".", ",") for cell in row) for row in ROWS]
# The rows below the header, and what a message must say; or None, if the fit must be right.
SHEETS = {
    "clean": (ROWS, None),
    "decimal commas": (COMMAS, "'(time|signal)'.*comma"),
    "blank rows": ([*ROWS[:5], ("", ""), *ROWS[5:], ("", "")], None),
    "text in y": ([*ROWS[:5], ("1.0", "overload"), *ROWS[5:]], "'signal'.*'overload' in row 5"),
    "text in x": ([*ROWS, ("mean", "1.0")], "'time'.*'mean' in row 20"),
    "a row of units": ([("s", "V"), *ROWS], "'signal'.*'V' in row 0"),
}


def _read(library, kind, rows, path):
    if kind == "xlsx":
        book = importorskip("openpyxl").Workbook()
        for row in [("time", "signal"), *rows]:
            book.active.append([float(cell) if "." in cell else cell or None for cell in row])
        book.save(path := path.with_suffix(".xlsx"))
        return library.read_excel(path)
    lines = [
        kind.join(f'"{cell}"' if kind in cell else cell for cell in row)
        for row in [("time", "signal"), *rows]
    ]
    path.write_text("\r\n".join(lines), "utf-8-sig")
    return library.read_csv(path, **{"sep" if library is pd else "separator": kind})


@pytest.mark.parametrize("sheet", SHEETS)
@pytest.mark.parametrize("kind", [",", ";", "\t", "xlsx"])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_saved_file_gives_the_clean_fit_or_names_the_column(library, kind, sheet, tmp_path):
    rows, message = SHEETS[sheet]
    table = _read(importorskip(library), kind, rows, tmp_path / "data")
    fit = lambda **options: jaxlm.curve_fit(decay, table["time"], table["signal"], **options)
    if message:
        with pytest.raises(ValueError, match=message):
            fit(nan_policy="omit")
        return
    close(fit(nan_policy="omit").params, TRUTH)
    if len(table) > len(ROWS):
        with pytest.raises(ValueError, match="'signal'.*missing values.*omit"):
            fit()
