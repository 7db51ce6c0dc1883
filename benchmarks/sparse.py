"""`Sparse()` beside `CG()`, SciPy and Ceres, with no pattern given."""

import time
from functools import partial

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxlm
from jaxlm._problems.equations import pose
from jaxlm._problems.options import Options
from jaxlm._sparse import factors
from tests.problems import large
from tests.problems.data import MissingData

from . import compiled
from .measure import best_times, compile_timed, in_subprocess, table
from .scaling import memory

LADYBUG_COST = 13_350


def structure_timed(fn, x0):
    """The pattern, and the seconds to find and colour it."""
    began = time.perf_counter()
    equations, _ = pose(fn, x0, (), Options(linear_solver=jaxlm.Sparse()), needs_root=False)
    structure = equations.settings.solver.pattern
    structure.colours  # noqa: B018
    return structure.pattern, time.perf_counter() - began


def afresh(solve, x0):
    factors._kept.clear()  # A repeated solve would find the factors of the last one.
    return solve(x0)


def beside_cg(name, entry):
    fn, x0 = getattr(large, name)()
    _, reading = structure_timed(fn, x0)
    (sparse, compiling), (cg, _) = (
        compile_timed(partial(entry, fn, linear_solver=solver), x0)
        for solver in (jaxlm.Sparse(), jaxlm.CG())
    )
    results = {}
    sparse(x0)

    def keep(solve):
        results[solve] = afresh(solve, x0)
        return results[solve]

    ours, theirs = best_times(partial(keep, sparse), partial(keep, cg))
    ends = [f"{results[s].cost:.7g} {jaxlm.Status(int(results[s].status)).name}" for s in results]
    return [name, ours, theirs / ours, " / ".join(ends), reading, compiling]


def ladybug():
    fn, x0 = large.ladybug()
    pattern, reading = structure_timed(fn, x0)
    options = {"atol": (2 * LADYBUG_COST) ** 0.5, "max_steps": 100, "linear_solver": jaxlm.Sparse()}
    solve, compiling = compile_timed(partial(jaxlm.least_squares, fn, **options), x0)
    sol = jax.block_until_ready(solve(x0))
    (ours,), peak = best_times(partial(afresh, solve, x0)), memory("VmHWM") / 1e9
    ceres = compiled.ceres_bundle(*large.ladybug_data())
    over_ceres = ours / best_times(partial(ceres, LADYBUG_COST))[0] if ceres else ""

    flat, unravel = ravel_pytree(x0)
    residual = jax.jit(lambda x: fn(unravel(x)).ravel())
    residual(flat)
    began, patience = time.perf_counter(), min(10 * ours, 120)

    def stop(intermediate_result):
        if intermediate_result.cost <= LADYBUG_COST or time.perf_counter() > began + patience:
            raise StopIteration

    theirs = scipy.optimize.least_squares(
        lambda x: np.asarray(residual(x)), flat, jac_sparsity=pattern, x_scale="jac", callback=stop
    )
    by_scipy = f"{theirs.cost:.0f} in {(time.perf_counter() - began) / ours:.1f} times as long"
    end = jaxlm.least_squares(fn, x0, linear_solver=jaxlm.Sparse())
    by_default = f"{end.cost:.4f}, {end.steps} steps, {jaxlm.Status(int(end.status)).name}"
    costs = f"{sol.cost:.1f}", int(sol.steps)
    return [*costs, ours, peak, over_ceres, by_scipy, by_default, reading, compiling]


def at_size(name, count):
    """The seconds of a step, and the bytes of scratch memory."""
    fn, x0 = large.global_fit(count) if name == "curves" else large.scene(20, count)
    solve = jax.jit(partial(jaxlm.least_squares, fn, linear_solver=jaxlm.Sparse()))
    steps, scratch = int(solve(x0).steps), solve.lower(x0).compile().memory_analysis()
    return best_times(partial(solve, x0))[0] / (steps + 1), scratch.temp_size_in_bytes


def growth():
    for name in ("curves", "points"):
        small, big = (np.array(at_size(name, count)) for count in (5000, 50_000))
        yield [name, *map(float, big / small)]


def sparse():
    def rows():
        entries = {"intel": jaxlm.least_squares, "bratu": jaxlm.root}
        for name, entry in (entries | {"global_fit": jaxlm.least_squares}).items():
            try:
                yield beside_cg(name, entry)
            except MissingData as missing:
                print(f"({name} is skipped: it {missing})")

    tracing = ["pattern and colours, s", "compiling, s"]
    table("Sparse", ["problem", "s", "speed-up over CG", "cost, status / CG's", *tracing], rows())
    small, big = (structure_timed(*large.bratu(side))[1] for side in (101, 319))
    table("Bratu's pattern and colours", ["time at ten times the size"], [[big / small]])
    table("From 5,000 blocks to 50,000", ["blocks", "time of a step", "memory"], growth())
    try:
        large.ladybug_data()
    except MissingData as missing:
        return print(f"(Ladybug is skipped: it {missing})")
    header = [
        "cost",
        "steps",
        "s",
        "peak GB",
        "time over Ceres",
        "SciPy's cost",
        "defaults",
        *tracing,
    ]
    table("Ladybug", header, [in_subprocess(__name__, "ladybug")])
