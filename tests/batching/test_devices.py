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
