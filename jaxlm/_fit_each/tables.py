"""Curves in pandas tables, long and wide."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._fitting.data import point_axes
from .._fitting.matching import aligned, differing, order_of
from .._fitting.predictors import as_predictors, leaves_of, mapped
from .._fitting.reading import as_numbers, columns_in, labels_of, unmasked, warn_caller
from .._fitting.request import Request
from .cubes import as_cube
from .curves import Each
from .labelled import columns_of, parameters_in
from .ragged import Grouping, Rows, fit_rows
from .running import Run


def _pandas() -> Any:
    try:
        import pandas  # pyright: ignore
    except ImportError as error:
        raise ImportError("`by` needs pandas. Install it with `pip install pandas`.") from error
    return pandas


def fit_groups(request: Request, by: Any, run: Run) -> Any:
    for name, given in {**vars(request), "by": by}.items():
        if name in ("xdata", "ydata", "sigma", "sigma_x", "by") and isinstance(given, str):
            raise TypeError(f"`{name}` must be a column, such as `table[{given!r}]`.")
    pd, y = _pandas(), as_numbers("ydata", request.ydata)
    keys = _keys(by)
    if y.ndim != 1 or any(len(key) != len(y) for key in keys.values()):
        raise ValueError(
            f"With `by`, `ydata` must be one column with a label for each row. Got shape "
            f"{y.shape}, and {', '.join(str(len(key)) for key in keys.values())} labels."
        )
    _check_rows_match([keys, request.xdata, request.ydata])
    groups = pd.Series(np.arange(len(y))).groupby(
        list(map(_as_labels, keys.items())), observed=True
    )
    sizes, numbers = groups.size(), groups.ngroup().to_numpy(float, na_value=np.nan)
    if unlabelled := len(y) - sizes.sum():
        warn_caller(f"{unlabelled} rows have no label in `by`, and are left out.")
    order = np.argsort(numbers, kind="stable")[: sizes.sum()]

    def errors(name: str, given: Any) -> Any:
        if (columns := columns_in(given)) is not None:
            return {key: errors(name, column) for key, column in columns.items()}
        if isinstance(given, list | tuple) and any(map(np.ndim, given[:32])):
            return [errors(name, part) for part in given]
        if given is None or not np.ndim(given):
            return given
        if (axes := point_axes(values := as_numbers(name, given), y.shape)) is not None:
            _check_rows_match([given, request.ydata])
            return Rows(values, axes[0])
        if isinstance(given, pd.Series) or values.shape == sizes.shape:
            return Each(_for_labels(name, given, sizes.index))
        raise ValueError(
            f"`{name}` has shape {values.shape}, but must be a scalar, or have a value for each of "
            f"the {len(y)} rows or of the {len(sizes)} labels."
        )

    x = as_predictors(request.xdata)
    axes = {label: point_axes(column, y.shape) for label, column in x.columns.items()}
    columns = {label: Rows(x.columns[label], found[0]) for label, found in axes.items() if found}
    if not columns:
        raise ValueError(f"With `by`, `xdata` must have a value for each of the {len(y)} rows.")
    changed = {name: errors(name, getattr(request, name)) for name in ("sigma", "sigma_x")}
    request = replace(
        _with_labels(request, sizes.index), xdata=x.having(columns), ydata=Rows(y), **changed
    )
    fit = fit_rows(request, Grouping(order, sizes.to_numpy(int)), run)
    return pd.DataFrame(columns_of(fit), sizes.index)


def fit_frame(request: Request, axis: Any, run: Run) -> Any:
    pd, frame = _pandas(), request.ydata
    if axis not in (-2, -1, 0, 1, "index", "columns"):
        raise ValueError(
            f"`axis` must be 0 for a curve in each column, or 1 for each row, got {axis!r}."
        )
    axis = int(axis in (-1, 1, "columns"))
    points, labels = frame.axes[axis], frame.axes[1 - axis]

    def matched(name: str, given: Any) -> Any:
        """It may be like the frame, or have a row for each point, or an error for each curve."""
        own = labels_of(given)
        if np.shape(given) == frame.shape and (
            name != "xdata" or all(map(order_of, own, frame.axes))
        ):
            return as_numbers(name, aligned(name, given, frame.axes))
        along = [i for i in (0, 1) if len(own) == 1 and order_of(own[0], frame.axes[i])]
        if name != "xdata" and len(along) == 1:
            return np.expand_dims(
                as_numbers(name, aligned(name, given, [frame.axes[along[0]]])), 1 - along[0]
            )
        wanted = points if name == "xdata" or len(given) == len(points) else labels
        return aligned(name, given, [wanted] * (len(own) if name == "sigma" else 1))

    for _, column in frame.select_dtypes(exclude="number").items():
        as_numbers("ydata", column)  # so that an error names the column
    request = _with_labels(request, labels).mapped(
        matched, labels_of, ("xdata", "sigma", "sigma_x")
    )
    curves = as_cube(replace(request, ydata=frame.to_numpy()), axis)
    return pd.DataFrame(columns_of(run.cube(curves, has_residual=False)), labels)


def _keys(by: Any) -> dict[Any, Any]:
    if np.isscalar(by):
        raise TypeError(f"`by` must be a column of labels, got {by!r}.")
    is_many = (
        isinstance(by, list | tuple)
        and by
        and all(np.ndim(key) and not isinstance(key, tuple) for key in by)
    )
    return columns_in(by) or dict(enumerate(by if is_many else [by]))


def _as_labels(item: tuple[Any, Any]) -> Any:
    """A Series with the default index, and with a missing value for any that is masked."""
    (place, key), pd = item, _pandas()
    name = getattr(key, "name", None if isinstance(place, int) else place)
    if isinstance(key, list | tuple) or type(key).__module__.startswith("pandas"):
        return pd.Series(key).reset_index(drop=True)
    values, mask = unmasked(key)
    labels = pd.Series(values.astype(values.dtype.newbyteorder("=")), name=name or None)
    return (
        labels if mask is None else labels.astype(object).mask(np.broadcast_to(mask, len(labels)))
    )


def _check_rows_match(columns: list[Any]) -> None:
    pd = _pandas()
    indexes = [column.index for column in leaves_of(columns, (pd.Series, pd.DataFrame))]
    if others := [index for index in indexes if not index.equals(indexes[0])]:
        raise ValueError(
            "With `by`, rows are matched by position, but these columns have different indexes: "
            f"{differing(indexes[0], others[0])}. Align them, or pass their `.to_numpy()`."
        )


def _with_labels(request: Request, labels: Any) -> Request:
    """With the starts, bounds and fixed values that are labelled put in the order of the curves."""
    pd = _pandas()

    def ordered(name: str, given: Any) -> Any:
        given = parameters_in(given) if isinstance(given, pd.DataFrame) else given
        if isinstance(given, pd.Series):  # a value for each parameter
            return given
        return mapped(lambda series: Each(_for_labels(name, series, labels)), given, pd.Series)

    bounds = request.bounds
    if isinstance(bounds, list | tuple):
        bounds = [ordered("bounds", side) for side in bounds]
    return replace(
        request, p0=ordered("p0", request.p0), fixed=ordered("fixed", request.fixed), bounds=bounds
    )


def _for_labels(name: str, given: Any, labels: Any) -> Any:
    if isinstance(given, _pandas().Series) and not given.index.equals(labels):
        if not (given.index.is_unique and labels.isin(given.index).all()):
            raise ValueError(
                f"`{name}` has a Series whose index must hold each curve's label once, as "
                "that of `column.groupby(labels).first()` does. It lacks "
                f"{list(labels[~labels.isin(given.index)][:3])}, or repeats one."
            )
        given = given.reindex(labels)
    return as_numbers(name, given)
