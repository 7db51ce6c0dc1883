"""Unknowns on manifolds, and losses on blocks."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.transform import Rotation as ScipyRotation

import jaxlm

from ..common import METHODS, close, differences, name_of, slow_unless, solved
from ..problems.groups import jaxlie

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(8, 3))
TURNS = ScipyRotation.from_rotvec([[0, 0, 0], [0.1, 0.2, 0], [1, -2, 1], [0, 3.1, 0]]).as_matrix()
SEEN = POINTS @ TURNS.mT + 0.1 * RNG.normal(size=(4, 8, 3))


def by_svd(seen):
    """Wahba's problem."""
    left, _, right = jnp.linalg.svd(seen.T @ POINTS)
    return left @ right


def wahba(seen, start=None, **options):
    misfit = lambda R: POINTS.astype(R.dtype) @ R.T - seen
    start = jnp.eye(3, dtype=seen.dtype) if start is None else start
    return jaxlm.least_squares(misfit, start, manifold=jaxlm.Rotation(), **options)


def test_rotations_are_those_of_the_svd_and_stay_orthogonal(backend):
    """The starts have any size. The last two members have NaN data, and parallel columns."""
    seen = np.concatenate([SEEN, np.nan * SEEN[:1], SEEN[:1]])
    starts = [size * np.eye(3) for size in (1, 1e30, 1e-30, 1, 1)] + [np.full((3, 3), 0.7)]
    sol = jax.vmap(wahba)(np.float32(seen), np.float32(starts))
    assert sol.status.tolist() == [0] * 4 + [jaxlm.Status.NONFINITE] * 2
    close(sol.x[:4], jax.vmap(by_svd)(SEEN), 1e-5)
    close(sol.x[:5] @ sol.x[:5].mT, [np.eye(3)] * 5, 5e-7)
    assert sol.x.dtype == "float32"


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS[1:]),
        *({"linear_solver": solver} for solver in (jaxlm.QR(), jaxlm.CG(), jaxlm.Sparse())),
        {"ineq": lambda R: R[0, 0] + 2},
        {"jac": lambda R: jnp.einsum("ij,kl->kijl", np.eye(3), POINTS)},
        {"linear_solver": jaxlm.CG(preconditioner=lambda R: R / 8)},
    ],
    ids=lambda options: name_of(*options.values()),
)
def test_every_method_and_linear_solver_follows_the_manifold(options):
    sol = wahba(SEEN[2], history=True, **options)
    tolerance = 1e-5 if "method" in options else 1e-7  # A line search stops early.
    solved(sol, by_svd(SEEN[2]), tolerance)
    path = sol.history.x[: sol.steps + 1]
    close(path @ path.mT, [np.eye(3)] * len(path), 1e-14)


@pytest.mark.parametrize(
    "derivative", [jax.jacrev, *(slow_unless(False, d) for d in (jax.jacfwd, jax.hessian))]
)
def test_derivatives_are_those_of_the_svd(derivative):
    along = lambda solve: derivative(lambda p: solve(SEEN[2] + p[0] * SEEN[1] + p[1] * SEEN[3]))
    close(along(lambda seen: wahba(seen).x)(np.zeros(2)), along(by_svd)(np.zeros(2)), 1e-8)


@pytest.mark.slow
def test_minimize_root_and_implicit_find_an_eigenvector_and_its_derivative():
    matrix, sphere = lambda p: jnp.diag(jnp.arange(3.0)) + p, jaxlm.Sphere()
    start = jnp.array([2.0, -0.3, -0.3])
    exact = lambda p: (lambda v: v * jnp.sign(v[0]))(jnp.linalg.eigh(matrix(p))[1][:, 0])
    eigen = lambda v, p: matrix(p) @ v - (v @ matrix(p) @ v) * v
    for solve in [
        lambda p: jaxlm.minimize(lambda v: v @ matrix(p) @ v, start, manifold=sphere).x,
        lambda p: jaxlm.root(eigen, start, (p,), manifold=sphere).x,
        lambda p: jaxlm.implicit(eigen, exact(p), (p,), manifold=sphere),
    ]:
        close(jax.jvp(solve, (0.3,), (1.0,)), jax.jvp(exact, (0.3,), (1.0,)), 1e-9)


