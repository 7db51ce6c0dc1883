"""`python -m benchmarks.poses`: the pose graph sphere2500, beside GTSAM."""

from functools import partial

import gtsam
import jax
import jax.numpy as jnp
import numpy as np

import jaxlm
from tests.problems.data import data_file
from tests.problems.groups import jaxlie

from .measure import best_times, race, table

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


def _by_gtsam(path):
    graph, start = gtsam.readG2o(str(path), True)
    graph.add(gtsam.PriorFactorPose3(0, start.atPose3(0), gtsam.noiseModel.Unit.Create(6)))
    optimize = lambda: gtsam.LevenbergMarquardtOptimizer(graph, start).optimize()
    return graph.error(optimize()), best_times(lambda: optimize() and None)[0]


def pose_graphs():
    path = data_file("sparse", "sphere2500.g2o")
    start, *graph = read(path)
    cost, seconds = _by_gtsam(path)
    robust = dict(loss=("cauchy", "linear"), loss_axis=-1, max_steps=100)

    def rows():
        yield ["GTSAM", f"{cost:.3f}", "", seconds, "", ""]
        clean = None
        for name, edges, options in [
            ("jaxlm", graph, {}),
            ("with false closures", with_false_closures(*graph), robust),
        ]:
            (ours,) = race(
                [partial(solve, ends=edges[0], motions=edges[1], roots=edges[2], **options)],
                start,
                budget=0.1,
            )
            sol, clean = ours.output, clean or ours.output.x
            away = float(jnp.max(jnp.abs(sol.x.translation() - clean.translation())))
            steps = f"{sol.steps} {jaxlm.Status(int(sol.status)).name}"
            yield [name, f"{sol.cost:.3f}", steps, ours.seconds, ours.compile_seconds, away]

    header = ["solver", "cost", "steps", "s", "compiling, s", "furthest from the clean graph"]
    table("sphere2500", header, rows())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    pose_graphs()
