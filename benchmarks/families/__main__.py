"""`python -m benchmarks.families`: score the default method, family by family, beside SciPy."""

import argparse
import multiprocessing
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from tests.problems import mcp

from ..measure import table
from . import SETS
from .scoring import FLAWS, score

COLUMNS = ("float64", "float32", "SciPy")


def cell(tallies):
    """Runs solved, with the geometric mean of the families' mean nfev, and any false statuses."""
    if not tallies:
        return ""
    total, means = (
        sum(tallies, Counter()),
        [t["nfev"] / t["solved"] for t in tallies if t["solved"]],
    )
    effort = f" ({np.exp(np.mean(np.log(means))):.1f})" if means else ""
    flaws = "".join(f", {total[flaw]} {flaw}" for flaw in FLAWS if total[flaw])
    return f"{total['solved']} of {total['runs']}{effort}{flaws}"


def main():
    groups = SETS | {"complementarity": mcp.PROBLEMS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"families, or sets of them: {', '.join(groups)}")
    parser.add_argument("--library", default="jaxlm", help="a module with jaxlm's interface")
    args = parser.parse_args()
    if unknown := set(args.names) - {*groups, *(name for g in groups.values() for name in g)}:
        parser.error(f"There is no family or set called {', '.join(sorted(unknown))}.")

    def summary(label, rows):
        return [
            label,
            *(cell([row[column] for row in rows if column in row]) for column in COLUMNS),
        ]

    totals, context = [], multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(4, os.cpu_count()), context) as pool:
        for group, families in groups.items():
            names = [name for name in families if not args.names or {group, name} & {*args.names}]
            if names:
                rows = list(pool.map(partial(score, args.library, group), names))
                lines = (summary(name, [row]) for name, row in zip(names, rows, strict=True))
                table(f"{group}: solved (nfev)", ["family", *COLUMNS], lines)
                totals.append(summary(group, rows))
    table("Totals", ["set", *COLUMNS], totals)


if __name__ == "__main__":
    main()
