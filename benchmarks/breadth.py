"""The gallery, beside optimistix."""

import jax
import numpy as np

import jaxlm

from .gallery import MODELS
from .measure import race, table
from .peers import by_optimistix
from .throughput import mapped

COUNT = 1024


def _outputs(model):
    """Everything but the residuals, which few callers keep."""

    def solve(x0, data):
        result = model.solver(jaxlm)(x0, data)
        sol = getattr(result, "solution", result)
        return sol.cost, sol.success, sol.x, sol.aux, sol.history, getattr(result, "stderr", None)

    return solve


def gallery(axes):
    speedups = {}

    def row(name):
        model = MODELS[name](np.random.default_rng(0), COUNT)
        (ours,) = race([_outputs(model)], model.x0, model.data, budget=0.3)
        found = [name, round(COUNT / ours.seconds / 1e3), int(np.sum(~ours.output[1]))]
        peer = [""] * 3
        if model.call is None:  # Otherwise it has options that the peer lacks.
            try:
                (theirs,) = race(
                    [mapped(by_optimistix, model.fn)], model.x0, model.data, budget=0.3
                )
                speedups[name] = theirs.seconds / ours.seconds
                failed = int(np.sum(~theirs.output[1]))
                peer = [theirs.compile_seconds, speedups[name], failed]
            except TypeError:  # Its default Jacobian can't pass through a `custom_vjp`.
                pass
        jax.clear_caches()
        return [*found, ours.compile_seconds, *peer]

    header = ["model", "thousand/s", "failed", "first call, s", "optimistix's, s"]
    table("The gallery", [*header, "over optimistix", "its failures"], map(row, MODELS))
    names = sorted(speedups, key=speedups.get)
    axes.barh(names, [speedups[name] for name in names], log=True)
    axes.axvline(1, color="black")
    axes.set(title="Batches of everyday models", xlabel="times faster than optimistix")