@pytest.mark.slow
def test_a_jaxlie_pose_needs_no_option_and_mixes_with_a_bounded_unknown():
    seen = 2 * SEEN[2] + np.array([30, -2, 1])
    misfit = lambda x: x["pose"] @ (x["zoom"] * POINTS) - seen
    x0, upper = {"pose": jaxlie.SE3.identity(), "zoom": 1.0}, {"pose": None, "zoom": 1.5}
    sol = jaxlm.least_squares(misfit, x0, bounds=(None, upper))
    assert sol.success and sol.x["zoom"] == 1.5
    close(jnp.linalg.norm(sol.x["pose"].rotation().wxyz), 1, 1e-15)
    close(sol.x["pose"].rotation().as_matrix(), by_svd(seen - seen.mean(0)))


@pytest.mark.slow
def test_covariance_is_in_tangent_coordinates_and_follows_the_solution():
    R, misfit = by_svd(SEEN[2]), lambda R: POINTS @ R.T - SEEN[2]
    covariance = partial(jaxlm.covariance, misfit, manifold=jaxlm.Rotation())
    expected = np.linalg.inv(np.sum(POINTS**2) * np.eye(3) - POINTS.T @ POINTS)
    close(covariance(R), expected, 1e-12)
    slopes = R @ np.cross(np.eye(3), [1, 0, 0]).T
    close(covariance(R, of=lambda R: R[:, 0]), slopes @ expected @ slopes.T, 1e-12)
    moved = jax.jit(lambda t: covariance(by_svd(SEEN[2] + t * SEEN[1]), of=lambda R: R[:, 0]))
    close(jax.jacfwd(moved)(0.0), differences(moved, 0.0))


@pytest.mark.slow
def test_a_sparse_ring_of_poses_ignores_its_false_closure():
    count = 40
    step = jaxlie.SE2.from_xy_theta(1.0, 0.0, 2 * np.pi / count)
    ring = jaxlie.SE2.exp(np.arange(count)[:, None] * step.log())
    at = lambda poses, places: jax.tree.map(lambda a: a[np.array(places)], poses)

    def misfit(poses):
        ahead = at(poses, np.roll(np.arange(count), -1))
        odometry = (step.inverse() @ poses.inverse() @ ahead).log()
        closure = (at(poses, [3]).inverse() @ at(poses, [20])).log()
        return {"anchor": at(poses, 0).log(), "closures": closure, "odometry": odometry}

    start = ring @ jaxlie.SE2.exp(0.1 * np.random.default_rng(1).normal(size=(count, 3)))
    loss = {"anchor": "linear", "closures": "arctan", "odometry": "linear"}
    solve = partial(jaxlm.least_squares, misfit, start, loss=loss, f_scale=0.1, loss_axis=-1)
    dense, sparse = solve(), solve(linear_solver=jaxlm.Sparse())
    assert dense.success and sparse.success and sparse.steps <= dense.steps + 1
    close(sparse.x.parameters(), ring.parameters(), 1e-4)


@pytest.mark.parametrize("constrained", [False, slow_unless(False, True)])
def test_a_loss_on_blocks_minimises_its_own_cost(constrained):
    """The start is on one of the points, where that block is exactly zero."""
    points = np.append(POINTS, [[20, 30, 0]], 0)
    options = dict(loss=("cauchy", "linear"), f_scale=(2.0, 1.0), loss_axis=(1, None))
    options |= {"ineq": lambda x: x[0] + 9} if constrained else {}
    sol = jaxlm.least_squares(lambda x: (x - points, x[0]), points[0], **options)
    cost = lambda x: 2 * np.sum(np.log1p(np.sum((x - points) ** 2, 1) / 4)) + x[0] ** 2 / 2
    peer = scipy.optimize.minimize(cost, points[0], tol=1e-12)
    solved(sol, peer.x, 1e-6)
    close(sol.cost, peer.fun, 1e-12)


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(manifold=jaxlm.Sphere(), bounds=(0, 1)), "`bounds` can't"),
        (dict(manifold=jaxlm.Sphere), "instances"),
        (dict(manifold=jaxlm.Rotation()), "`ndim` ≥ 2"),
        (dict(manifold={"a": None}), "prefix of `x0`"),
        (dict(manifold=jaxlm.Manifold(lambda x, delta: delta, 2)), "shape"),
        (dict(loss="huber", loss_axis=1), "`loss_axis` is 1"),
        (dict(loss={"a": "huber"}), "prefix of the residual"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxlm.least_squares(jnp.sin, jnp.ones(3), **options)
