"""Families of problems, solved with default options and scored against SciPy's references.

A family is a function that returns a dict: `residual(x, data)`, `draw(rng, i)`, which gives
`(start, data, truth)`, and optionally `root`, `draws`, `bounds`, `loss`, `f_scale` and `is_right`.
"""

import inspect
from functools import partial

import numpy as np

from tests.problems import careless, mgh, nist

from . import curves, equations, geometry, validation, valleys


def _public_functions(*modules):
    return {
        name: value
        for module in modules
        for name, value in vars(module).items()
        if inspect.isfunction(value) and value.__module__ == module.__name__ and name[0] != "_"
    }


def _careless(name):
    model, x, _ = careless.CURVES[name]
    fits, x = careless.fits(name, 24), x.copy()
    draw = lambda rng, i: (fits.x0[i], fits.data[i], fits.truth[i])
    return dict(residual=lambda p, y: model(x, *p) - y, draw=draw)


def _nist(name):
    data = nist.read(name)
    return dict(
        residual=lambda p, y: data.model(data.x, p) - y,
        draw=lambda rng, i: (data.starts[i], data.y, data.certified),
        draws=2,
        is_right=lambda x, cost: nist.digits(x, data.certified) >= 6,
    )


def _mgh(name):
    problem = mgh.PROBLEMS[name]
    return dict(
        residual=lambda x, _: problem.fn(x),
        draw=lambda rng, i: (problem.starts[i], np.zeros(1), problem.x0),
        draws=3,
        is_right=lambda x, cost: problem.reached(2 * cost),
    )


SETS = {
    "tuning": _public_functions(curves, geometry, equations),
    "valleys": _public_functions(valleys),
    "careless": {name: partial(_careless, name) for name in careless.CURVES},
    "validation": _public_functions(validation),
    "nist": {name: partial(_nist, name) for name in nist.MODELS},
    "mgh": {name: partial(_mgh, name) for name in mgh.PROBLEMS},
}
