"""The native kernel beside C++, C and our own XLA back end."""

from functools import partial

import jax
import numpy as np

import jaxlm
from tests.problems import workloads

from . import compiled
from .measure import best_times, in_subprocess, on_backend, race, table
from .peers import by_jaxlm
from .throughput import available, mapped, mean_cost


def on_these_cores(name):
    """For each contender: its rate, mean cost and failures."""
    ((_, (fn, x0, data)),) = available(name)
    solvers = {"jaxlm": mapped(by_jaxlm, fn), "XLA": on_backend("xla", mapped(by_jaxlm, fn))}
    results = {}
    for label, run in zip(solvers, race(solvers.values(), x0, data), strict=True):
        x, success = run.output
        failed = int(np.sum(~success))
        results[label] = len(x0) / run.seconds, mean_cost(fn, x, data), failed
    evaluations = round(float(workloads.solve_all(jaxlm.least_squares, fn)(x0, data).njev.mean()))
    peers = {"TinySolver": compiled.tiny_solver(name), "C": compiled.bare_c(name, evaluations)}
    for label, fit in peers.items():
        if fit:
            (seconds,) = best_times(partial(fit, x0, data))
            results[label] = len(x0) / seconds, mean_cost(fn, jax.device_put(fit(x0, data)), data)
    return results


def kernel():
    speeds, quality = [], []
    for name, _ in available("spots", "decay", "starts", "voxels", "ranging"):
        one, two = (in_subprocess(__name__, "on_these_cores", name, cores=n) for n in (1, 2))
        speeds.append(
            [
                name,
                round(one["jaxlm"][0] / 1e3),
                *(_ratio(one, "jaxlm", peer) for peer in ("TinySolver", "C")),
                two["jaxlm"][0] / one["jaxlm"][0],
                round(two["XLA"][0] / 1e3),
            ]
        )
        quality += [
            [name, label, f"{r[1]:.10g}", r[2] if r[2:] else ""] for label, r in one.items()
        ]
    header = [
        "workload",
        "thousand/s on one core",
        "over TinySolver",
        "over C",
        "two cores over one",
        "XLA back end, thousand/s on two cores",
    ]
    table("The kernel", header, speeds)
    table("What each contender found", ["workload", "solver", "mean cost", "failed"], quality)


def _ratio(results, first, second):
    return results[first][0] / results[second][0] if second in results else ""
