"""Curves in pandas tables, long and wide."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._fitting.arrays import as_numbers, warn_caller
from .._fitting.data import point_axes
from .._fitting.predictors import as_predictors
from .cubes import as_cube
from .curves import Each, leaves_of, mapped
from .labelled import columns_of, parameters_in
from .ragged import Grouping, Rows, fit_rows
from .running import Run


def _pandas() -> Any:
    try:
        import pandas  # pyright: ignore
    except ImportError as error:
        raise ImportError("`by` needs pandas. Install it with `pip install pandas`.") from error
    return pandas


def fit_groups(arguments: Mapping[str, Any], by: Any, run: Run) -> Any:
    for name, given in {**arguments, "by": by}.items():
        if name in ("xdata", "ydata", "sigma", "sigma_x", "by") and isinstance(given, str):
            raise TypeError(f"`{name}` must be a column, such as `table[{given!r}]`.")
    pd, y = _pandas(), as_numbers("ydata", arguments["ydata"])
    keys = _keys(by)
    if y.ndim != 1 or any(len(key) != len(y) for key in keys):
        raise ValueError(
            f"With `by`, `ydata` must be one column with a label for each row. Got shape "
            f"{y.shape}, and {', '.join(str(len(key)) for key in keys)} labels."
        )
    _check_rows_match([*keys, *(arguments[name] for name in ("xdata", "ydata"))])
    keys = [pd.Series(key).reset_index(drop=True) for key in keys]
    groups = pd.Series(np.arange(len(y))).groupby(keys, observed=True)
    sizes, numbers = groups.size(), groups.ngroup().to_numpy(float, na_value=np.nan)
    if unlabelled := len(y) - sizes.sum():
        warn_caller(f"{unlabelled} rows have no label in `by`, and are left out.")
    order = np.argsort(numbers, kind="stable")[: sizes.sum()]

    def errors(name: str, given: Any) -> Any:
        if isinstance(given, Mapping | pd.DataFrame):
            return {key: errors(name, given[key]) for key in given}
        if isinstance(given, list | tuple) and any(map(np.ndim, given[:32])):
            return [errors(name, part) for part in given]
        if given is None or not np.ndim(given):
            return given
        if (axes := point_axes(values := as_numbers(name, given), y.shape)) is not None:
            _check_rows_match([given, arguments["ydata"]])
            return Rows(values, axes[0])
        if isinstance(given, pd.Series) or values.shape == sizes.shape:
            return Each(_for_labels(name, given, sizes.index))
        raise ValueError(
            f"`{name}` has shape {values.shape}, but must be a scalar, or have a value for each of "
            f"the {len(y)} rows or of the {len(sizes)} labels."
        )

    x = as_predictors(arguments["xdata"])
    axes = {label: point_axes(column, y.shape) for label, column in x.columns.items()}
    columns = {label: Rows(x.columns[label], found[0]) for label, found in axes.items() if found}
    if not columns:
        raise ValueError(f"With `by`, `xdata` must have a value for each of the {len(y)} rows.")
    changed = {"xdata": x.having(columns), "ydata": Rows(y)}
    changed |= {name: errors(name, arguments[name]) for name in ("sigma", "sigma_x")}
    arguments = _with_labels(arguments, sizes.index) | changed
    fit = fit_rows(arguments, Grouping(order, sizes.to_numpy(int)), run)
    return pd.DataFrame(columns_of(fit), sizes.index)


def fit_frame(arguments: Mapping[str, Any], axis: Any, run: Run) -> Any:
    pd, frame = _pandas(), arguments["ydata"]
    if axis not in (-2, -1, 0, 1, "index", "columns"):
        raise ValueError(
            f"`axis` must be 0 for a curve in each column, or 1 for each row, got {axis!r}."
        )
    axis = int(axis in (-1, 1, "columns"))
    points, labels = frame.axes[axis], frame.axes[1 - axis]

    def aligned(given: Any) -> Any:
        """By its labels if it has those of the frame, and otherwise as it stands."""
        if isinstance(given, pd.DataFrame):
            is_alike = all(map(_has_labels, given.axes, frame.axes))
            return given.reindex_like(frame).to_numpy() if is_alike else given
        along = [i for i in (0, 1) if _has_labels(given.index, frame.axes[i])]
        if len(along) != 1:
            return given
        return np.expand_dims(given.reindex(frame.axes[along[0]]).to_numpy(), 1 - along[0])

    kinds = pd.Series, pd.DataFrame
    changed = {name: mapped(aligned, arguments[name], kinds) for name in ("sigma", "sigma_x")}
    x = arguments["xdata"]
    if isinstance(x, pd.Series) and _has_labels(x.index, points):
        x = x.reindex(points)
    changed["xdata"] = aligned(x) if isinstance(x, pd.DataFrame) else x
    changed["ydata"] = frame.to_numpy()
    curves = as_cube(_with_labels(arguments, labels) | changed, axis)
    return pd.DataFrame(columns_of(run.cube(curves, has_residual=False)), labels)


def _keys(by: Any) -> list[Any]:
    if isinstance(by, _pandas().DataFrame):
        return [by[name] for name in by]
    if np.isscalar(by):
        raise TypeError(f"`by` must be a column of labels, got {by!r}.")
    is_many = isinstance(by, list | tuple) and all(getattr(key, "shape", ()) for key in by)
    return list(by) if is_many and len(by) else [by]


def _check_rows_match(columns: list[Any]) -> None:
    pd = _pandas()
    indexes = [column.index for column in leaves_of(columns, (pd.Series, pd.DataFrame))]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError(
            "With `by`, rows are matched by position, but these columns have different indexes. "
            "Align them, or pass their `.to_numpy()`."
        )


def _has_labels(index: Any, labels: Any) -> bool:
    is_reordered = index.is_unique and len(index) == len(labels) and labels.isin(index).all()
    return index.equals(labels) or is_reordered


def _with_labels(arguments: Mapping[str, Any], labels: Any) -> dict[str, Any]:
    """With the starts, bounds and fixed values that are labelled put in the order of the curves."""
    pd = _pandas()

    def ordered(name: str, given: Any) -> Any:
        given = parameters_in(given) if isinstance(given, pd.DataFrame) else given
        if isinstance(given, pd.Series):  # a value for each parameter
            return given
        return mapped(lambda series: Each(_for_labels(name, series, labels)), given, pd.Series)

    bounds = arguments["bounds"]
    if isinstance(bounds, list | tuple):
        bounds = [ordered("bounds", side) for side in bounds]
    changed = {name: ordered(name, arguments[name]) for name in ("p0", "fixed")}
    return {**arguments, **changed, "bounds": bounds}


def _for_labels(name: str, given: Any, labels: Any) -> Any:
    if isinstance(given, _pandas().Series) and not given.index.equals(labels):
        if not (given.index.is_unique and labels.isin(given.index).all()):
            raise ValueError(
                f"`{name}` has a Series whose index must hold each curve's label once, as "
                "that of `column.groupby(labels).first()` does."
            )
        given = given.reindex(labels)
    return as_numbers(name, given)
