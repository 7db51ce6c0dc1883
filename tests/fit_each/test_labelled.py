"""pandas and xarray objects go in, and come out."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.distributed import Client, LocalCluster

from jaxlm import fit_each

from ..common import close, output_of, start_python
from .curves import NAMES, START, T, by_scipy, decay, noisy, ragged, tabled

LENGTHS = [9, 14, 7, 2]
LABELS = {
    "text": np.array(["d", "b", "c", "a"]),
    "dates": pd.to_datetime(["2020-04-01", "2020-02-01", "2020-03-01", "2020-01-01"]),
    "categories": pd.Categorical(["x", "y", "w", "z"], ["z", "unused", "y", "w", "x"]),
}


def long_table(labels):
    xs, ys = ragged(LENGTHS)
    columns = {"t": np.concatenate(xs), "y": np.concatenate(ys), "label": labels.repeat(LENGTHS)}
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


def by_group(table, **options):
    groups = [rows for _, rows in table.groupby("label", observed=True)][1:]
    return [by_scipy(g.t, g.y, **{k: g[v] for k, v in options.items()}) for g in groups]


@pytest.mark.parametrize("kind", LABELS)
def test_a_long_table_in_any_order(kind):
    table = long_table(LABELS[kind])
    fits = fit_each(decay, table.t, table.y, START, by=table.label)
    assert list(fits) == [
        *NAMES,
        "a_stderr",
        "k_stderr",
        "c_stderr",
        "chi_square",
        "dof",
        "success",
    ]
    assert fits.index.name == "label" and list(fits.index) == list(LABELS[kind][[3, 1, 2, 0]])
    assert list(fits.success) == [False, True, True, True] and fits.a.isna().iloc[0]
    close(tabled(fits)[1:], by_group(table), 1e-4)


def test_rows_without_a_label_are_left_out_with_a_warning():
    table = long_table(LABELS["text"])
    holed = pd.concat([table, pd.DataFrame({"t": [1.0, 2], "y": 99, "label": None})])
    with pytest.warns(UserWarning, match="2 rows have no label"):
        fits = fit_each(decay, holed.t, holed.y, START, by=[holed.label, holed.y * 0])
    assert fits.index.nlevels == 2
    close(tabled(fits)[1:], by_group(table), 1e-4)


def test_options_go_by_row_or_by_label():
    table = long_table(LABELS["text"]).assign(error=lambda rows: 1 + rows.t)
    first = fit_each(decay, table.t, table.y, START, by=table.label)[::-1]
    model = lambda rows, a, k, c: decay(rows.t, a, k, c)  # It never reads the text.
    fits = fit_each(model, table, table.y, first, by=table.label, sigma=table.error)
    close(tabled(fits)[1:], by_group(table, sigma="error"), 1e-4)
    with pytest.raises(ValueError, match="each curve's label"):
        fit_each(decay, table.t, table.y, first[1:], by=table.label)
    with pytest.raises(ValueError, match="different indexes"):
        fit_each(decay, table.t, table.y.sort_index(), START, by=table.label)


@pytest.mark.slow
def test_a_model_that_reads_text_gets_each_curves_own():
    table = long_table(LABELS["text"])
    model = lambda rows, a, k, c: decay(rows.t, a, k, c) + np.where(rows.label == "c", 5, 0)
    fits = fit_each(model, table, table.y, START, by=table.label)
    close(fits.c[1:] + [0, 5, 0], np.array(by_group(table))[:, 2], 1e-4)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_wide_table(axis):
    frame = pd.DataFrame(noisy((8,)), list("hgfedcba"), T)
    fits = fit_each(decay, frame.columns, frame if axis else frame.T, START, axis=axis)
    assert fits.index.equals(frame.index)
    close(tabled(fits), [by_scipy(T, y) for y in frame.to_numpy()], 1e-5)


def test_a_parameter_may_not_hide_a_column():
    with pytest.raises(ValueError, match="two things named 'dof'"):
        fit_each(lambda t, dof: dof * t, T, pd.DataFrame(np.zeros((0, 12))))


def labelled_cube():
    coordinates = {"t": T, "row": [10, 20], "place": (("row", "col"), np.ones((2, 4))), "run": "a"}
    cube = xr.DataArray(noisy((2, 4)), coordinates, ("row", "col", "t")).transpose(
        "row", "t", "col"
    )
    return cube, np.apply_along_axis(lambda y: by_scipy(T, y), -1, noisy((2, 4)))


def test_a_data_array_keeps_its_other_coordinates():
    cube, expected = labelled_cube()
    fits = fit_each(decay, "t", cube, START, axis="t")
    assert set(fits.coords) == {"row", "place", "run"} and fits.k.dims == ("row", "col")
    close(tabled(fits), expected, 1e-5)


def test_chunked_data_stay_lazy_and_options_are_matched_by_name():
    cube, expected = labelled_cube()
    sigma = xr.DataArray([2.0, 1.0], {"row": [20, 10]})
    start = {"a": cube.max("t").T, "k": 1, "c": 0}

    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = cube.chunk(col=2, t=5)
        fits = fit_each(decay, cube.t, lazy, start, axis="t", sigma=sigma, absolute_sigma=True)
        with pytest.raises(ValueError, match="`p0` has 2 values"):
            fit_each(decay, "t", lazy, [1, 2], axis="t")
    assert fits.k.chunks == ((2,), (2, 2)) and fits.success.dtype == bool
    fits = fits.compute()
    close(tabled(fits)[..., :3], expected[..., :3], 1e-5)
    close(fits.k_stderr * (fits.chi_square / fits.dof) ** 0.5, expected[..., 4], 1e-5)
    close(
        fits.chi_square[1, 0],
        np.sum((decay(T, *expected[1, 0, :3]) - cube[1, :, 0]) ** 2) / 4,
        1e-5,
    )


@pytest.mark.slow
def test_a_cluster_of_two_processes_fits_in_the_callers_precision():
    cube, expected = labelled_cube()
    model = lambda t, a, k, c: a * np.exp(-k * t) + c
    fits = fit_each(model, "t", cube.chunk(col=1), START, axis="t")
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster:
        with Client(cluster) as client:
            fits = fits.compute()
            assert len(set(client.run(lambda: __import__("os").getpid()).values())) == 2
    assert fits.k.dtype == np.float64
    close(tabled(fits), expected, 1e-5)


@pytest.mark.slow
def test_arrays_need_none_of_these_libraries():
    code = """
        import sys, jaxlm
        jaxlm.fit_each(lambda t, a: a * t, [[1, 2], [1, 2, 3]], [[1, 2], [2, 4, 6]])
        print({"pandas", "xarray", "dask"} & set(sys.modules))
    """
    assert output_of(start_python(code)).strip() == "set()"


def test_the_dimension_of_x_is_the_default_axis():
    cube, expected = labelled_cube()
    close(tabled(fit_each(decay, "t", cube, START)), expected, 1e-5)
    with pytest.raises(ValueError, match="doesn't vary along 'row'"):
        fit_each(decay, "t", cube, START, axis="row")


def test_labels_of_the_other_library_are_refused():
    floors, cube = pd.Series([1.0, 0], pd.Index([20, 10], name="row")), labelled_cube()[0]
    with pytest.raises(TypeError, match="`fixed` has a Series.*to_xarray"):
        fit_each(decay, "t", cube, fixed={"c": floors})
    with pytest.raises(TypeError, match="`fixed` has a DataArray.*to_pandas"):
        fit_each(decay, T, cube[..., 0].to_pandas(), fixed={"c": floors.to_xarray()})
