"""Several devices and several processes. Each needs an interpreter of its own."""

import socket

import pytest

from ..common import output_of, start_python

pytestmark = pytest.mark.slow

PRELUDE = """
    import sys, jax, jax.numpy as jnp, numpy as np, jaxlm
    from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
    jax.config.update("jax_enable_x64", True)
    close = np.testing.assert_allclose
    squares = np.linspace(1, 50, 400)
    def root(c, weight=1.0, **options):
        fn = lambda x: jnp.array([1.0, 2.0]) * (x**2 - weight * c)
        return jaxlm.least_squares(fn, 1.0, **options).x
    def check_inside_shard_map(entry, mesh, sharded):
        specs = {"in_specs": (P(), P("batch")), "out_specs": P("batch")}
        spread = jax.shard_map(lambda w, c: jax.vmap(entry, (0, None))(c, w), mesh=mesh, **specs)
        with jax.set_mesh(mesh):
            value, slope = jax.jit(jax.value_and_grad(lambda *a: spread(*a).sum()))(1.0, sharded)
        close([value, 2 * slope], np.sum(squares**0.5))
"""


def test_four_devices():
    code = """
    close(jaxlm.batched(root, chunk_size=32)(squares), squares**0.5)
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("batch",), axis_types=(kind,))
        sharded = jax.device_put(squares, NamedSharding(mesh, P("batch")))
        for function, expected in [(root, squares**0.5), (jax.grad(root), 0.5 / squares**0.5)]:
            compiled = jax.jit(jax.vmap(function)).lower(sharded).compile()
            close(compiled(sharded), expected)
            assert not compiled(sharded).is_fully_replicated
            assert "all-gather" not in compiled.as_text() and "all-reduce" not in compiled.as_text()
        close(jax.vmap(root)(sharded), squares**0.5)

    entries = [
        root,
        lambda c, w: root(c, w, bounds=(0, 99), loss="soft_l1", linear_solver=jaxlm.CG()),
        lambda c, w: jaxlm.kkt(lambda x: x - 99, 1.0, ineq=lambda x: w * c - x**2).x,
        lambda c, w: jaxlm.curve_fit(lambda t, a: a**2, [1, 2], jnp.full(2, w * c)).params[0],
    ]
    for entry in entries:
        check_inside_shard_map(entry, mesh, sharded)
    """
    output_of(start_python(PRELUDE + code, JAX_NUM_CPU_DEVICES="4"))


def test_two_processes():
    code = """
    local = {"coordinator_bind_address": sys.argv[1], "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), **local)
    mesh = jax.make_mesh((2,), ("batch",))
    mine = np.split(squares, 2)[jax.process_index()]
    sharded = jax.make_array_from_process_local_data(NamedSharding(mesh, P("batch")), mine)
    check_inside_shard_map(root, mesh, sharded)
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [start_python(PRELUDE + code, address, rank) for rank in range(2)]
    try:
        for process in processes:
            output_of(process)
    finally:
        for process in processes:
            process.kill()


def test_work_runs_where_jax_would_run_it():
    code = """
    import dask.array, xarray
    first, second = jax.devices()[:2]
    t, seen = np.linspace(0, 2, 8), set()
    y, cube = np.exp(-t), np.exp(-np.linspace(1, 2, 6)[:, None] * t)
    model = lambda t, k: jnp.exp(-k * t)
    on_second = lambda array: jax.device_put(array, second)

    fit = jaxlm.curve_fit(model, t, on_second(y))
    assert all(a.devices() == {second} for a in jax.tree.leaves(fit))
    close(model(jax.device_put(t, first), *fit.params), y)  # The result may move.
    with jax.default_device(second):
        assert jaxlm.curve_fit(model, t, y).params.devices() == {second}
        assert jaxlm.curve_fit(model, jax.device_put(t, first), y).params.devices() == {first}

    # These return NumPy arrays, so only the calls of their programs show where they ran.
    from jaxlm._backends.lowering import compiled
    call = compiled.__call__

    def watched(self, *args):
        leaves = jax.tree.leaves(result := call(self, *args))
        if not isinstance(leaves[0], jax.core.Tracer):
            seen.update(leaves[0].devices())
        return result

    def devices_of(function, *args, **options):
        seen.clear()
        function(*args, **options)
        return seen

    compiled.__call__ = watched
    jobs = [
        lambda place: jaxlm.batched(root)(place(squares)),
        lambda place: jaxlm.batched(root, (0, None))(squares, place(1.0)),
        lambda place: jaxlm.batched(lambda c, w=place(np.ones(1)): root(c, w))(squares),
        lambda place: jaxlm.fit_each(model, t, place(cube)),
        lambda place: jaxlm.fit_each(model, [t, t[:5]], [place(y), place(y[:5])]),
        lambda place: jaxlm.fit_each(model, place(t), cube, shared="k"),
    ]
    for job in jobs:
        assert devices_of(job, on_second) == {second}
        with jax.default_device(second):
            assert devices_of(job, np.asarray) == {second}
    assert devices_of(jobs[0], np.asarray) == {first, second}
    with jax.default_device(second):
        lazy = jaxlm.fit_each(model, t, xarray.DataArray(dask.array.from_array(cube, (3, 8))))
    assert devices_of(lazy.compute) == {second}
    """
    output_of(start_python(PRELUDE + code, JAX_NUM_CPU_DEVICES="2"))


def test_data_on_an_explicit_mesh_axis():
    code = """
    mesh = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Explicit,))
    on = lambda array, *axes: jax.device_put(array, NamedSharding(mesh, P(*axes)))
    t = np.linspace(1, 2, 8)
    y, inverse = np.exp(t), np.linalg.pinv(np.stack([t, t**0], 1))
    cube, line = np.outer([1, 2, 3, 4], y), lambda t, a, b: a * t + b

    def fit(t, y, **options):
        return jaxlm.least_squares(lambda p: line(t, *p) - y, jnp.zeros(2), **options).x

    close(fit(on(t, "d"), on(y, "d")), inverse @ y)
    misfit = lambda p, t: line(t, *p)
    close(jaxlm.covariance(misfit, np.ones(2), (on(t, "d"),)), inverse @ inverse.T)
    close(jaxlm.implicit(lambda p, t: misfit(p, t) - t, np.array([1.0, 0]), (on(t, "d"),)), [1, 0])
    with jax.set_mesh(mesh):
        data = on(t, "d"), on(y, "d")
        slope = jax.jit(jax.grad(lambda t, y: fit(t, y)[0], 1))(*data)
        close(slope, inverse[0])
        assert slope.sharding.spec == P("d")
        close(fit(*data, linear_solver=jaxlm.CG()), inverse @ y)
        close(jax.vmap(fit, (None, 0))(data[0], on(cube, None, "d")), cube @ inverse.T)
        close(jaxlm.root(lambda x: x**2 - data[1], jnp.ones_like(data[1])).x, y**0.5)
        omitting = lambda t, y: jaxlm.curve_fit(line, t, y, nan_policy="omit").params
        close(jax.jit(omitting)(*data), inverse @ y)
        each = lambda cube: jaxlm.fit_each(line, t, cube).params
        for function in (each, jax.jit(each), jaxlm.batched(lambda y: fit(t, y))):
            close(function(on(cube, "d")), cube @ inverse.T)
    """
    output_of(start_python(PRELUDE + code, JAX_NUM_CPU_DEVICES="2"))
