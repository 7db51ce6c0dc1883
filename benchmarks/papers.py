"""`python -m benchmarks.papers`: the published methods on their papers' problems, and MCPLIB."""

import jax
import numpy as np

import jaxlm
from tests.problems import bergou, mcp, mgh, networks
from tests.problems.data import MissingData

from .measure import table


def gradient_lm():
    reruns = {key: bergou.rerun(*key) for key in bergou.PRINTED}

    def rows():
        for (name, size), (row, converged) in reruns.items():
            printed = bergou.PRINTED[name, size]
            # Gradients near rounding level can't agree to the printed digits.
            same = np.allclose(row[:3], printed[:3], rtol=0.02, atol=(1e-20, 1e-9, 1e-9))
            pairs = [
                f"{ours:.3e} / {theirs:.3e}"
                for ours, theirs in zip(row[:3], printed[:3], strict=True)
            ]
            yield (
                name,
                size,
                *pairs,
                f"{row.order:.2f} / {printed.order}",
                converged,
                "" if same else "differs",
            )

    header = [
        "problem",
        "n",
        "cost",
        "previous gradient",
        "last gradient",
        "order",
        "converged",
        "",
    ]
    table("GradientLM / Tables 3 and 4", header, rows())

    def tally(keys):
        orders = np.array([reruns[key][0].order if reruns[key][1] else 0 for key in keys])
        return (
            int(np.sum(orders >= 1.8)),
            int(np.sum((orders >= 1.1) & (orders < 1.8))),
            int(np.sum(orders < 1.1)),
        )

    counts = [
        ["zero", tally(bergou.ZERO_RESIDUAL), (18, 8, 2)],
        ["non-zero", tally(bergou.NONZERO_RESIDUAL), (5, 7, 7)],
    ]
    table("Quadratic, superlinear and linear runs", ["residual", "ours", "Tables 1 and 2"], counts)


def e_coli():
    def jacobians(spread, corrections):
        method = jaxlm.TwoStepLM(corrections=corrections)
        sols = (jaxlm.root(*networks.e_coli(seed, spread)[:2], method=method) for seed in range(4))
        return ", ".join(str(sol.njev) if sol.success else "failed" for sol in sols)

    rows = ([spread, jacobians(spread, 1), jacobians(spread, 0)] for spread in (0.25, 0.5, 1.0))
    table(
        "Jacobians of TwoStepLM on E. coli core, four seeds",
        ["spread", "corrections=1", "corrections=0"],
        rows,
    )


def interior_lm():
    def rows():
        for name, printed in [("powell_singular", 24), ("wood", 35)]:
            fn, x0 = mgh.PROBLEMS[name].fn, mgh.PROBLEMS[name].x0
            gradient = jax.grad(lambda x, fn=fn: fn(x) @ fn(x))
            sol = jaxlm.kkt(gradient, x0, method=jaxlm.InteriorLM(), history=True)
            # The paper stops on ‖Sg‖ ≤ 1e-8, or on a change of Ψ that is no larger.
            cost, slope = (
                np.asarray(a)[np.asarray(sol.history.accepted)] for a in sol.history[1:3]
            )
            stops = np.flatnonzero((slope[1:] <= 1e-8) | (np.abs(np.diff(cost)) <= 1e-8))
            yield (
                name,
                stops[0] + 1 if stops.size else "none",
                printed,
                float(fn(sol.x) @ fn(sol.x)),
            )

    table("InteriorLM on ∇f = 0", ["function", "iterations", "Table 4.1", "final f"], rows())


def mcplib():
    def tally(name, method):
        runs = solved = false = 0
        for make in mcp.PROBLEMS.values():
            problem = make()
            large = (
                {"linear_solver": jaxlm.CG()} if method and len(problem.starts[0]) > 1000 else {}
            )
            for start in problem.starts:
                sol = jaxlm.complementarity(
                    problem.fn,
                    np.array(start, float),
                    bounds=problem.bounds,
                    method=method,
                    **large,
                )
                right = problem.natural_residual(sol.x) < 1e-6
                runs, solved, false = (
                    runs + 1,
                    solved + right,
                    false + (bool(sol.success) and not right),
                )
            jax.clear_caches()
        return name, runs, solved, false

    methods = {"default": None, "InteriorLM": jaxlm.InteriorLM()}
    table(
        "MCPLIB",
        ["method", "runs", "solved", "false successes"],
        map(tally, methods, methods.values()),
    )


if __name__ == "__main__":
    for section in (gradient_lm, e_coli, interior_lm, mcplib):
        try:
            section()
        except MissingData as missing:
            print(f"{section.__name__} is skipped: it {missing}")
