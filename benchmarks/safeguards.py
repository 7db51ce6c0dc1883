"""`python -m benchmarks.safeguards`: what each safeguard of `LM()` solves, and what it costs.

Each is switched off in turn, in fresh processes, by replacing the function that holds it.
"""

import argparse
import multiprocessing
import os
import timeit
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm
from jaxlm._solver import fits, kinks, lm, method, path
from jaxlm._solver.settings import Settings
from tests.problems.data import MissingData
from tests.problems.workloads import solve_all, spots

from .families import SETS
from .families.scoring import Family
from .measure import table

_MEMBERS, _REPEATS, _ROUNDS = 4000, 20, 30


def _never(*_):
    return jnp.bool_(False)


def _plain_gain(problem, point, proposal, trial, gain=lm._gain):
    ratio = method.gain_ratio(method.reduction(point, trial), proposal.predicted)
    return ratio, ratio > lm._LEAST_GAIN_RATIO, gain(problem, point, proposal, trial)[2]


def _present_columns(problem, memory, point, *rest, scaling=lm._scaling):
    return scaling(problem, memory._replace(column_norms=point.column_norms), point, *rest)


# What to replace, and with what.
SWITCHES = {
    "none": [],
    "the second attempt": [(Settings, "second_attempt", False)],
    "the floor under D": [(lm, "_with_floor", lambda scaling, *_: scaling)],
    "its rise toward zero": [(lm, "_EARLY_STEPS", 0)],
    "its unequal sizes": [(lm, "_UNEQUAL", 0)],
    "the memory of columns": [(lm, "_scaling", _present_columns)],
    "rejecting a collapse": [(lm, "_has_collapsed", _never)],
    "the fraction to the boundary": [(lm, "_inner_box", lambda problem, *_: problem.bounds)],
    "the fast fall of the damping": [(lm, "_FASTEST_FALL", 1 / 3)],
    "tangent planes": [
        (kinks.Bundle, "redirected", lambda *args: (args[-1].x, args[-1].predicted)),
        (kinks.Bundle, "after", lambda bundle, *_: (bundle, jnp.inf)),
        (lm, "_at_kinks", lambda memory, damping, *_: damping),
    ],
    "the gain from slopes": [(lm, "_gain", _plain_gain)],
    "measuring noise": [(path, "_noise", lambda _, old, *rest: jnp.zeros_like(old.norm))],
    "equilibration": [(Settings, "equilibrates", False)],
    "corrections": [(lm, "corrected", lambda *args: args[4])],
    "the tests for plateaus": [(fits, "_is_plateau_or_valley", _never)],
}


def _switch_off(name):
    os.environ["JAXLM_CACHE_DIR"] = "off"  # Its keys can't see these changes.
    jax.config.update("jax_enable_x64", True)
    for owner, attribute, value in SWITCHES[name]:
        getattr(owner, attribute)  # A name that has gone must not pass for a safeguard without use.
        setattr(owner, attribute, value)


def _runs(job):
    jax.config.update("jax_disable_most_optimizations", True)  # It only shortens compiling.
    family = Family(SETS[job[0]][job[1]])
    runs = {bits: list(family.solve(jaxlm, bits)) for bits in family.precisions}
    jax.clear_caches()
    return runs


@cache
def _spots():
    if hasattr(os, "sched_setaffinity"):  # One core's time is steadier.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    fn, *inputs = spots(_MEMBERS, np.float32)
    solve = solve_all(jaxlm.least_squares, fn)
    counts = jax.jit(lambda *inputs: solve(*inputs).njev)
    return partial(counts, *jax.device_put(inputs))


def _step_time():
    run = _spots()
    seconds = timeit.repeat(lambda: run().block_until_ready(), number=1, repeat=_REPEATS)
    return min(seconds) / float(np.sum(run()))


def _pool(name, workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _switch_off, (name,))


def step_times():
    """Without each safeguard, over the time with all. The two take turns, to share any noise."""
    with _pool("none", 1) as whole:
        for name in list(SWITCHES)[1:]:
            with _pool(name, 1) as own:
                turns = [own, whole] * _ROUNDS
                seconds = [pool.submit(_step_time).result() for pool in turns]
            yield name, min(seconds[::2]) / min(seconds[1::2])


def _outcomes(name, families):
    """Each run's verdict and evaluations."""
    with _pool(name, min(4, os.cpu_count())) as pool:
        found = [
            (family.verdict(x, success, i, bits), nfev)
            for family, by_bits in zip(families.values(), pool.map(_runs, families), strict=True)
            for bits, runs in by_bits.items()
            for i, (x, success, nfev) in enumerate(runs)
        ]
    return map(np.array, zip(*found, strict=True))


def _rows(families):
    verdicts, nfev = _outcomes("none", families)
    solved, false = verdicts == "solved", np.sum(verdicts == "false successes")
    print(f"With all of them, {solved.sum()} of {len(solved)} runs are solved; {false} are false.")
    for name, ratio in step_times():
        own, own_nfev = _outcomes(name, families)
        still = own == "solved"
        effort = np.exp(np.mean(np.log(own_nfev / nfev)[solved & still]))
        counts = (solved & ~still).sum(), (still & ~solved).sum()
        more_false = f"{np.sum(own == 'false successes') - false:+}"
        yield name, *counts, more_false, f"{effort - 1:+.0%}", f"{ratio - 1:+.0%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help=f"of families: {', '.join(SETS)}. By default, all.")
    wanted = parser.parse_args().sets or SETS
    if unknown := set(wanted) - set(SETS):
        parser.error(f"There is no set called {', '.join(sorted(unknown))}.")
    jax.config.update("jax_enable_x64", True)
    families = {}
    for group in wanted:
        for name, build in SETS[group].items():
            with suppress(MissingData):
                families[group, name] = Family(build)
    header = ["without", "lost", "won", "false successes", "evaluations", "time of a step"]
    table("Safeguards", header, _rows(families))


if __name__ == "__main__":
    main()
