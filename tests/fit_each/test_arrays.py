"""Cubes and lists: each result is that curve's own fit."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm import Status, fit_each
from jaxlm._fit_each.curves import Each
from jaxlm._fit_each.shapes import Cube, for_errors

from ..common import close, compilations, differences, slow_unless
from .curves import START, T, by_scipy, decay, found, noisy, ragged


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_a_cube_along_any_axis(axis):
    cube = noisy((2, 4))
    fits = fit_each(decay, T, np.ascontiguousarray(np.moveaxis(cube, -1, axis)), START, axis=axis)
    assert fits.covariance.shape == (2, 4, 3, 3) and fits.solution.residual.shape == cube.shape
    close(found(fits), np.apply_along_axis(lambda y: by_scipy(T, y), -1, cube), 1e-5)


@pytest.mark.parametrize("x64", [False, slow_unless(False, True)])
def test_bad_curves_fail_alone_in_float32(x64):
    clean = noisy((6,))
    y, sigma = np.ma.array(clean.astype(">f4")), np.ones((6, 1))
    y[1], y[2, 2:], y[3, 4], sigma[4] = np.ma.masked, np.nan, np.ma.masked, -1
    with jax.enable_x64(x64):
        fits = fit_each(decay, T.astype("f4"), y, START, sigma=sigma, nan_policy="omit")
    assert fits.params.dtype == np.float32 and fits.dof[3] == 8
    assert list(fits.solution.status) == [0, 5, 5, 0, 5, 0]
    close(found(fits)[3], by_scipy(np.delete(T, 4), np.delete(clean[3], 4)), 1e-3)


def test_nan_fails_its_curve_unless_an_error_is_asked_for():
    y = noisy((2, 4))
    y[0, 1, 5] = np.nan
    fits = fit_each(decay, T, y, START)
    assert fits.success.sum() == 7 and fits.solution.status[0, 1] == Status.NONFINITE
    with pytest.raises(ValueError, match="`ydata` contains NaN"):
        fit_each(decay, T, y, START, nan_policy="raise")


def test_every_option_for_each_curve():
    x = T * np.linspace(0.8, 1.2, 5)[:, None]
    y, sigma = noisy((5,), x), np.random.default_rng(1).uniform(1, 2, x.shape)
    most, floor = np.array([9, 9, 0.4, 9, 9]), y[:, -1]
    fits = fit_each(
        decay,
        x.T,
        y.T,
        {"a": y[:, 0], "k": 0.3},
        axis=0,
        sigma=sigma.T,
        bounds=(-np.inf, {"k": most}),
        fixed={"c": floor},
    )
    assert fits.params["k"][2] == 0.4 and np.array_equal(fits.params["c"], floor)
    for i in range(5):
        options = {"sigma": sigma[i], "bounds": (-np.inf, [np.inf, most[i]])}
        expected = by_scipy(
            x[i], y[i] - floor[i], lambda t, a, k: decay(t, a, k, 0), [2, 0.3], **options
        )
        close(
            [part[name][i] for part in (fits.params, fits.stderr) for name in "ak"], expected, 1e-4
        )


@pytest.mark.parametrize(
    "given, own",
    [
        ((7,), None),
        ((1, 1, 7), (7,)),
        ((4, 5), ()),
        ((4, 5, 1), (1,)),
        ((4, 5, 7), (7,)),
        ((7, 7), None),
        ((4, 5, 7, 7), (7, 7)),
    ],
)
def test_the_shape_of_sigma_says_what_it_is(given, own):
    sigma = for_errors("sigma", np.ones(given), Cube((4, 5, 7), (2,)))
    assert sigma.shape == given if own is None else sigma.values.shape == (4, 5, *own)


def test_ambiguous_shapes_are_refused():
    square = noisy((12,))
    for sigma in (np.ones(12), np.eye(12) + 0.1):
        with pytest.raises(ValueError, match=r"`sigma`.*ambiguous.*\(12, 1\) for each curve"):
            fit_each(decay, T, square, START, sigma=sigma)
    assert isinstance(
        for_errors("sigma", np.ones((12, 12)), Cube((12, 12), (1,))), Each
    )  # no covariance
    with pytest.raises(ValueError, match="`p0` is ambiguous"):
        fit_each(decay, T, square[:3], [START] * 3)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"p0": np.ones((5, 3))}, r"`p0` has shape \(5, 3\)"),
        ({"p0": {"a": [1, 2]}}, "entry of shape"),
        ({"sigma": np.ones(5)}, "doesn't fit"),
        ({"axis": 2}, "`axis` must"),
        ({"axis": "t"}, "`axis` must"),
        ({"full_output": True}, "one curve"),
        ({"sigmas": 1}, "Use `sigma`"),
        ({"shared": "z"}, "`shared` names"),
        ({"by": "well"}, r"`table\[.well.\]`"),
        ({"shared": "k", "history": True}, "can't be combined"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_each(decay, T, noisy((4,)), **options)


@pytest.mark.slow
def test_as_many_predictors_as_curves_are_still_common():
    x = np.stack([T, T**2])
    fits = fit_each(lambda x, a, b: a * x[0] + b * x[1], x, np.array([[1, 2], [3, 4]]) @ x)
    close(fits.params, [[1, 2], [3, 4]])


def test_a_memory_map_is_streamed(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxlm._batching.batched._CHUNK_BYTES", 2**20)
    cube = np.memmap(tmp_path / "cube", ">u2", "w+", shape=(100, 400, 200))
    cube[:] = np.arange(200) + np.arange(400)[:, None]
    call = lambda data: fit_each(lambda t, c: t + c, np.arange(400), data, axis=1, progress=True)
    call(cube[:10])
    tracemalloc.start()
    fits = call(cube)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < cube.size * 8 / 4 and "20.0k/20.0k" in capsys.readouterr().err
    close(fits.params[..., 0], np.tile(np.arange(200), (100, 1)))


def test_many_lengths_share_one_program():
    xs, ys = ragged([0, 2, *range(6, 70)])
    sigmas = [1 + x for x in xs]
    with compilations() as events:
        fits = fit_each(decay, xs, ys, START, sigma=sigmas)
    assert len(events) <= 2 and list(fits.solution.status[:3]) == [5, 5, 0]
    assert list(fits.dof[2:]) == list(range(3, 67))
    expected = [by_scipy(x, y, sigma=s) for x, y, s in zip(xs[2:], ys[2:], sigmas[2:], strict=True)]
    close(found(fits)[2:], expected, 1e-4)


MIXING = {
    "ends": lambda x, a, k, c: decay((x - x[0]) / x.max(), a, 4 * k, c),
    "mean": lambda x, a, k, c: decay(x - x.mean(), a, k, c),
    "count": lambda x, a, k, c: decay(x, a, k, c / x.size),
    "branch": lambda x, a, k, c: decay(x, a, k, c if x.size > 10 else 2 * c),
    "last": lambda x, a, k, c: decay(x, a, k, c * x[-2]),
    "numbers": lambda x, a, k, c: decay(x, a, k, c * len(x[x > 1])),
}


@pytest.mark.parametrize("name", [slow_unless(name == "count", name) for name in MIXING])
def test_a_model_that_mixes_points_sees_no_padding(name):
    xs, ys = ragged([0, 9, 14, 14])
    xs[3][2] = np.nan
    fits = fit_each(MIXING[name], xs, ys, START, nan_policy="omit")
    assert list(fits.success) == [False, True, True, True]
    for x, y, result in zip(xs[1:], ys[1:], found(fits)[1:], strict=True):
        close(result, by_scipy(x[x >= 0], y[x >= 0], MIXING[name]), 1e-4)


@pytest.mark.slow
def test_lists_with_a_number_and_a_covariance_for_each_curve():
    xs, ys = ragged([8, 11])
    matrices = [np.eye(len(x)) + 0.3 for x in xs]
    model = lambda x, a, k, c: decay(x[0] * x[1], a, k, c)
    fits = fit_each(model, [(xs[0], 1.0), (xs[1], 2.0)], ys, START, sigma=matrices)
    close(found(fits), [by_scipy(xs[i] * (1 + i), ys[i], sigma=matrices[i]) for i in (0, 1)], 1e-4)


@pytest.mark.parametrize("is_list", [False, slow_unless(False, True)])
def test_derivatives_pass_through_and_a_bad_curve_adds_none(is_list):
    y, holes = noisy((3,)), np.array([0, np.nan, 0])[:, None]

    def total(scales):
        curves = scales[:, None] * y + scales[0] * T + holes
        if is_list:
            fits = fit_each(
                decay, [T, T[:9], T[:7]], [curves[0], curves[1, :9], curves[2, :7]], START
            )
        else:
            fits = fit_each(decay, T, curves, START)
        return jnp.sum(jnp.where(fits.success[:, None], fits.params + fits.stderr, 0))

    scales = np.array([0.1, 1, 1])
    close(jax.jit(jax.grad(total))(scales), differences(total, scales), 1e-5)


@pytest.mark.slow
def test_a_search_of_padded_curves_is_that_of_curve_fit():
    xs, ys = ragged([9, 30])
    fits = fit_each(decay, xs, ys, starts=64, intervals=0.9)
    for i in (0, 1):
        own = jaxlm.curve_fit(decay, xs[i], ys[i], starts=64, intervals=0.9)
        close(np.stack(fits.intervals)[:, i], own.intervals, 1e-6)


def test_a_later_call_sees_whatever_has_changed():
    t, floor, y = T.copy(), np.zeros(1), noisy((2, 4))
    model = lambda t, a, k, c: decay(t, a, k, c) + floor[0]
    first = fit_each(model, t, y, START)
    t *= 2
    close(fit_each(model, t, y, START).params, first.params * [1, 0.5, 1])
    floor += 1
    close(fit_each(model, T, y, START).params, first.params - [0, 0, 1])
    close(fit_each(model, T, y, START, sigma=2).chi_square, first.chi_square / 4)
