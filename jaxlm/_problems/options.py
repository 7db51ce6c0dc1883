"""The keywords that every entry point shares: their checks and their defaults."""

import difflib
import functools
import inspect
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ParamSpec, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.limits import check_count, check_memory
from .._linear.cg import CG, CGSolver
from .._linear.direct import QR, CholeskySolver, QRSolver
from .._linear.dual import DualSolver
from .._linear.gmres import GMRES, GMRESSolver
from .._linear.model import LinearSolver, Solver
from .._linear.residual import Modes
from .._linear.square import SquareSolver
from .._solver.escaping import EscapingSteps
from .._solver.formulation import Formulation
from .._solver.lm import DefaultSteps
from .._solver.method import Method
from .._solver.published.choice import algorithm_of
from .._solver.settings import Limits, Settings
from .._sparse.solver import Sparse, SparseSolver
from .._tracing.functions import Function, is_traced
from .._tracing.primitives import SATURATING
from .._tracing.vectors import Layout

P = ParamSpec("P")
T = TypeVar("T")
Posed = TypeVar("Posed", bound=Formulation)
Number = float | Array
Jacobian = str | Callable[..., Any] | None

# The tests are on a step that is not taken, so they are the accuracy of the result.
_XTOL_EPS, _FTOL_EPS = 16, 4
# The error in x goes as the root of ftol: a few eps would leave float32 only three digits.
_LOOSEST_FTOL = 1e-9
_FEW_UNKNOWNS = 48  # With more, and under half as many residuals, the step is the dual one.
# CG needs no more iterations than there are residuals, so it differentiates large, very wide
# problems. It also solves those whose Jacobian has more bytes than this.
_WIDE_UNKNOWNS, _WIDE_RATIO, _LARGEST_WIDE_JACOBIAN = 2000, 10, 2**28
_HUGE = 1000  # From this many rows and columns, the logger names other solvers.
# The Jacobian, its scaled copy and a factorisation's workspace are alive together.
_COPIES = 3
# Up to this many, the normal equations of a batch are cheaper than pivoting.
_FEW_EQUATIONS = 32
# Up to this many, the native kernel drops the zeros of the identity by itself, and sooner.
_FEW_DIRECTIONS = 16

_LONGEST_HISTORY = 10**8  # 4 GB, for one unknown

_OTHER_NAMES = {
    "`max_steps`": ("maxfev", "max_nfev", "maxiter", "max_iter", "max_iters"),
    "`xtol` and `ftol`": ("tol", "rtol"),
    "`linear_solver`": ("tr_solver", "tr_options", "jac_sparsity"),
    "`sol.raise_if_failed()`": ("throw",),
    "`history=True` or `verbose=True`": ("callback",),
    "`least_squares`, which has it": ("manifold", "loss_axis"),
    "nothing: the scaling is automatic": ("x_scale", "diag", "factor"),
    "nothing: Jacobians are exact": ("diff_step", "epsfcn"),
}


