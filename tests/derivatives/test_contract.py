"""Every entry point, method and linear solver, through two orders of derivative in both modes."""

import jax
import jax.numpy as jnp
import pytest

import jaxlm

from ..common import BOUNDED_METHODS, METHODS, SOLVERS, close, name_of, slow_unless

FWD, REV = jax.jacfwd, jax.jacrev


def tugged(x, theta):
    """Its minimum has 2x³ + 3x = θ, and a residual that isn't zero."""
    return jnp.array([x - theta, x**2 + 1])


def cubic(x, theta):
    return 2 * x**3 + 3 * x - theta


def by_kkt(theta, **options):
    # Minimise -x subject to 2x³ + 3x = θ, or ≤ θ for a method that takes inequalities.
    limit = (
        {"ineq": lambda x: -cubic(x, theta)}
        if options["method"] in BOUNDED_METHODS
        else {"eq": lambda x: cubic(x, theta)}
    )
    return jaxlm.kkt(lambda x: -jnp.ones_like(x), 1.1, **limit, **options).x


def by_curve_fit(theta, **options):
    model = lambda t, x: jnp.where(t == 0, x, x**2)
    return jaxlm.curve_fit(model, [0, 1], jnp.array([theta, -1.0]), [1.0], **options).params[0]


# The two-step methods only creep toward a non-zero residual, so least squares starts at it.
ENTRIES = {
    "least_squares": lambda theta, **options: (
        jaxlm.least_squares(tugged, 1.0, (theta,), **options).x
    ),
    "root": lambda theta, **options: jaxlm.root(cubic, 2.0, (theta,), **options).x,
    "complementarity": lambda theta, **options: (
        jaxlm.complementarity(cubic, 2.0, (theta,), **options).x
    ),
    "kkt": by_kkt,
    "curve_fit": by_curve_fit,
}
# The rule doesn't know the method, so each method takes one linear solver in turn.
CASES = [
    slow_unless(j == 0 and entry != "kkt", entry, method, SOLVERS[(i + j) % 3])
    for i, entry in enumerate(ENTRIES)
    for j, method in enumerate(
        [METHODS[0], METHODS[4], METHODS[0]] if entry == "complementarity" else METHODS
    )
]


def check(function):
    derivatives = lambda theta: (function(theta), FWD(function)(theta), REV(function)(theta))
    (value, *first), (_, *forward) = jax.jit(lambda t: jax.jvp(derivatives, (t,), (1.0,)))(5.0)
    reverse = jax.jit(REV(lambda theta: jnp.stack(derivatives(theta)[1:])))(5.0)
    close(value, 1)
    close(first, [1 / 9] * 2)
    close([*forward, *reverse], [-12 / 729] * 4)


@pytest.mark.parametrize(
    ("entry", "method", "solver"), CASES, ids=lambda o: o if isinstance(o, str) else name_of(o)
)
def test_two_orders_in_both_modes(entry, method, solver):
    check(lambda theta: ENTRIES[entry](theta, method=method, linear_solver=solver))


@pytest.mark.parametrize(("fn", "problem"), [(tugged, "least_squares"), (cubic, "root")])
def test_a_solution_from_elsewhere(fn, problem):
    check(lambda theta: jaxlm.implicit(lambda x: fn(x, theta), theta / 5, problem=problem))


def test_a_closed_over_value_to_third_order():
    solve = lambda theta: jaxlm.least_squares(lambda x: tugged(x, theta), 3.0).x
    close(jax.grad(solve)(5.0), 1 / 9)  # Gauss-Newton would give 1/5.
    close(jax.jit(REV(FWD(REV(solve))))(5.0), (3 * 144 - 9 * 12) / 9**5, 1e-6)
