"""`python -m benchmarks.constrained`: beside SLSQP, IPOPT and qpax, on one core."""

from functools import partial

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import qpax

import jaxlm
from tests.problems.constrained import FAMILIES, quadratic_programs, solve_quadratic, swing

from .measure import best_times, in_subprocess, race, table


def _in(dtype, tree):
    return jax.tree.map(lambda a: a.astype(dtype), tree)


def solve_rates(name, count=200):
    """How many are feasible, and at the lowest cost that any contender reached."""
    family = FAMILIES[name]
    starts, data = family.batch(count)
    solve = lambda dtype, **how: jax.vmap(partial(family.solve, **how))(*_in(dtype, (starts, data)))
    ours = [solve("f8"), solve("f8", scalar=True), solve("f4")]
    ends = np.stack([*(sol.x for sol in ours), family.by_slsqp(starts, data)])
    costs, violations = (
        jax.vmap(jax.vmap(g), (0, None))(ends, data) for g in (family.cost, family.violation)
    )
    tolerances = np.array([1e-6, 1e-6, 1e-3, 1e-6])[:, None]
    best = np.min(np.where(violations < 1e-9, costs, np.inf), 0)
    is_solved = (violations < tolerances / 10) & (costs <= best * (1 + tolerances))
    failures = " / ".join(str(count - sol.success.sum()) for sol in ours)
    return [name, *is_solved.sum(1).tolist(), failures, float(np.median(ours[0].steps))]


def _ipopt(family, x0, data):
    """A function of a member, with exact derivatives from CasADi's own graph."""
    leaves, structure = jax.tree.flatten(data)
    symbols = [casadi.SX.sym("s", leaf.size) for leaf in (x0, *leaves)]
    entries = lambda s, like: np.array([s[i] for i in range(like.size)], object).reshape(like.shape)
    x, *arrays = map(entries, symbols, (x0, *leaves))

    class Symbols:
        array = staticmethod(partial(np.array, dtype=object))
        __getattr__ = staticmethod(partial(getattr, np))

    at = lambda g: g(x, structure.unflatten(arrays), Symbols()) if g else []
    eq, ineq = (
        list(v) if isinstance(v, list | np.ndarray) else [v]
        for v in map(at, (family.eq, family.ineq))
    )
    problem = dict(
        x=symbols[0],
        p=casadi.vertcat(*symbols[1:]),
        f=at(family.cost),
        g=casadi.vertcat(*eq, *ineq),
    )
    solver = casadi.nlpsol(
        "s", "ipopt", problem, dict(print_time=False, ipopt=dict(print_level=0, sb="yes"))
    )
    (lower, upper), most = family.bounds or (-np.inf, np.inf), [0] * len(eq) + [np.inf] * len(ineq)
    return lambda x0, flat: solver(x0=x0, p=flat, lbx=lower, ubx=upper, lbg=0, ubg=most)


def beside_ipopt(name, count=4096, sample=64):
    family = FAMILIES[name]
    starts, data = family.batch(count)
    peer = _ipopt(family, *jax.tree.map(lambda a: a[0], (starts, data)))
    flat = np.concatenate([leaf.reshape(count, -1) for leaf in jax.tree.leaves(data)], 1)
    (ours,) = race([jax.vmap(lambda *member: family.solve(*member).x)], starts, data)
    (theirs,) = best_times(lambda: [peer(starts[i], flat[i]) for i in range(sample)] and None)
    return [
        name,
        1e6 * ours.seconds / count,
        theirs / sample / (ours.seconds / count),
        ours.compile_seconds,
    ]


def _control(count, horizon=10):
    """A double integrator in the plane with limited force and speed, with its states eliminated."""
    starts = np.random.default_rng(0).uniform(-1, 1, (count, 2, 2)) * [[3], [0.5]]
    sums = np.tril(np.ones((horizon, horizon))) * 0.3
    speed, place = (np.kron(matrix, np.eye(2)) for matrix in (sums, sums @ sums))
    drift = np.tile(starts[:, 1], horizon)
    away = np.tile(starts[:, 0], horizon) + drift @ speed.T
    Q, identity = place.T @ place + 0.1 * np.eye(2 * horizon), np.eye(2 * horizon)
    each = lambda matrix: np.tile(matrix, (count, 1, 1))
    h = np.concatenate([1 + 0 * drift, 1 + 0 * drift, 1 - drift, 1 + drift], 1)
    G = np.concatenate([identity, -identity, speed, -speed])
    return each(Q), away @ place, each(speed[-2:]), -starts[:, 1], each(G), h


QUADRATIC = {
    "random": partial(quadratic_programs, condition=10),
    "condition 10⁶": partial(quadratic_programs, condition=1e6),
    "linear control": _control,
}


def beside_qpax(name, dtype, count=256):
    """The value and the gradient, with respect to all the data."""
    programs = QUADRATIC[name](count)

    def trained(solve):
        return jax.value_and_grad(
            lambda data: (lambda x: (jnp.sum(x**2), x))(jax.vmap(solve)(*data)), has_aux=True
        )

    # The errors are measured from our own solution in float64, which the tests check.
    exact = jax.vmap(solve_quadratic)(*programs)
    assert exact.success.all()
    with jax.enable_x64(dtype == "float64"):
        contenders = map(trained, [lambda *data: solve_quadratic(*data).x, qpax.solve_qp_primal])
        ours, peer = race(list(contenders), _in(dtype, programs))
    errors = [f"{np.max(np.abs(timed.output[0][1] - exact.x)):.0e}" for timed in (ours, peer)]
    errors[0] = "-" if dtype == "float64" else errors[0]
    return [
        name,
        dtype,
        1e6 * ours.seconds / count,
        peer.seconds / ours.seconds,
        " / ".join(errors),
    ]


def along_horizon(horizon):
    (ours,) = race(
        [partial(swing, horizon=horizon, linear_solver=jaxlm.Sparse())], np.array([2.0, 0])
    )
    assert ours.output.success
    return [horizon, int(ours.output.steps), 1e3 * ours.seconds, ours.compile_seconds]


def constrained():
    alone = partial(in_subprocess, "benchmarks.constrained", cores=1)
    header = [
        "of 200",
        "`least_squares`",
        "`minimize`",
        "float32",
        "SLSQP",
        "our failures",
        "steps",
    ]
    table("Solved", header, map(solve_rates, FAMILIES))
    header = ["family", "µs each", "over IPOPT", "first call, s"]
    table("Small nonlinear problems", header, (alone("beside_ipopt", name) for name in FAMILIES))
    header = ["programs", "type", "µs each", "over qpax", "largest error / qpax's"]
    rows = (
        alone("beside_qpax", name, dtype) for name in QUADRATIC for dtype in ("float64", "float32")
    )
    table("Quadratic programs", header, rows)
    header = ["horizon", "steps", "ms", "first call, s"]
    table("A sparse control problem", header, map(along_horizon, [100, 1000, 10_000]))


if __name__ == "__main__":
    constrained()
