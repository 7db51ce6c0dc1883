"""`python -m benchmarks.releases`: every problem that an earlier release solved, and this doesn't.

The releases are read from the git history. One is run on a family or a model of the ecosystem only
if this code leaves some of it unsolved, since nothing else could have been lost.
"""

import argparse
import contextlib
import importlib
import io
import multiprocessing
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np

import jaxlm
from tests.ecosystem import residuals
from tests.problems import mcp
from tests.problems.data import MissingData
from tests.problems.workloads import WORKLOADS, solve_all

from . import gallery
from .families import SETS
from .families.scoring import TOLERANCES, Family, complementarity_runs
from .measure import table

RELEASES = {"0.1": "6e98483", "0.2": "505b937", "0.3": "a98078a"}
_GALLERY_MEMBERS, _WORKLOAD_MEMBERS = 256, 1000
_ZERO_COST = {64: 1e-16, 32: 1e-8}


def _archive(commit, *paths):
    command = ["git", "archive", commit, *paths]
    output = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, check=True)
    return tarfile.open(fileobj=io.BytesIO(output.stdout))


def _unpack(commit, package):
    _archive(f"{commit}:jaxlm").extractall(package, filter="data")
    for path in package.rglob("*.py"):  # XLA lets only one library in a process take this name.
        source = path.read_text("utf-8").replace('"jaxlm_kernel"', f'"{package.name}"')
        path.write_text(source, "utf-8")


def _earlier():
    return {version: importlib.import_module(f"jaxlm_{c}") for version, c in RELEASES.items()}


def _lost(outcomes):
    """`outcomes(library)` maps each problem to "solved" or to what happened instead."""
    unsolved = {label: found for label, found in outcomes(jaxlm).items() if found != "solved"}
    theirs = {}
    for version, library in _earlier().items() if unsolved else ():
        with contextlib.suppress(Exception):  # Then it solved none.
            theirs[version] = outcomes(library)
    for label, found in unsolved.items():
        if versions := [version for version, own in theirs.items() if own[label] == "solved"]:
            yield label, ", ".join(versions), found


def _family(group, name):
    family, ends = Family(SETS[group][name]), {}

    def outcomes(bits, library):
        runs = ends[bits, library] = list(family.solve(library, bits))
        return {i: family.verdict(x, ok, i, bits) for i, (x, ok, _) in enumerate(runs)}

    def by_scipy(i, bits):
        (theirs, ok, _), ours = family.by_scipy[i], ends[bits, jaxlm][i][0]
        verdict = family.verdict(theirs, ok, i, 64)
        is_same = np.isclose(family.cost(ours, i), family.cost(theirs, i), TOLERANCES[bits][0], 0)
        return "the same minimum" if verdict == "other minima" and is_same else verdict

    return [
        (f"draw {i}, float{bits}", versions, f"{found}; SciPy: {by_scipy(i, bits)}")
        for bits in family.precisions
        for i, versions, found in _lost(partial(outcomes, bits))
    ]


def _complementarity(name):
    def outcomes(library):
        runs = complementarity_runs(library, mcp.PROBLEMS[name]())
        return {f"start {i}": verdict for i, (verdict, _) in enumerate(runs)}

    return _lost(outcomes)


def _batch(solve):
    """Each member of `solve(library, dtype)` is judged by any release's least cost in float64."""

    @cache
    def costs(library, bits):
        with jax.enable_x64(bits == 64):
            result = solve(library, f"float{bits}")
        sol = getattr(result, "solution", result)
        return np.where(sol.success, sol.cost, np.inf)

    least = np.min([costs(library, 64) for library in [jaxlm, *_earlier().values()]], axis=0)

    def outcomes(bits, library):
        found, limit = costs(library, bits), least * (1 + TOLERANCES[bits][0]) + _ZERO_COST[bits]
        verdicts = np.select(
            [found == np.inf, found <= limit], ["failed", "solved"], "a higher cost"
        )
        return {f"member {i}, float{bits}": verdict for i, verdict in enumerate(verdicts.tolist())}

    return [row for bits in TOLERANCES for row in _lost(partial(outcomes, bits))]


def _gallery(name):
    def solve(library, _):
        # JAX remembers the dtype that it gave a constant, so each solve gets new ones.
        module = importlib.reload(sys.modules[gallery.MODELS[name].__module__])
        model = getattr(module, name)(np.random.default_rng(0), _GALLERY_MEMBERS)
        return jax.jit(model.solver(library))(model.x0, model.data)

    return _batch(solve)


def _workload(name):
    def solve(library, dtype):
        fn, x0, data = WORKLOADS[name](_WORKLOAD_MEMBERS, dtype)
        return solve_all(library.least_squares, fn)(x0, data)

    return _batch(solve)


def _ecosystem(name):
    def outcome(how, library):
        try:
            residuals.check(library, residuals.MODELS[name], how)
        except Exception as error:
            return {how: type(error).__name__}
        return {how: "solved"}

    return [row for how in residuals.USES for row in _lost(partial(outcome, how))]


def _manual(version):
    """The examples of a release's own pages, run on this code."""
    archive = _archive(RELEASES[version], "README.md", "docs")
    for page in (name for name in archive.getnames() if name.endswith(".md")):
        blocks = re.findall(r"```python\n(.*?)```", archive.extractfile(page).read().decode(), re.S)
        try:
            with contextlib.redirect_stdout(log := io.StringIO()), contextlib.redirect_stderr(log):
                exec("\n".join(blocks), {})
        except Exception as error:
            yield page, version, repr(error)


GROUPS = {
    "ecosystem": (_ecosystem, residuals.MODELS),
    "gallery": (_gallery, gallery.MODELS),
    "workloads": (_workload, WORKLOADS),
    "manual": (_manual, RELEASES),
    **{group: (partial(_family, group), names) for group, names in SETS.items()},
    "complementarity": (_complementarity, mcp.PROBLEMS),
}


def _compare(folder, job):
    sys.path += [folder] * (folder not in sys.path)
    jax.config.update("jax_disable_most_optimizations", True)  # It only shortens compiling.
    group, name = job
    try:
        return [[group, name, *row] for row in GROUPS[group][0](name)]
    except MissingData as missing:
        print(f"({name} is skipped: it {missing})", file=sys.stderr)
        return []
    finally:
        jax.clear_caches()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"problems, or sets of them: {', '.join(GROUPS)}")
    wanted = set(parser.parse_args().names)
    jobs = [(group, name) for group, (_, names) in GROUPS.items() for name in names]
    if unknown := wanted - {part for job in jobs for part in job}:
        parser.error(f"There is no problem or set called {', '.join(sorted(unknown))}.")
    jobs, lost = [job for job in jobs if not wanted or wanted & {*job}], []

    def rows(results):
        for found in results:
            lost.extend(found)
            yield from found

    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        for commit in RELEASES.values():
            _unpack(commit, Path(folder, f"jaxlm_{commit}"))
        with ProcessPoolExecutor(min(4, os.cpu_count()), context) as pool:
            header = ["set", "name", "problem", "solved by", "now"]
            table("Lost", header, rows(pool.map(partial(_compare, folder), jobs)))
    print(f"\n{len(lost)} problems are lost, in {len(jobs)} families and models.")
    sys.exit(bool(lost))


if __name__ == "__main__":
    main()
