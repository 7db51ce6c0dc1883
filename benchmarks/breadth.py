"""The gallery, beside the first release."""

import jax
import numpy as np

import jaxlm

from .gallery import MODELS
from .measure import compile_timed, race, table
from .peers import by_optimistix, first_release
from .throughput import mapped

COUNT = 4096


def _outputs(model, lm):
    """Everything but the residuals, which few callers keep."""

    def solve(x0, data):
        result = model.solver(lm)(x0, data)
        sol = getattr(result, "solution", result)
        return sol.cost, sol.success, sol.x, sol.aux, sol.history, getattr(result, "stderr", None)

    return solve


def gallery(axes):
    if (released := first_release()) is None:
        print("(The gallery is skipped: it needs the project's git history.)")
        return
    speedups = {}

    def row(name):
        model = MODELS[name](np.random.default_rng(0), COUNT)
        batch = model.x0, model.data
        ours, old = race([_outputs(model, lm) for lm in (jaxlm, released)], *batch, budget=0.5)
        try:
            _, peer_seconds = compile_timed(mapped(by_optimistix, model.fn), *batch)
        except TypeError:  # Its default Jacobian can't pass through a `custom_vjp`.
            peer_seconds = None
        jax.clear_caches()
        speedups[name] = old.seconds / ours.seconds
        return [
            name,
            round(COUNT / ours.seconds / 1e3),
            speedups[name],
            ours.compile_seconds,
            ours.compile_seconds / old.compile_seconds,
            ours.compile_seconds / peer_seconds if peer_seconds else "",
            " / ".join(f"{run.output[0].mean():.7g}" for run in (ours, old)),
            " / ".join(str(np.sum(~run.output[1])) for run in (ours, old)),
        ]

    header = ["model", "thousand/s", "over 0.1", "first call, s", "over 0.1's", "over optimistix's"]
    table("The gallery", [*header, "mean cost / 0.1's", "failed / 0.1's"], map(row, MODELS))
    print(f"\nGeometric mean: {np.exp(np.mean(np.log(list(speedups.values())))):.1f}")
    names = sorted(speedups, key=speedups.get)
    axes.barh(names, [speedups[name] for name in names], log=True)
    axes.axvline(1, color="black")
    axes.set(title="The gallery", xlabel="times faster than jaxlm 0.1")
