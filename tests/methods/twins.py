"""The published methods in plain NumPy. Each yields its iterates, the start first."""

import numpy as np


def _solve(jacobian, damping, value):
    size = jacobian.shape[1]
    stacked = np.vstack([jacobian, np.sqrt(damping) * np.eye(size)])
    return np.linalg.lstsq(stacked, np.append(-value, np.zeros(size)))[0]


def _squared(vector):
    return vector @ vector


def gradient_lm(fn, jac, x, method):
    mu = good_mu = method.mu0
    yield x
    while True:
        value, jacobian = fn(x), jac(x)
        damping = mu * _squared(value @ jacobian)
        step = _solve(jacobian, damping, value)
        model = _squared(value + jacobian @ step) + damping * _squared(step)
        if (_squared(value) - _squared(fn(x + step))) / (_squared(value) - model) >= method.eta:
            x = x + step
            mu = good_mu = max(good_mu / method.factor, method.mu_min)
            yield x
        else:
            mu *= method.factor


def two_step_lm(fn, jac, x, method):
    mu = method.mu0
    yield x
    while True:
        jacobian, damping = jac(x), mu * np.linalg.norm(fn(x)) ** method.alpha
        y, predicted = x, 0
        for _ in range(1 + method.corrections):
            step = _solve(jacobian, damping, fn(y))
            predicted += _squared(fn(y)) - _squared(fn(y) + jacobian @ step)
            y = y + step
        ratio = (_squared(fn(x)) - _squared(fn(y))) / predicted
        if ratio < method.p1:
            mu *= method.grow
        elif ratio > method.p2:
            mu = max(method.shrink * mu, method.mu_min)
        if ratio >= method.p0:
            x = y
            yield x


def line_search_lm(fn, jac, x, method):
    slack = method.slack
    while True:
        yield x
        value, jacobian = fn(x), jac(x)
        damping = method.mu * np.linalg.norm(value)
        first = _solve(jacobian, damping, value)
        second = _solve(jacobian, damping, fn(x + first))
        demand = np.dot(method.sigma, [_squared(first), _squared(second), _squared(value)])
        alpha = 1.0
        if np.linalg.norm(fn(x + first + second)) > method.rho * np.linalg.norm(value):
            limit = (1 + slack) * _squared(value)
            while _squared(fn(x + alpha * first + alpha**2 * second)) > limit - alpha**2 * demand:
                alpha *= method.shrink
        x, slack = x + alpha * first + alpha**2 * second, slack / 2


def interior_lm(fn, jac, x, method, signed):
    """`signed` marks the multipliers, which must stay positive."""
    costs = []
    while True:
        yield x
        value, jacobian = fn(x), jac(x)
        costs.append(_squared(value) / 2)
        gradient = value @ jacobian
        scale = np.sqrt(np.where(signed & (gradient >= 0), x, 1))
        damping = method.mu * np.linalg.norm(scale * gradient) ** (2 * method.q)
        step = scale * _solve(jacobian * scale, damping, value)
        alpha, worst = 1.0, max(costs[-method.memory - 1 :])
        while np.any((x + alpha * step)[signed] < 0) or (
            _squared(fn(x + alpha * step)) / 2 > worst + alpha * method.beta * gradient @ step
        ):
            alpha *= method.shrink
        x = x + alpha * step
