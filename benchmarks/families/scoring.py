"""The verdict on each run of a family."""

import importlib
import warnings
from collections import Counter
from functools import cached_property

import jax
import numpy as np
import scipy.optimize

from tests.problems import mcp
from tests.problems.data import MissingData

from . import SETS

FLAWS = ("failed at the answer", "false successes")
# The allowed excess over the reference cost, a floor as a share of the start's cost, and the
# relative error of a root.
TOLERANCES = {64: (1e-4, 1e-16, 1e-6), 32: (1e-2, 1e-11, 1e-2)}
TIGHT = dict(xtol=1e-15, ftol=1e-15, gtol=1e-15, x_scale="jac")
LOSSES = {
    "linear": lambda z: z,
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "cauchy": np.log1p,
}


class Family:
    def __init__(self, build):
        self.build, self.options = build, build()
        residual, draw = self.options.pop("residual"), self.options.pop("draw")
        self.root, self.own_test = (
            self.options.pop("root", False),
            self.options.pop("is_right", None),
        )
        draws = (draw(np.random.default_rng(i), i) for i in range(self.options.pop("draws", 24)))
        self.starts, self.data, self.truths = (np.array(a, float) for a in zip(*draws, strict=True))
        self.bounds = self.options.get("bounds", (-np.inf, np.inf))
        self._value, self._slopes = jax.jit(residual), jax.jit(jax.jacfwd(residual))
        self._references, self.precisions = {}, (64,) if self.own_test else (64, 32)

    @cached_property
    def by_scipy(self):
        return [self._trust_region(x0, i, 1000) for i, x0 in enumerate(self.starts)]

    def solve(self, library, bits):
        """The (x, success, nfev) of each draw, from one batched call."""
        solver, dtype = library.root if self.root else library.least_squares, f"float{bits}"
        with jax.enable_x64(bits == 64):
            residual = self.build()["residual"]  # JAX remembers the dtype that it gave a constant.
            solve = jax.vmap(lambda x0, data: solver(residual, x0, (data,), **self.options))
            sol = jax.jit(solve)(self.starts.astype(dtype), self.data.astype(dtype))
        return zip(np.asarray(sol.x, float), sol.success.tolist(), sol.nfev.tolist(), strict=True)

    def tally(self, runs, bits):
        return _counted((self.verdict(x, ok, i, bits), n) for i, (x, ok, n) in enumerate(runs))

    def verdict(self, x, success, i, bits):
        excess, floor, rtol = TOLERANCES[bits]
        cost, floor = self.cost(x, i), floor * self.cost(self.starts[i], i)
        if self.own_test:
            right = self.own_test(x, cost)
        else:
            right = (
                self._is_root(x, i, rtol)
                if self.root
                else cost <= self._reference(i) * (1 + excess) + floor
            )
        if right:
            return "solved" if success else "failed at the answer"
        if success and (self.root or self._polished(x, i) + floor < 0.99 * cost):
            return "false successes"
        return "other minima" if success else "failed"

    def _reference(self, i):
        if i not in self._references:
            ends = (self.truths[i], self.by_scipy[i][0])
            self._references[i] = min(self._polished(x, i) for x in ends)
        return self._references[i]

    def _is_root(self, x, i, rtol):
        """Whether x is near the known root, or each equation holds beside its terms."""
        truth, floor = self.truths[i], 1e-4 * rtol
        if np.isfinite(truth).all():
            if np.allclose(x, truth, rtol, 1e-3 * rtol * np.abs(truth).max() * (truth == 0)):
                return True
            floor = 0
        terms = np.abs(self._jacobian(x, i)) @ np.abs(x)
        return np.all(np.abs(self._residual(x, i)) <= 1e-2 * rtol * terms + floor)

    def _residual(self, x, i):
        return np.array(self._value(x, self.data[i]))

    def _jacobian(self, x, i):
        exact = np.array(self._slopes(x, self.data[i]))
        if np.isfinite(exact).all():
            return exact
        return scipy.optimize.approx_fprime(x, self._residual, 1.5e-8, i)

    def cost(self, x, i):
        scale, loss = self.options.get("f_scale", 1.0), LOSSES[self.options.get("loss", "linear")]
        with np.errstate(all="ignore"):
            cost = scale**2 * loss((self._residual(x, i) / scale) ** 2).sum() / 2
        return cost if np.isfinite(cost) else np.inf

    def _polished(self, x, i):
        return self.cost(self._trust_region(x, i, 300)[0], i)

    def _trust_region(self, x, i, most):
        """SciPy's `trf`, with Jacobian scaling and tight tolerances."""
        start, options = np.clip(x, *self.bounds), self.options | TIGHT | {"max_nfev": most}
        try:
            with warnings.catch_warnings(action="ignore"):
                sol = scipy.optimize.least_squares(
                    self._residual, start, self._jacobian, args=(i,), **options
                )
        except (ValueError, np.linalg.LinAlgError):
            return x, False, 0
        return sol.x, sol.success, sol.nfev


def score(library, group, name):
    """A tally for each column that the family has."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # It only shortens compiling.
    library = importlib.import_module(library)
    try:
        if group == "complementarity":
            return {"float64": _counted(complementarity_runs(library, mcp.PROBLEMS[name]()))}
        family = Family(SETS[group][name])
    except MissingData:
        return {}
    row = {
        f"float{bits}": family.tally(family.solve(library, bits), bits)
        for bits in family.precisions
    }
    jax.clear_caches()
    return row | {"SciPy": family.tally(family.by_scipy, 64)}


def _counted(runs):
    """How many runs got each verdict, and the evaluations that the solved ones took."""
    counts = Counter()
    for verdict, nfev in runs:
        counts.update({"runs": 1, verdict: 1, "nfev": nfev * (verdict == "solved")})
    return counts


def complementarity_runs(library, problem):
    """The verdict and the evaluations from each start."""
    solve = jax.jit(lambda x0: library.complementarity(problem.fn, x0, bounds=problem.bounds))
    for x0 in problem.starts:
        sol = solve(np.array(x0, float))
        error = problem.natural_residual(sol.x)
        verdicts = [["failed", FLAWS[1]], [FLAWS[0], "solved"]]
        yield verdicts[int(error < 1e-6)][int(sol.success)], int(sol.nfev)
