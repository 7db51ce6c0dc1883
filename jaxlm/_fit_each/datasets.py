"""Curves along a dimension of a `DataArray`. Chunked data stay lazy."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from .._backends.devices import chosen_device, running_on
from .._fitting.matching import in_units
from .._fitting.predictors import as_predictors, leaves_of, mapped
from .._fitting.reading import OF_PARAMETERS, as_numbers, common_dtype, warn_caller
from .._fitting.request import Request
from .cubes import with_errors
from .curves import Curves, Each
from .labelled import check_distinct, columns_of, parameters_in
from .running import Run
from .shapes import Cube, with_parameters


def fit_along(request: Request, axis: Any, run: Run) -> Any:
    import xarray as xr  # pyright: ignore

    y, request = request.ydata, request.mapped(lambda _, given: parameters_in(given), xr.Dataset)
    xdata = mapped(partial(_coordinate, y), request.xdata, str)
    sigma_x = in_units("sigma_x", request.sigma_x, xdata)
    along = _dimensions(y, leaves_of(xdata, xr.DataArray), axis)
    batch = {name: size for name, size in y.sizes.items() if name not in along}

    def by_name(name: str, given: Any) -> Any:
        _check_coordinates(name, given, y, along)
        given = xr.align(y, given, join="left", copy=False)[1]
        return _for_batch(name, given.variable, batch, {dim: y.sizes[dim] for dim in along})

    request = replace(request, xdata=xdata, sigma_x=sigma_x).mapped(by_name, xr.DataArray)
    plain = as_predictors(mapped(lambda _: None, request.xdata, Each)).numeric.values()
    varying = [each.values for each in leaves_of([request.ydata, request.xdata], Each)]
    dtype, cube = common_dtype(*varying, *plain), Cube(y.shape, y.get_axis_num(along))
    curves = Curves(
        with_errors(with_parameters(request, cube.batch, dtype), cube), cube.batch, dtype
    )
    if any(hasattr(values, "dask") for _, values in curves.varying()):
        columns = _lazily(curves, run)
    else:
        columns = columns_of(run.cube(curves, has_residual=False))
    coordinates = y.drop_vars(
        [name for name in y.coords if {*along} & {*y.coords[name].dims}]
    ).coords
    check_distinct([*columns, *{*coordinates, *batch}])
    variables = {name: (tuple(batch), values) for name, values in columns.items()}
    return xr.Dataset(variables, coordinates)


def _dimensions(y: Any, predictors: list[Any], axis: Any) -> list[Any]:
    """The last by default, unless the predictors lie along just one other."""
    axes = [axis] if not isinstance(axis, list | tuple) or axis in y.dims else axis
    names = dict(enumerate(2 * y.dims, -y.ndim)) | {dim: dim for dim in y.dims}
    along = [names[axis] for axis in axes if axis in names]
    if len(set(along)) < max(len(axes), 1):
        raise ValueError(f"`axis` must be one or more of the dimensions {y.dims}, got {axis!r}.")
    theirs = {dim for predictor in predictors for dim in predictor.dims if dim in y.dims}
    is_foreign = any({*predictor.dims} - theirs for predictor in predictors)
    if theirs & {*along} or not theirs or is_foreign:
        return along
    if axis == -1 and len(theirs) == 1:
        return [*theirs]
    raise ValueError(
        f"`xdata` doesn't vary along {along[0]!r}. Name the curves' dimension in `axis`."
    )


def _check_coordinates(name: str, given: Any, y: Any, along: list[Any]) -> None:
    """Where `given` lacks a label it becomes NaN, so its curve fails, or its point is omitted."""
    for dim in {*given.dims} & {*given.indexes} & {*y.indexes}:
        if len(missing := y.indexes[dim].difference(given.indexes[dim])):
            fault = (
                f"`{name}` lacks {len(missing)} labels of `ydata` on {dim!r}, such as {missing[0]}."
            )
            if dim in along:
                raise ValueError(
                    f"{fault} Align them, or copy the coordinate with `assign_coords`."
                )
            warn_caller(f"{fault} Those curves fail.")


def _for_batch(name: str, given: Any, batch: dict[Any, int], along: dict[Any, int]) -> Any:
    """A `Variable` as an `Each` if it has a dimension of the batch, and else as a plain array."""
    points = along if {*along} & {*given.dims} else {}
    if name in OF_PARAMETERS and points:
        raise ValueError(f"`{name}` has a dimension of {[*along]}, along which the curves lie.")
    own = {dim: size for dim, size in given.sizes.items() if dim not in batch | along} | points
    # An error for each point is repeated, since its shape alone could be ambiguous.
    is_repeated = name == "ydata" or (name in ("sigma", "sigma_x") and own == along)
    if not (is_repeated or {*batch} & {*given.dims}):
        is_number = given.dtype.kind in "biuf"
        return (
            (given.copy(data=as_numbers(name, given)) if is_number else given).set_dims(own).values
        )
    if hasattr(given.data, "dask") and given.ndim < len(batch | own):  # Broadcasting drops a mask.
        given = given.copy(data=given.data.map_blocks(partial(as_numbers, name), dtype=given.dtype))
    data = given.set_dims(batch | own).data
    is_lazy = hasattr(data, "dask") or isinstance(data, np.memmap)
    return Each(data if is_lazy else as_numbers(name, data))


def _coordinate(y: Any, name: str) -> Any:
    if name not in y.coords:
        raise ValueError(f"`xdata` names {name!r}, but the coordinates are {list(y.coords)}.")
    return y.coords[name]


@dataclass(frozen=True)
class _Task:
    """The fit of one block. It may be sent to another process, so it holds no curve's data."""

    curves: Curves
    run: Run
    x64: bool
    device: tuple[str, int] | None  # the platform of the chosen one, and its place among those

    def columns(self, *blocks: Any) -> dict[str, Any]:
        shape = blocks[0].shape[: len(self.curves.shape)]
        curves = Curves(self.curves.having(map(Each, blocks)), shape, self.curves.dtype)
        devices = self.device and [jax.local_devices(backend=self.device[0])[self.device[1]]]
        with jax.enable_x64(self.x64), running_on(devices or ()):
            return columns_of(self.run.cube(curves, has_residual=False))

    def __call__(self, *blocks: Any) -> tuple[Any, ...]:
        return tuple(self.columns(*blocks).values())


