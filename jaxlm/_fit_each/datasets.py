"""Curves along a dimension of a `DataArray`. Chunked data stay lazy."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from .._backends.devices import chosen_device, running_on
from .._fitting.arrays import as_numbers, common_dtype, warn_caller
from .._fitting.predictors import as_predictors
from .cubes import with_errors
from .curves import Curves, Each, leaves_of, mapped, with_each
from .labelled import check_distinct, columns_of, parameters_in
from .running import Run
from .shapes import with_parameters


def fit_along(arguments: Mapping[str, Any], axis: Any, run: Run) -> Any:
    import xarray as xr  # pyright: ignore

    def opened(given: Any) -> Any:
        return parameters_in(given) if isinstance(given, xr.Dataset) else given

    y, bounds = arguments["ydata"], arguments["bounds"]
    arguments = {**arguments, "xdata": mapped(partial(_coordinate, y), arguments["xdata"], str)}
    arguments |= {name: opened(arguments[name]) for name in ("xdata", "p0", "fixed", "sigma_x")}
    arguments["bounds"] = list(map(opened, bounds)) if isinstance(bounds, list | tuple) else bounds
    predictors = leaves_of(arguments["xdata"], xr.DataArray)
    along = _dimension(y, predictors, axis)
    batch = {name: size for name, size in y.sizes.items() if name != along}

    def by_name(name: str, given: Any) -> Any:
        return _for_batch(name, xr.align(y, given, join="left", copy=False)[1], batch, along)

    arguments = with_each(by_name, arguments, xr.DataArray)
    plain = as_predictors(mapped(lambda _: None, arguments["xdata"])).numeric.values()
    varying = [each.values for each in leaves_of([arguments["ydata"], arguments["xdata"]])]
    dtype, shape = common_dtype(*varying, *plain), tuple(batch.values())
    arguments = with_errors(with_parameters(arguments, shape, dtype), y.shape, y.dims.index(along))
    curves = Curves(arguments, shape, dtype)
    if any(hasattr(values, "dask") for _, values in curves.varying()):
        columns = _lazily(curves, run)
    else:
        columns = columns_of(run.cube(curves, has_residual=False))
    coordinates = y.drop_vars([name for name in y.coords if along in y.coords[name].dims]).coords
    check_distinct([*columns, *{*coordinates, *batch}])
    variables = {name: (tuple(batch), values) for name, values in columns.items()}
    return xr.Dataset(variables, coordinates)


def _dimension(y: Any, predictors: list[Any], axis: Any) -> Any:
    """The last by default, unless the predictors lie along just one other."""
    if axis not in y.dims and not (isinstance(axis, int) and -y.ndim <= axis < y.ndim):
        raise ValueError(f"`axis` must be one of the dimensions {y.dims}, got {axis!r}.")
    along = axis if axis in y.dims else y.dims[axis]
    theirs = {dim for predictor in predictors for dim in predictor.dims if dim in y.dims}
    is_foreign = any({*predictor.dims} - theirs for predictor in predictors)
    if along in theirs or not theirs or is_foreign:
        return along
    if axis == -1 and len(theirs) == 1:
        return theirs.pop()
    raise ValueError(f"`xdata` doesn't vary along {along!r}. Name the curves' dimension in `axis`.")


def _for_batch(name: str, given: Any, batch: dict[Any, int], along: Any) -> Any:
    """A `DataArray` as an `Each` if it has a dimension of the batch, and else as a plain array."""
    if name in ("p0", "bounds", "fixed") and along in given.dims:
        raise ValueError(f"`{name}` has the dimension {along!r}, along which the curves lie.")
    own = sorted((dim for dim in given.dims if dim not in batch), key=lambda dim: dim == along)
    # An error for each point is repeated, since its shape alone could be ambiguous.
    is_common = len(own) == given.ndim and not (name in ("sigma", "sigma_x") and own == [along])
    if is_common and name != "ydata":
        return given.transpose(*own).values
    data = given.variable.set_dims(batch | {dim: given.sizes[dim] for dim in own}).data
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
    blank = replace(curves, arguments=curves.having([Each(None)] * len(arrays)))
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
