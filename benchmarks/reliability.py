"""`python -m benchmarks.reliability`: NIST and Moré-Garbow-Hillstrom, beside the peers."""

import sys
from collections import defaultdict
from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np
import optimistix
import scipy.optimize

import jaxlm
from tests.problems import mgh, nist
from tests.problems.data import MissingData

from .measure import table


def contenders(fn):
    """Each solver as `(x0, tight) -> (x, Jacobians, claimed success)`."""
    residual, jacobian = jax.jit(fn), jax.jit(jax.jacfwd(fn))

    def ours(x0, tight):  # The default tolerances are already a few eps.
        sol = jaxlm.least_squares(fn, x0)
        return sol.x, sol.njev, sol.success

    def by_scipy(method, x0, tight):
        options = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 1000} if tight else {}
        try:
            with np.errstate(all="ignore"):
                sol = scipy.optimize.least_squares(residual, x0, jacobian, method=method, **options)
        except ValueError:
            return x0, 0, False
        return sol.x, sol.njev, sol.success

    @jax.jit
    def by_optimistix(x0, tight):
        tolerance = jax.numpy.where(tight, 1e-15, 1e-8)
        method = optimistix.LevenbergMarquardt(tolerance, tolerance)
        sol = optimistix.least_squares(lambda x, _: fn(x), method, x0, max_steps=1000, throw=False)
        return sol.value, sol.stats["num_steps"], sol.result == optimistix.RESULTS.successful

    solvers = {
        "jaxlm": ours,
        "SciPy lm": partial(by_scipy, "lm"),
        "SciPy trf": partial(by_scipy, "trf"),
    }
    return solvers | {"optimistix": by_optimistix}, residual, jacobian


def main(plot="reliability.png"):
    totals, effort = defaultdict(lambda: np.zeros(6, int)), defaultdict(list)
    try:
        datasets = [nist.read(name) for name in nist.MODELS]
    except MissingData as missing:
        datasets = []
        print(f"NIST is skipped: it {missing}")
    for data in datasets:
        for name, solve in contenders(lambda b, data=data: data.residual(b))[0].items():
            for x0 in data.starts:
                (x, jacobians, _), (tight, more, _) = solve(x0, False), solve(x0, True)
                right = nist.digits(x, data.certified) >= 4
                totals[name][:4] += [
                    right,
                    int(jacobians),
                    nist.digits(tight, data.certified) >= 6,
                    int(more),
                ]
                effort[name].append(int(jacobians) if right else np.inf)
        jax.clear_caches()
    for problem in mgh.PROBLEMS.values():
        solvers, residual, jacobian = contenders(problem.fn)
        for name, solve in solvers.items():
            for x0 in problem.starts:
                x, jacobians, claimed = solve(x0, False)
                value, slopes = np.asarray(residual(x)), np.asarray(jacobian(x))
                with np.errstate(all="ignore"):
                    right = problem.reached(value @ value)
                    scale = max(np.linalg.norm(slopes) * np.linalg.norm(value), 1)
                    stationary = np.linalg.norm(value @ slopes) <= 1e-3 * scale
                totals[name][4:] += [right, bool(claimed) and not right and not stationary]
                effort[name].append(int(jacobians) if right else np.inf)
        jax.clear_caches()
    header = [
        "solver",
        "NIST, 4 digits",
        "Jacobians",
        "NIST tight, 6 digits",
        "Jacobians",
        "MGH",
        "MGH false successes",
    ]
    table(
        "Of 54 NIST runs and 105 MGH runs", header, ([name, *row] for name, row in totals.items())
    )

    fewest, factors = np.min(list(effort.values()), axis=0), np.geomspace(1, 100, 200)
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for name, counts in effort.items():
        shares = [np.mean(np.isfinite(counts) & (counts <= factor * fewest)) for factor in factors]
        axes.semilogx(factors, shares, label=name)
    axes.set(
        xlabel="Jacobians, over the fewest that any solver needed",
        ylabel="share of runs solved",
        ylim=(0, 1),
    )
    axes.legend()
    figure.savefig(plot, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
