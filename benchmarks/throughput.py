"""Batches under plain `jit(vmap(...))`: solves, gradients, constraints and curve fits."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlm
from jaxlm._problems.fischer_burmeister import fischer_burmeister
from tests.problems import mcp, workloads
from tests.problems.data import MissingData

from .measure import best_times, race, table
from .peers import OTHERS, by_jaxlm, by_optimistix

COUNT = 16_384


def available(*names):
    for name in names or workloads.WORKLOADS:
        try:
            yield name, workloads.WORKLOADS[name](1024 if name == "dense" else COUNT)
        except MissingData as missing:
            print(f"({name} is skipped: it {missing})")


def mapped(solve, fn):
    return jax.vmap(partial(solve, fn))


def mean_cost(fn, x, data):
    return float(np.mean(np.sum(jax.vmap(fn)(x.astype(float), data) ** 2, 1)) / 2)


def solves():
    rows, others = [], []
    for name, (fn, x0, data) in available():
        count, narrow = len(x0), workloads.WORKLOADS[name](len(x0), np.float32)
        ours, theirs, *rest = race(
            [mapped(s, fn) for s in (by_jaxlm, by_optimistix, *OTHERS.values())], x0, data
        )
        (single,) = race([mapped(by_jaxlm, narrow.fn)], narrow.x0, narrow.data)
        doubled = (
            jax.jit(mapped(by_jaxlm, fn))
            .lower(np.tile(x0, (4, 1)), np.concatenate([data] * 4))
            .compile()
        )

        def cost(run, fn=fn, data=data):
            return f"{mean_cost(fn, run.output[0], data):.10g}"

        def failed(run):
            return int(np.sum(~run.output[1]))

        scratch = (
            ours.scratch_bytes,
            doubled.memory_analysis().temp_size_in_bytes,
            theirs.scratch_bytes,
        )
        rows.append(
            [
                name,
                f"{count / ours.seconds / 1e3:.0f} / {count / theirs.seconds / 1e3:.1f}",
                theirs.seconds / ours.seconds,
                f"{cost(ours)} / {cost(theirs)}",
                f"{failed(ours)} / {failed(theirs)}",
                f"{ours.compile_seconds:.2f} / {theirs.compile_seconds:.2f}",
                "{:.2f} ({:.2f}) / {:.0f}".format(*np.array(scratch) / 1e6),
            ]
        )
        beside = [f"{run.seconds / ours.seconds:.1f} ({cost(run)})" for run in rest]
        others.append(
            [
                name,
                *beside,
                f"{ours.seconds / single.seconds:.2f} ({cost(single)}, {failed(single)} failed)",
            ]
        )
    header = [
        "workload",
        "thousand solves/s",
        "speed-up",
        "mean cost",
        "failed",
        "compile s",
        "scratch MB (at 4× the batch)",
    ]
    table("jaxlm / optimistix, float64", header, rows)
    table(
        "Other speed-ups (and mean costs)",
        ["workload", *(f"over {n}" for n in OTHERS), "of our float32 over our float64"],
        others,
    )


def gradients():
    def with_gradient(solve, fn):
        def total(data, x0):
            return mapped(solve, fn)(x0, data)[0].sum()

        return lambda x0, data: jax.value_and_grad(total)(data, x0)

    def rows():
        for name, (fn, x0, data) in available("spots", "decay", "voxels"):
            contenders = [
                mapped(by_jaxlm, fn),
                with_gradient(by_jaxlm, fn),
                with_gradient(by_optimistix, fn),
            ]
            alone, ours, theirs = race(contenders, x0, data)
            yield name, ours.seconds / alone.seconds, theirs.seconds / ours.seconds

    table(
        "Value and gradient",
        ["workload", "time over the solve alone", "speed-up over optimistix"],
        rows(),
    )

    def backward(steps):
        # A Jacobian that is too steep makes the solve crawl, so that it uses every step.
        def solve(c):
            options = {"jac": lambda x, c: 1e4 * x, "max_steps": steps}
            sol = jaxlm.root(
                lambda x, c: x**2 - c, 1.0, (c,), method=jaxlm.LineSearchLM(), **options
            )
            return sol.x, sol.steps

        x, pull, taken = jax.vjp(jax.vmap(solve), jnp.linspace(2, 3, COUNT), has_aux=True)
        return x, pull, int(taken.min())

    points, pulls, steps = zip(backward(10), backward(1000), strict=True)
    runs = race([lambda pulls, x, i=i: pulls[i](x) for i in (0, 1)], pulls, points[0])
    saved = [sum(leaf.nbytes for leaf in jax.tree.leaves(pull)) for pull in pulls]
    costs = [
        (steps[i], 1e3 * run.seconds, (saved[i] + run.scratch_bytes) / 1e6)
        for i, run in enumerate(runs)
    ]
    table("The backward pass", ["steps", "ms", "MB saved and scratch"], costs)


def constraints():
    fn, x0, data = workloads.spots(COUNT)
    boxes = [(0, [1000, 4, 4, 3, 100]), ([0, 0, 0, 0, 10], [1000, 4, 4, 3, 100])]
    runs = race(
        [workloads.solve_all(jaxlm.least_squares, fn, bounds=b) for b in (None, *boxes)], x0, data
    )
    ratios = [run.seconds / runs[0].seconds for run in runs[1:]]
    table(
        "Spots with bounds",
        ["bounds", "time over none"],
        zip(["not active", "active in half the fits"], ratios, strict=True),
    )

    fn, x0, costs = mcp.markets(COUNT)
    theirs = mapped(by_optimistix, lambda x, c: fischer_burmeister(x, fn(x, c)))
    ours, theirs = race([workloads.solve_all(jaxlm.complementarity, fn), theirs], x0, costs)
    errors = [
        np.abs(np.minimum(x, jax.vmap(fn)(x, costs))).max(axis=1)
        for x in (ours.output.x, theirs.output[0])
    ]
    row = [theirs.seconds / ours.seconds, *(int(np.sum(error < 1e-6)) for error in errors)]
    table("Cournot markets", ["speed-up over optimistix", "solved", "solved by optimistix"], [row])


def fitting():
    fn, x0, data = workloads.spots(COUNT)
    grid, on_host = workloads.SPOT_GRID, partial(workloads.spot_model, xp=np)
    fit = jax.vmap(
        lambda p0, y: jaxlm.curve_fit(lambda g, *p: workloads.spot_model(g, *p), grid, y, p0)
    )
    plain, ours = race([workloads.solve_all(jaxlm.least_squares, fn), fit], x0, data)
    (loop,) = best_times(
        lambda: [scipy.optimize.curve_fit(on_host, grid, data[i], x0[i]) for i in range(1000)]
    )
    row = [loop / 1000 * COUNT / ours.seconds, ours.seconds / plain.seconds]
    table("curve_fit on spots", ["speed-up over a SciPy loop", "time over least_squares"], [row])

    twins = [
        jax.vmap(lambda p0, y, xp=xp: jaxlm.curve_fit(partial(spot, xp), grid, y, p0))
        for xp in (np, jnp)
    ]
    by_numpy, by_jax = race(twins, x0, data)
    table("A NumPy model", ["rate over its jax.numpy twin"], [[by_jax.seconds / by_numpy.seconds]])


def spot(xp, grid, *parameters):
    return workloads.spot_model(grid, *parameters, xp=xp)


def single():
    """Warm calls on one small problem, each with a fresh lambda."""
    t = np.linspace(0, 4, 30)
    model = lambda xp: lambda t, a, k, c: a * xp.exp(-k * t) + c
    y, x0 = model(np)(t, 2.5, 1.3, 0.5) + np.random.default_rng(0).normal(0, 0.05, 30), np.ones(3)
    search = lambda y: jaxlm.curve_fit(model(jnp), t, y, starts=1024)
    calls = {
        "`scipy.optimize.curve_fit`": lambda: scipy.optimize.curve_fit(model(np), t, y),
        "`scipy.optimize.least_squares`": lambda: scipy.optimize.least_squares(
            lambda p: model(np)(t, *p) - y, x0
        ),
        "tracing the residual once": lambda: jax.make_jaxpr(lambda p: model(jnp)(t, *p) - y)(x0),
        "`least_squares`": lambda: jaxlm.least_squares(lambda p: model(jnp)(t, *p) - y, x0),
        "`curve_fit`": lambda: jaxlm.curve_fit(model(jnp), t, y),
        "`curve_fit(starts=1024)`": partial(search, y),
        "the same under `jit`": partial(jax.jit(search), y),
    }
    jax.block_until_ready([call() for call in calls.values()])
    times = best_times(*calls.values(), budget=2)
    rows = [[name, 1e3 * each, each / times[0]] for name, each in zip(calls, times, strict=True)]
    table("One warm fit", ["call", "ms", "time over SciPy's `curve_fit`"], rows)