def explains_options(*others: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Answer an unknown keyword with the one that was meant. `others` are known too."""
    equivalent = {theirs: ours for ours, names in _OTHER_NAMES.items() for theirs in names}

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        parameters = inspect.signature(function).parameters.values()
        known = dict.fromkeys([*(p.name for p in parameters if p.kind != p.VAR_KEYWORD), *others])

        @functools.wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> T:
            for name in kwargs:
                if name not in known:
                    close = difflib.get_close_matches(name, known, 1)
                    guess = f"`{close[0]}`" if close else f"one of {', '.join(known)}"
                    remedy = equivalent.get(name, guess)
                    raise TypeError(f"{function.__name__} has no option `{name}`. Use {remedy}.")
            return function(*args, **kwargs)

        return checked

    return decorate


@dataclass(frozen=True)
class Options:
    method: Method | None = None
    linear_solver: LinearSolver | None = None
    jac: Jacobian = None
    xtol: Any = None
    ftol: Any = None
    gtol: Any = 0
    atol: Any = 0
    max_steps: Any = 1000
    damping0: Any = None
    has_aux: bool = False
    history: bool = False
    verbose: bool = False

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """From all the arguments of an entry point, by name."""
        return cls(**{option.name: arguments[option.name] for option in fields(cls)})

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method | None):
            raise TypeError(
                f"`method` must be None or an instance such as `jaxlm.LM()`, got {self.method!r}. "
                "The default, `method=None`, handles bounds too."
            )
        if not isinstance(self.linear_solver, LinearSolver | None):
            raise TypeError(
                "`linear_solver` must be None, `jaxlm.Cholesky()`, `jaxlm.QR()`, `jaxlm.CG()`, "
                f"`jaxlm.GMRES()` or `jaxlm.Sparse()`, got {self.linear_solver!r}."
            )
        is_mode = isinstance(self.jac, str) and self.jac in ("fwd", "rev")
        if not (self.jac is None or callable(self.jac) or is_mode):
            raise ValueError(
                f'`jac` must be None, "fwd", "rev" or a function, got {self.jac!r}. Leave it out '
                "for an exact Jacobian."
            )
        for name in (*Limits._fields, "damping0"):
            value = getattr(self, name)
            if value is not None or name not in ("xtol", "ftol", "damping0"):
                object.__setattr__(self, name, _as_number(name, value))
        for name in ("has_aux", "history", "verbose"):
            if is_traced(value := getattr(self, name)) or value not in (True, False):
                raise TypeError(f"`{name}` must be True or False, got {value!r}.")
        if self.history and is_traced(self.max_steps):
            raise TypeError(
                "`max_steps` is traced, but with `history=True` it sets the number of rows. Make "
                "it static under jit."
            )

    @property
    def traced(self) -> dict[str, Array]:
        numbers = {name: getattr(self, name) for name in (*Limits._fields, "damping0")}
        return {name: value for name, value in numbers.items() if is_traced(value)}

    def attached(self, formulation: Posed) -> Posed:
        """With the numbers that are data. A new `damping0` then needs no new compilation."""
        dtype = formulation.settings.dtype
        data = {name: _as_data(name, value, dtype) for name, value in self.traced.items()}
        if self.damping0 is not None and "damping0" not in data:
            data["damping0"] = dtype.type(self.damping0)
        return replace(formulation, damping0=data.pop("damping0", None), traced_limits=data)

    def settings(
        self,
        fn: Function,
        others: list[Function | None],
        unknowns: Layout,
        size: int,
        needs_root: bool,
        bounded: bool,
        complementary: bool = False,
        solves: bool = True,
    ) -> Settings:
        """The settings for a residual of length `size`, which is made of `fn` and `others`."""
        method = algorithm_of(self.method, EscapingSteps() if complementary else None)
        if bounded and not method.honours_bounds:
            raise ValueError(
                f"{type(self.method).__name__} can't honour bounds or inequalities. Use "
                "`method=None`, `jaxlm.LM()` or `jaxlm.InteriorLM()`."
            )
        dtypes = unknowns.real_dtypes + fn.code.values(self.has_aux).real_dtypes
        if self.history:
            row = (unknowns.size + 4) * dtypes[0].itemsize
            name, remedy = "With `history=True`, `max_steps`", "A row is kept for every step."
            check_count(name, self.max_steps, _LONGEST_HISTORY, row, remedy)
        eps = float(max(jnp.finfo(dtype).eps for dtype in dtypes))
        solving = others if callable(self.jac) else [fn, *others]
        modes = modes_of(solving, unknowns.size, size, self.jac)
        is_square = needs_root and size == unknowns.size
        if isinstance(self.linear_solver, GMRES):
            _check_gmres(needs_root and not complementary, method, size, unknowns.size)
        solver = CholeskySolver()
        if solves:
            solver = self._solver(modes, unknowns, size, is_square and not complementary)
        if is_square and method == DefaultSteps() and size > _FEW_EQUATIONS:
            if isinstance(solver, SparseSolver):
                solver = replace(solver, favours_newton=True)
            elif self.linear_solver is None:
                solver = SquareSolver()
        # The published methods are unscaled, and a preconditioner is made for the user's weights.
        scales_rows = needs_root and size > 1 and isinstance(method, DefaultSteps | EscapingSteps)
        scales_rows &= getattr(self.linear_solver, "preconditioner", None) is None
        xtol = _XTOL_EPS * eps if self.xtol is None else self.xtol
        ftol = min(_FTOL_EPS * eps, _LOOSEST_FTOL) if self.ftol is None else self.ftol
        limits = xtol, ftol, self.gtol, self.atol, self.max_steps
        return Settings(
            unknowns=unknowns,
            size=size,
            needs_root=needs_root,
            scales_rows=scales_rows,
            complementary=complementary,
            saturates=bool(fn.code.primitives & SATURATING),
            method=method,
            solver=solver,
            modes=modes,
            derivative_modes=modes_of([fn, *others], unknowns.size, size),
            eps=eps,
            limits=Limits._make(None if is_traced(limit) else limit for limit in limits),
            has_aux=bool(self.has_aux),
            history=bool(self.history),
            verbose=bool(self.verbose),
        )

    def _solver(self, modes: Modes, layout: Layout, size: int, is_square: bool) -> Solver:
        """The linear solver. A preconditioner is left out: it is traced, and travels as data."""
        solver, unknowns = self.linear_solver, layout.size
        itemsize = layout.dtype.itemsize
        is_wide = solver is None and unknowns > max(_FEW_UNKNOWNS, 2 * size)
        is_very_wide = (
            is_wide and modes.reverse and unknowns > max(_WIDE_UNKNOWNS, _WIDE_RATIO * size)
        )
        jacobian_bytes = itemsize * size * unknowns
        if is_very_wide and jacobian_bytes > _LARGEST_WIDE_JACOBIAN:
            solver = CG()
        if isinstance(solver, CG | GMRES):
            if not modes.reverse:
                raise ValueError(
                    f"{type(solver).__name__} needs reverse mode, but `fn` uses a `while_loop`. "
                    "Use `lax.scan` or a dense solver."
                )
            if isinstance(solver, GMRES):
                return GMRESSolver(solver.max_iters, restart=int(solver.restart))
            return CGSolver(solver.max_iters)
        if isinstance(solver, Sparse):
            return SparseSolver(solver.pattern)
        needed = _COPIES * (jacobian_bytes + itemsize * (size if is_very_wide else unknowns) ** 2)
        needed += itemsize * size**2 * (modes.jacobian == "rev")  # a cotangent for each residual
        found = f"The dense Jacobian is {size} × {unknowns} ({jacobian_bytes / 1e9:.2g} GB)"
        remedy = (
            "Use `linear_solver=jaxlm.Sparse()` if each residual has few unknowns, or else "
            f"`jaxlm.{'GMRES' if is_square else 'CG'}()`, which never forms it."
        )
        check_memory(needed, found, remedy)
        if solver is None and min(size, unknowns) >= _HUGE:
            logging.getLogger("jaxlm").info("%s. %s", found, remedy)
        if is_wide:
            return DualSolver(size, matrix_free=is_very_wide)
        return QRSolver() if isinstance(solver, QR) else CholeskySolver()


def _check_gmres(is_root: bool, method: Any, size: int, unknowns: int) -> None:
    if not is_root:
        fault = "is only for `root` and its derivatives"
    elif size != unknowns:
        fault = f"needs a square system, but there are {size} equations for {unknowns} unknowns"
    elif method != DefaultSteps():
        fault = "needs the default `method`"
    else:
        return
    raise ValueError(f"GMRES {fault}. Use `linear_solver=jaxlm.CG()`.")


def modes_of(parts: list[Function | None], unknowns: int, size: int, jac: Jacobian = None) -> Modes:
    """How to differentiate a residual that is made of `parts`."""
    primitives = frozenset().union(*(part.code.primitives for part in parts if part))
    forward = "custom_vjp_call" not in primitives
    reverse = "while" not in primitives or not forward
    if jac == "fwd" and not forward:
        raise ValueError(
            '`jac="fwd"` needs forward mode, but `fn` uses a `custom_vjp`. Use `jac=None`.'
        )
    if jac == "rev" and not reverse:
        raise ValueError(
            '`jac="rev"` needs reverse mode, but `fn` uses a `while_loop`. Use `jac=None`.'
        )
    wide = reverse and unknowns > max(2 * size, 8)
    mode = jac if isinstance(jac, str) else "rev" if wide or not forward else "fwd"
    # Linearising a loop would store every pass of it.
    packs = (size if mode == "rev" else unknowns) > _FEW_DIRECTIONS
    return Modes(forward, reverse, mode, packs and primitives.isdisjoint({"scan", "while"}))


def _as_number(name: str, value: Any) -> Any:
    """A Python number, or a traced scalar, whose value the solve itself must check."""
    is_known = not isinstance(value, Array) or not is_traced(value)
    if is_known and is_traced(value):
        raise TypeError(f"`{name}` must be a number, got {value!r}.")
    array = np.asarray(float(value) if type(value) is int else value) if is_known else value
    if array.ndim or not (array.dtype.kind in "iuf" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(
            f"`{name}` must be a number, got {value!r}. To give each problem its own, use `vmap`."
        )
    if not is_known:
        return value
    if name == "max_steps":
        if not 0 <= array <= 2**31 or array != int(array):
            raise ValueError(f"`max_steps` must be a whole number from 0 to 2³¹, got {value!r}.")
        return min(int(array), 2**31 - 2)  # The start is counted too, in 32 bits.
    if not 0 <= array < math.inf:
        remedy = "Leave it out" if name == "damping0" else "Use 0 to turn the test off"
        raise ValueError(f"`{name}` must be finite and not negative, got {value!r}. {remedy}.")
    return float(array)


def _as_data(name: str, value: Array, dtype: Any) -> Array:
    """In the type that the solve uses. A count that isn't whole becomes -1, and so invalid."""
    value = jnp.asarray(lax.stop_gradient(value))
    if name != "max_steps":
        return value.astype(dtype)
    count = value.astype(jnp.float32)
    is_whole = (count >= 0) & (count % 1 == 0)
    return jnp.where(is_whole, jnp.minimum(count, 2**31 - 128), -1).astype(jnp.int32)
