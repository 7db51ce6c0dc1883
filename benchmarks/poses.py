"""`python -m benchmarks.poses`: pose graphs, beside GTSAM."""

import time
from functools import partial
from unittest import mock

import gtsam
import jax
import jax.numpy as jnp
import numpy as np

import jaxlm
from jaxlm._sparse import factors
from tests.problems import large
from tests.problems.data import data_file
from tests.problems.groups import jaxlie

from .measure import best_times, compile_timed, table
from .sparse import afresh

SE3 = jaxlie.SE3
_WXYZ_XYZ = [6, 3, 4, 5, 0, 1, 2]


def read(path):
    """The start; and each edge's ends, its motion, and the root of its information."""
    lines = [line.split() for line in path.read_text().splitlines()]
    vertices, edges = (
        np.array([line[1:] for line in lines if line[0].startswith(kind)], float)
        for kind in ("VERTEX", "EDGE")
    )
    information = np.zeros((len(edges), 6, 6))
    information[:, *np.triu_indices(6)] = edges[:, 9:]
    roots = np.linalg.cholesky(information, upper=True)
    motions = SE3(edges[:, 2:9][:, _WXYZ_XYZ]).normalize()
    return SE3(vertices[:, 1:][:, _WXYZ_XYZ]), edges[:, :2].astype(int), motions, roots


def solve(start, ends, motions, roots, **options):
    def misfit(poses):
        at = lambda places: SE3(poses.wxyz_xyz[places])
        errors = (motions.inverse() @ at(ends[:, 0]).inverse() @ at(ends[:, 1])).log()
        anchor = (SE3(start.wxyz_xyz[0]).inverse() @ at(0)).log()
        return jnp.einsum("kij,kj->ki", roots, errors), anchor

    return jaxlm.least_squares(misfit, start, linear_solver=jaxlm.Sparse(), **options)


def with_false_closures(ends, motions, roots):
    """A tenth of the loop closures get another pose for their second end."""
    rng, closures = np.random.default_rng(0), np.flatnonzero(np.diff(ends)[:, 0] != 1)
    false, ends = rng.choice(closures, len(closures) // 10, replace=False), ends.copy()
    ends[false, 1] = rng.integers(0, ends.max(), len(false))
    return ends, motions, roots


def _by_gtsam(path, is_3d):
    """A call that solves the graph, and returns its cost and steps."""
    graph, start = gtsam.readG2o(str(path), is_3d)
    pose = start.atPose3(0) if is_3d else start.atPose2(0)
    prior = gtsam.PriorFactorPose3 if is_3d else gtsam.PriorFactorPose2
    graph.add(prior(0, pose, gtsam.noiseModel.Unit.Create(6 if is_3d else 3)))

    def optimize():
        optimizer = gtsam.LevenbergMarquardtOptimizer(graph, start)
        return graph.error(optimizer.optimize()), optimizer.iterations()

    return optimize


def _ending(sol):
    return f"{sol.cost:.3f}, {sol.steps} steps, {jaxlm.Status(int(sol.status)).name}"


def _beside_gtsam(name, solver, start):
    theirs = _by_gtsam(data_file("sparse", f"{name}.g2o"), name == "sphere2500")
    ours, compiling = compile_timed(solver, start)
    times = best_times(partial(afresh, ours, start), theirs, budget=3)
    sol, peer = ours(start), "{:.3f}, {} steps".format(*theirs())
    return sol, [name, _ending(sol), peer, times[0], times[0] / times[1], compiling]


def pose_graphs():
    start, *graph = read(data_file("sparse", "sphere2500.g2o"))
    clean, sphere = _beside_gtsam("sphere2500", lambda x: solve(x, *graph), start)
    misfit, poses = large.intel()
    by_sparse = partial(jaxlm.least_squares, misfit, linear_solver=jaxlm.Sparse())
    header = ["graph", "jaxlm", "GTSAM", "s", "time over GTSAM", "compiling, s"]
    table("Pose graphs", header, [sphere, _beside_gtsam("intel", by_sparse, poses)[1]])

    robust = dict(loss=("cauchy", "linear"), loss_axis=-1)
    run, _ = compile_timed(lambda x: solve(x, *with_false_closures(*graph), **robust), start)
    began, sol = time.perf_counter(), jax.block_until_ready(run(start))
    seconds, away = time.perf_counter() - began, sol.x.translation() - clean.x.translation()
    header = ["jaxlm", "s", "furthest from the clean graph"]
    table("With false closures", header, [[_ending(sol), seconds, float(jnp.abs(away).max())]])


def step_and_factor(side):
    """The seconds of each, on a square grid of poses in the plane."""
    rng, places = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    true = np.column_stack([*np.divmod(places.ravel(), side), rng.normal(size=side**2)])
    first = np.append(places[:-1], places[:, :-1])
    second = np.append(places[1:], places[:, 1:])
    measured = large.relative(true[first], true[second]) + rng.normal(0, 0.01, (len(first), 3))
    misfit = lambda x: (
        large.relative(measured, large.relative(x[first], x[second])),
        x[0] - true[0],
    )
    run = jax.jit(partial(jaxlm.least_squares, misfit, linear_solver=jaxlm.Sparse()))
    steps, spent, factor = int(run(true).steps) + 1, [], factors.HostFactors._factor_anew

    def timed(*inputs):
        began, made = time.perf_counter(), factor(*inputs)
        spent.append(time.perf_counter() - began)
        return made

    with mock.patch.object(factors.HostFactors, "_factor_anew", timed):
        return np.array([best_times(partial(afresh, run, true))[0] / steps, min(spent)])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("The factors are by", "CHOLMOD." if factors.cholesky.cvxopt() else "SuperLU.")
    pose_graphs()
    growth = step_and_factor(158) / step_and_factor(50)
    table("From 2,500 poses to 25,000", ["time of a step", "of its factor"], [growth.tolist()])