def _lazily(curves: Curves, run: Run) -> dict[str, Any]:
    import dask.array as da  # pyright: ignore

    if run.progress:
        warn_caller(
            "A lazy result shows no `progress`. Use dask's progress bar when you compute it."
        )
    arrays, axes = [da.asarray(values) for _, values in curves.varying()], len(curves.shape)
    finest = min((a.chunks[:axes] for a in arrays), key=lambda c: -np.prod(list(map(len, c))))
    chunks = (-1,) * axes if run.shared else finest  # A global fit needs every curve at once.
    arrays = [a.rechunk((*chunks, *[-1] * (a.ndim - axes))) for a in arrays]
    # The caller may refill its arrays before the tasks run.
    common = curves.having([Each(None)] * len(arrays)).mapped(lambda _, a: a.copy(), np.ndarray)
    blank = replace(curves, request=common)
    device = chosen_device()
    place = device and (device.platform, jax.local_devices(backend=device.platform).index(device))
    task = _Task(blank, Run(run.shared, False), jax.config.read("jax_enable_x64"), place)
    # No curves at all: this finds the user's mistakes now, and compiles nothing.
    nothing = [np.zeros((0,) * max(axes, 1) + a.shape[axes:], a.dtype) for a in arrays]
    probe = replace(task, curves=replace(blank, shape=(0,) * max(axes, 1)), run=Run((), False))
    types = {name: values.dtype for name, values in probe.columns(*nothing).items()}
    inputs = (",".join(f"a{i}_{j}" for j in range(axes, a.ndim)) for i, a in enumerate(arrays))
    signature = ",".join(f"({names})" for names in inputs) + "->" + ",".join(["()"] * len(types))
    outputs = da.apply_gufunc(task, signature, *arrays, output_dtypes=list(types.values()))
    return dict(zip(types, outputs, strict=True))
