"""The public API is permanent, and imports point one way."""

import ast
import dataclasses
import graphlib
import inspect
import tomllib
from importlib.util import resolve_name

import pytest

import jaxlm

from ..common import ROOT

COMMON = (
    "method=None, linear_solver=None, jac=None, xtol=None, ftol=None, gtol=0, atol=0, "
    "max_steps=1000, damping0=None, has_aux=False, history=False, verbose=False"
)
SIGNATURES = {
    "least_squares": (
        "fn, x0, args=(), *, eq=None, ineq=None, bounds=None, multipliers0=None, manifold=None, "
        f"loss='linear', f_scale=1.0, loss_axis=None, {COMMON}"
    ),
    "minimize": (
        "fn, x0, args=(), *, eq=None, ineq=None, bounds=None, multipliers0=None, manifold=None, "
        "linear_solver=None, xtol=None, ftol=None, gtol=0, max_steps=1000, damping0=None, "
        "has_aux=False, history=False, verbose=False"
    ),
    "root": f"fn, x0, args=(), *, bounds=None, manifold=None, {COMMON}",
    "complementarity": f"fn, x0, args=(), *, bounds=(0.0, inf), {COMMON}",
    "kkt": f"fn, x0, args=(), *, eq=None, ineq=None, bounds=None, multipliers0=None, {COMMON}",
    "curve_fit": (
        "f, xdata, ydata, p0=None, sigma=None, absolute_sigma=False, check_finite=None, "
        "bounds=None, method=None, jac=None, *, full_output=False, starts=None, fixed=None, "
        "eq=None, ineq=None, nan_policy=None, loss='linear', f_scale=1.0, "
        "estimator='least_squares', intervals=None, sigma_x=None, "
        f"{COMMON.replace('method=None, ', '').replace('jac=None, ', '')}, **scipy_options"
    ),
    "covariance": "fn, x, args=(), *, of=None, eq=None, manifold=None, linear_solver=None",
    "fit_each": (
        "f, xdata, ydata, p0=None, *, axis=-1, by=None, shared=(), progress=False, **options"
    ),
    "propagate": "g, fit",
    "implicit": "fn, x, args=(), *, problem='root', manifold=None, linear_solver=None",
    "batched": "solve, in_axes=0, *, chunk_size=None, devices=None, progress=False",
    "sample_starts": "key, bounds, count",
    "best": "solutions",
    "distinct": "solutions, tol=None",
    "Manifold": "retract, size, ndim=1",
    "Sphere": "",
    "Rotation": "",
    "LM": "",
    "GradientLM": "eta=0.01, factor=5.0, mu0=1.0, mu_min=1e-16",
    "TwoStepLM": (
        "alpha=1.0, mu0=1.0, mu_min=1e-08, p0=0.0001, p1=0.25, p2=0.75, grow=4.0, shrink=0.25, "
        "corrections=1"
    ),
    "LineSearchLM": "mu=0.01, rho=0.8, shrink=0.5, sigma=(0.005, 0.005, 0.005), slack=0.1",
    "InteriorLM": "mu=1.0, q=0.5, beta=0.25, shrink=0.5, theta=0.95, memory=5",
    "Cholesky": "",
    "QR": "",
    "CG": "max_iters=None, preconditioner=None",
    "GMRES": "restart=30, max_iters=None, preconditioner=None",
    "Sparse": "pattern=None",
    "History": "x, cost, grad_norm, damping, accepted",
}
LAYERS = """_tracing _backends _solution _linear _sparse _solver _constrained _derivatives _problems
_fitting _batching _fit_each _probe plot""".split()


def plain_signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))[1:-1]


def public(names):
    return [name for name in names if not name.startswith("_")]


def test_only_these_names_are_public():
    assert (
        set(public(dir(jaxlm)))
        == set(jaxlm.__all__)
        == {*SIGNATURES, "Solution", "Status", "Fit", "plot"}
    )
    assert public(dir(jaxlm.plot)) == ["fit", "history"]


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    assert plain_signature(getattr(jaxlm, name)) == SIGNATURES[name]


def test_results_and_plots():
    fields = lambda cls: " ".join(public(field.name for field in dataclasses.fields(cls)))
    assert fields(jaxlm.Solution) == (
        "x cost residual aux status success optimality steps nfev njev history eq_multipliers "
        "ineq_multipliers damping"
    )
    assert (
        fields(jaxlm.Fit)
        == "params covariance stderr rank chi_square dof success solution intervals"
    )
    names = "SUCCESS MAX_STEPS STALLED NOT_A_ROOT NONFINITE INVALID_INPUT".split()
    assert [jaxlm.Status[name] for name in names] == list(range(6))
    assert plain_signature(jaxlm.plot.fit) == "result, f, xdata, ydata, sigma=None, *, level=0.95"
    assert plain_signature(jaxlm.plot.history) == "result"


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down_and_never_into_private_jax(layer):
    package = ROOT / "jaxlm"
    files = [*package.glob(f"{layer}/**/*.py"), *package.glob(f"{layer}.py")]
    assert files
    for path in files:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                first = (node.module or node.names[0].name).split(".")[0]
                assert node.level or "._" not in node.module, path
                assert not node.level or first not in LAYERS[LAYERS.index(layer) + 1 :], path


def test_the_native_back_end_is_layered_and_has_no_import_cycle():
    native, folders = (
        "jaxlm._backends.native",
        "code functions matrices operations kernel runtime".split(),
    )
    imports = {}
    for path in (ROOT / "jaxlm" / "_backends" / "native").glob("*/*.py"):
        package = f"{native}.{path.parent.name}"
        names = imports[f"{package}.{path.stem}"] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                names |= {source, *(f"{source}.{alias.name}" for alias in node.names)}
        later = tuple(f"{native}.{f}" for f in folders[folders.index(path.parent.name) + 1 :])
        assert not [name for name in names if name.startswith(later)], path
    assert len(imports) > 25
    graphlib.TopologicalSorter(imports).prepare()


def test_the_version_is_the_projects():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert jaxlm.__version__ == project["version"]
