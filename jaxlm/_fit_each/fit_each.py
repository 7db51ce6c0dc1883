"""`fit_each`, and which container it was given."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

from .._backends.devices import committed_devices, running_on
from .._fitting import scipy_calls
from .._fitting.curve_fit import curve_fit
from .._fitting.matching import warn_of_units
from .._fitting.predictors import leaves_of
from .._fitting.request import Request
from .._problems.options import explains_options
from . import cubes, datasets, lists, ragged, tables
from .running import Run


@explains_options(*inspect.signature(curve_fit).parameters, *scipy_calls.KEYWORDS)
def fit_each(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    *,
    axis: Any = -1,
    by: Any = None,
    shared: Any = (),
    progress: bool = False,
    **options: Any,
) -> Any:
    """A `curve_fit` for each curve of an array, a list, a table or a `DataArray`.

    An array or a list gives a batched `Fit`, a table a `DataFrame`, and a `DataArray` a `Dataset`.
    A curve that can't be fitted fails alone, with `success` false.

    Args:
        f: the model of one curve, as for `curve_fit`.
        xdata: the predictors, common to all curves or given like `ydata`.
        ydata: the curves.
        p0: the start. Like `sigma`, `sigma_x`, each side of `bounds` and the values of `fixed`, it
            may be common or given for each curve.
        axis: along which a curve lies, or a tuple of them, as for images. For a `DataArray`, the
            names of dimensions.
        by: a column of labels, or a list of columns, if `ydata` is a column with many curves.
        shared: the names of parameters that all the curves have in common, for one global fit.
        progress: whether to show a progress bar.
        options: those of `curve_fit`, except `full_output`.

    Examples:
        >>> t, rates = np.linspace(0, 2, 20), np.array([[1.0, 2.0], [3.0, 4.0]])
        >>> cube = np.exp(-rates[..., None] * t)
        >>> fits = jaxlm.fit_each(lambda t, rate: np.exp(-rate * t), t, cube, {"rate": 1})
        >>> print(fits.params["rate"].round(3))
        [[1. 2.]
         [3. 4.]]
    """
    if options.get("full_output"):
        raise ValueError("`full_output` is for one curve. Use the result's `solution`.")
    request = Request.of(f=f, xdata=xdata, ydata=ydata, p0=p0, **options)
    shared = (shared,) if isinstance(shared, str) else tuple(dict.fromkeys(shared or ()))
    run = Run(shared, progress, tuple(committed_devices(request.arrays)))
    with running_on(run.devices):
        return _fit_container(request, axis, by, run)


def _fit_container(request: Request, axis: Any, by: Any, run: Run) -> Any:
    xdata, ydata = request.xdata, request.ydata

    is_list = isinstance(ydata, list | tuple) and lists.is_ragged(xdata, ydata)
    if (by is not None or is_list) and axis != -1:
        raise ValueError("`axis` has no meaning with `by`, or for a list of curves. Leave it out.")
    if by is not None or isinstance(ydata, _types("pandas", "DataFrame")):
        _refuse_labels(request, _types("xarray", "DataArray", "Dataset"), "to_pandas")
        if by is not None:
            return tables.fit_groups(request, by, run)
        return tables.fit_frame(request, axis, run)
    if isinstance(ydata, _types("xarray", "DataArray")):
        _refuse_labels(request, _types("pandas", "Series", "DataFrame"), "to_xarray")
        return datasets.fit_along(request, axis, run)
    if isinstance(ydata, _types("xarray", "Dataset")):
        raise TypeError("`ydata` is a Dataset. Pick one of its variables.")
    warn_of_units("ydata", ydata)
    if is_list:
        warn_of_units("xdata", xdata)
        return ragged.fit_rows(*lists.as_rows(request), run)
    return run.cube(cubes.as_cube(request.matched(), axis))


def _types(module: str, *names: str) -> tuple[type, ...]:
    """None, if the module hasn't been imported, as then the user can't hold one."""
    return tuple(getattr(sys.modules[module], name) for name in names if module in sys.modules)


def _refuse_labels(request: Request, types: tuple[type, ...], remedy: str) -> None:
    """Those of the other library would be matched by position."""
    for name in ("p0", "sigma", "sigma_x", "bounds", "fixed"):
        if found := leaves_of(getattr(request, name), types):
            raise TypeError(
                f"`{name}` has a {type(found[0]).__name__}, whose labels can't be matched with "
                f"those of `ydata`. Convert it with `.{remedy}()`."
            )
