"""Speed beside the peers over shapes and batch sizes, on both sides of each switch point."""

import jax
import jax.numpy as jnp
import numpy as np

from .measure import race, table
from .peers import by_jaxlm, by_optimistix
from .throughput import mapped

# (unknowns, residuals, members)
POINTS = [
    *((2, 2, count) for count in (1, 1000, 10**6)),
    *((4, 32, count) for count in (1, 10, 100, 10**4, 10**5)),
    *((n, 32, 2000) for n in (8, 9, 16, 32)),
    *((4, m, 1000) for m in (256, 2560)),
    (48, 64, 500),
    (2, 10_000, 1),
    (4, 10_000, 100),
    (30, 1000, 100),
    (100, 100, 1),
    (100, 100, 100),
    (100, 10_000, 1),
    (100, 10_000, 10),
]


def problem(unknowns, size, count):
    """A generalised linear model, with noise if there are residuals to spare."""
    rng = np.random.default_rng(0)
    design = np.linalg.qr(rng.normal(size=(size, unknowns)))[0] * np.sqrt(size / unknowns)
    data = np.exp(0.3 * rng.normal(size=(count, unknowns)) @ design.T)
    data += rng.normal(0, 0.01 * (size > unknowns), data.shape)
    return (lambda x, y: jnp.exp(design @ x) - y), np.zeros((count, unknowns)), data


def sweep(axes):
    rows, solvers = [], [by_jaxlm, by_optimistix]
    for point in POINTS:
        fn, x0, data = problem(*point)
        ours, theirs = race([mapped(s, fn) for s in solvers], x0, data, budget=0.3)
        jax.clear_caches()
        costs = [
            np.sum(mapped(lambda fn, x, y: fn(x, y), fn)(run.output[0], data) ** 2)
            for run in (ours, theirs)
        ]
        sound = bool(ours.output[1].all() and costs[0] <= costs[1] * (1 + 1e-9) + 1e-20)
        rows.append(
            [
                *point,
                1e6 * ours.seconds / len(x0),
                theirs.seconds / ours.seconds,
                "yes" if sound else "no",
            ]
        )
    table(
        "The sweep",
        ["n", "m", "batch", "µs a solve", "over optimistix", "cost no worse"],
        rows,
    )
    axes.barh(
        ["{} × {}, batch {}".format(*point) for point in POINTS], [row[4] for row in rows], log=True
    )
    axes.axvline(1, color="black")
    axes.invert_yaxis()
    axes.set(title="Unknowns × residuals", xlabel="times faster than optimistix")
