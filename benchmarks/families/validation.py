"""Families from other fields, set aside to accept or reject a design. Nothing is tuned on them."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfc
from numpy import inf


def _curve(model, low, high, start, noise=0.01, **options):
    """The truth is uniform in a box. `start` is a point, or a function that draws one."""

    def draw(rng, i):
        truth = rng.uniform(low, high)
        clean = np.asarray(model(truth))
        first = start(rng, truth) if callable(start) else start
        return first, clean + noise * np.ptp(clean) * rng.normal(size=clean.shape), truth

    return dict(residual=lambda p, y: model(p) - y, draw=draw, **options)


def _off_by(factor):
    return lambda rng, truth: truth * factor ** rng.uniform(-1, 1, len(truth))


def _unknown_root(size):
    return np.full(size, np.nan)


# Earth and sky


def soil_retention():
    """Van Genuchten's water content against suction, with a residual content that may be zero."""
    suction = np.geomspace(1, 15000, 14)
    model = lambda p: p[0] + (p[1] - p[0]) * (1 + (p[2] * suction) ** p[3]) ** (1 / p[3] - 1)
    bounds = np.array([0, 0, 0, 1.0]), np.array([1, 1, inf, inf])
    return _curve(
        model, [0, 0.35, 0.005, 1.2], [0.1, 0.5, 0.1, 2.7], [0.2, 0.6, 1, 2], bounds=bounds
    )


def aftershocks_from_ones():
    """Omori's law for the rate of aftershocks."""
    days = np.geomspace(0.02, 100, 25)
    return _curve(
        lambda p: p[0] / (days + p[1]) ** p[2], [20, 0.05, 0.8], [400, 0.6, 1.4], np.ones(3)
    )


def river_rating():
    """Discharge as a power of the stage above an unknown datum, beyond which the model is NaN."""
    stage = np.linspace(1.2, 5, 18)
    return _curve(lambda p: p[0] * (stage - p[1]) ** p[2], [5, 0.3, 1.4], [60, 1.1, 2.5], [1, 0, 1])


def spherical_variogram():
    """A nugget, a sill and a range, with a model that is constant beyond the range."""
    lags = np.linspace(20, 600, 16)

    def model(p):
        u = jnp.minimum(lags / p[2], 1)
        return p[0] + p[1] * (1.5 * u - 0.5 * u**3)

    return _curve(model, [0, 2, 150], [1, 9, 450], [0, 1, 100], 0.03, bounds=(0.0, inf))


def sersic_galaxy():
    """The brightness of a galaxy over the sky."""
    radius = np.linspace(1, 60, 40)
    model = lambda p: (
        p[0] * jnp.exp(-(2 * p[2] - 1 / 3) * ((radius / p[1]) ** (1 / p[2]) - 1)) + p[3]
    )
    return _curve(model, [20, 8, 0.8, 50], [200, 20, 3, 150], _off_by(4), 0.002)


def earthquake_location():
    """A hypocentre and origin time from eight arrivals at the surface, started just below it."""

    def arrivals(p, stations):
        return p[3] + jnp.sqrt(jnp.sum((stations - p[:2]) ** 2, 1) + p[2] ** 2) / 6

    def draw(rng, i):
        stations = rng.uniform(-40, 40, (8, 2))
        truth = rng.uniform([-60, -60, 0, 0], [60, 60, 15, 5])
        times = arrivals(truth, stations) + 0.05 * rng.normal(size=8)
        return [0, 0, 1, 0], np.c_[stations, times], truth

    return dict(residual=lambda p, data: arrivals(p, data[:, :2]) - data[:, 2], draw=draw)


# Materials


def carreau_viscosity():
    """The logarithm of a polymer melt's viscosity against the rate of shear."""
    shear = np.geomspace(1e-2, 1e4, 22)
    model = lambda p: jnp.log(p[0] * (1 + (p[1] * shear) ** 2) ** ((p[2] - 1) / 2))
    return _curve(model, [200, 0.05, 0.2], [9000, 5, 0.6], [1, 1, 0.5])


def voce_hardening_from_ones():
    """Flow stress in MPa against plastic strain, with a saturating and a linear term."""
    strain = np.linspace(0, 0.2, 25)
    model = lambda p: p[0] + p[1] * (1 - jnp.exp(-p[2] * strain)) + p[3] * strain
    return _curve(model, [150, 80, 15, 100], [500, 300, 60, 600], np.ones(4), 0.005)


def glass_viscosity():
    """The Vogel-Fulcher-Tammann law, which has a pole below the data."""
    kelvin = np.linspace(800, 1700, 15)
    model = lambda p: p[0] + p[1] / (kelvin - p[2])
    return _curve(model, [-3.5, 3500, 350], [-1.5, 6000, 600], [0, 1000, 0], 0.003)


def birch_murnaghan():
    """The energy of a crystal against its volume."""
    volume = np.linspace(14, 20, 11)

    def model(p):
        strain = (p[1] / volume) ** (2 / 3) - 1
        return p[0] + 9 * p[1] * p[2] / 16 * (strain**3 * p[3] + strain**2 * (2 - 4 * strain))

    return _curve(model, [-9, 15.5, 0.4, 3.5], [-3, 18, 1.5, 5.5], [0, 10, 1, 4], 0.003)


def ogden_rubber():
    """Two Ogden terms for rubber in tension."""
    stretch = np.linspace(1.05, 6, 24)
    term = lambda mu, alpha: mu * (stretch ** (alpha - 1) - stretch ** (-alpha / 2 - 1))
    model = lambda p: term(p[0], p[1]) + term(p[2], p[3])
    return _curve(model, [0.4, 1.1, 0.001, 4.5], [0.8, 1.6, 0.003, 5.5], [1, 2, 0.1, 3], 0.002)


def diffusion_profile_in_si_units():
    """Dopant atoms in a cubic metre against depth in metres."""
    depth = np.linspace(0, 2e-6, 30)
    model = lambda p: 1e20 * p[0] * erfc(depth / (2 * jnp.sqrt(3600 * p[1]))) + 1e20 * p[2]
    scaled = lambda p: model(p) / 1e12
    return _curve(scaled, [100, 1e-17, 1], [900, 9e-17, 9], _off_by(30))


# Life


def oral_dose():
    """Bateman's function for a drug in plasma, whose two rates may be exchanged."""
    hours = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24])
    model = lambda p: (
        p[0] * p[1] / (p[1] - p[2]) * (jnp.exp(-p[2] * hours) - jnp.exp(-p[1] * hours))
    )
    return _curve(model, [5, 0.8, 0.05], [80, 3, 0.3], _off_by(10), 0.02)


def fish_growth_from_ones():
    """Von Bertalanffy's length against age."""
    age = np.arange(1.0, 16)
    model = lambda p: p[0] * (1 - jnp.exp(-p[1] * (age - p[2])))
    return _curve(model, [40, 0.1, -1.5], [150, 0.5, 0], np.ones(3), 0.02)


def leaf_photosynthesis():
    """A non-rectangular hyperbola in the light, with a curvature between 0 and 1."""
    light = np.array([0, 25, 50, 100, 150, 250, 400, 600, 900, 1200, 1600, 2000.0])

    def model(p):
        total = p[0] * light + p[1]
        return (
            2 * p[0] * light * p[1] / (total + jnp.sqrt(total**2 - 4 * p[2] * p[0] * light * p[1]))
            - p[3]
        )

    bounds = np.array([0, 0, 0, -inf]), np.array([inf, inf, 1, inf])
    return _curve(model, [0.03, 10, 0.3, 0.5], [0.08, 35, 0.95, 2], [1, 1, 0.5, 0], bounds=bounds)


def psychometric_function():
    """The share of right answers against contrast, with a rate of lapses that may be zero."""
    contrast = np.linspace(2, 40, 12)
    model = lambda p: 0.5 + (0.5 - p[2]) * (1 + erf((contrast - p[0]) / p[1])) / 2
    bounds = np.array([-inf, 0, 0]), np.array([inf, inf, 0.1])
    return _curve(model, [12, 3, 0], [28, 9, 0.04], [5, 5, 0], 0.04, bounds=bounds)


def crop_yield_plateau():
    """Yield rises linearly with fertiliser up to a plateau, so a minimum may lie on a kink."""
    nitrogen = np.linspace(0, 250, 11)
    model = lambda p: p[0] + p[1] * jnp.minimum(nitrogen, p[2])
    return _curve(model, [2, 0.02, 90], [5, 0.05, 190], [1, 0.01, 110], 0.06)


def melting_curve_with_spikes():
    """A protein's unfolding, with a spike in every tenth point, under a robust loss."""
    celsius = np.linspace(25, 95, 50)
    model = lambda p: p[0] + p[1] / (1 + jnp.exp((p[2] - celsius) / p[3]))

    def draw(rng, i):
        truth = rng.uniform([100, 500, 45, 1.5], [400, 2000, 75, 4])
        spikes = 600 * (rng.random(50) < 0.1)
        return [0, 1000, 60, 10], model(truth) + rng.normal(0, 10, 50) + spikes, truth

    return dict(residual=lambda p, y: model(p) - y, draw=draw, loss="soft_l1", f_scale=15.0)


# Markets and machines


def bass_adoption():
    """The yearly sales of a new product."""
    years = np.arange(1.0, 15)

    def model(p):
        decay = jnp.exp(-(p[1] + p[2]) * years)
        return p[0] * (p[1] + p[2]) ** 2 / p[1] * decay / (1 + p[2] / p[1] * decay) ** 2

    return _curve(model, [1e4, 0.005, 0.3], [9e5, 0.04, 0.6], [1000, 0.1, 0.1], 0.02)


def scaling_law_from_ones():
    """The loss of a trained model against its size and its data."""
    size, data = (a.ravel() for a in np.meshgrid(np.geomspace(1, 1e3, 6), np.geomspace(1, 300, 5)))
    model = lambda p: p[0] + p[1] / size ** p[2] + p[3] / data ** p[4]
    return _curve(model, [1.5, 1, 0.25, 0.5, 0.2], [2, 3, 0.45, 2, 0.4], np.ones(5), 0.003)


def tyre_magic_formula():
    """Pacejka's lateral force in newtons against slip."""
    slip = np.linspace(-0.3, 0.3, 41)

    def model(p):
        u = p[0] * slip
        return p[2] * jnp.sin(p[1] * jnp.arctan(u - p[3] * (u - jnp.arctan(u))))

    return _curve(model, [8, 1.3, 3000, -1.5], [14, 1.7, 6000, 0.3], [5, 1, 1000, 0], 0.002)


def step_response_with_dead_time():
    """A first-order process that waits before it answers."""
    t = np.linspace(0, 60, 61)
    model = lambda p: p[0] * (1 - jnp.exp(-jnp.maximum(t - p[2], 0) / p[1]))
    return _curve(model, [2, 5, 2], [40, 20, 12], np.ones(3), 0.02)


def inconsistent_distances():
    """Five points in a plane for distances in three dimensions: a gauge and a large residual."""
    first, second = np.triu_indices(5, 1)
    distances = lambda points: jnp.linalg.norm(points[first] - points[second], axis=1)

    def draw(rng, i):
        points = rng.normal(size=(5, 3)) * [3, 2, 1]
        flat = points[:, :2].ravel()
        return flat + 0.5 * rng.normal(size=10), distances(points), flat

    return dict(residual=lambda x, d: distances(x.reshape(5, 2)) - d, draw=draw)


def linkage_that_cannot_close():
    """The least gap of a four-bar linkage whose links are too short: J is square and singular."""

    def residual(angles, data):
        return jnp.array([jnp.cos(angles) @ data[:2], jnp.sin(angles) @ data[:2]]) - data[2:]

    def draw(rng, i):
        links, bearing = rng.uniform(0.5, 2, 2), rng.uniform(-1, 1)
        gap = links.sum() * rng.uniform(1.05, 2) * np.array([np.cos(bearing), np.sin(bearing)])
        return [1, -1], [*links, *gap], [bearing, bearing]

    return dict(residual=residual, draw=draw)


# Equations


def diode_ladder():
    """The node voltages of three diodes and resistors, from zero."""

    def residual(v, data):
        through = -jnp.diff(jnp.append(data[0], v)) / data[1:]
        return through - jnp.append(through[1:], 0) - 1e-12 * jnp.expm1(v / 0.026)

    def draw(rng, i):
        return np.zeros(3), [rng.uniform(1, 12), *10 ** rng.uniform(1, 5, 3)], _unknown_root(3)

    return dict(residual=residual, draw=draw, root=True)


def radiation_shields():
    """The temperatures of three shields in a furnace wall, from the room's."""

    def residual(kelvin, data):
        layers = jnp.concatenate([data[:1], kelvin, np.full(1, 300, kelvin.dtype)])
        flux = -5.67e-8 * data[1:] * jnp.diff(layers**4) - 2 * jnp.diff(layers)
        return jnp.diff(flux) / 1e4

    def draw(rng, i):
        return (
            np.full(3, 300),
            [rng.uniform(900, 2200), *rng.uniform(0.02, 0.8, 4)],
            _unknown_root(3),
        )

    return dict(residual=residual, draw=draw, root=True)


def hanging_cable():
    """The tension and lowest point of a cable of given length between two towers."""

    def residual(x, data):
        left, right = -x[1] / x[0], (1 - x[1]) / x[0]
        rise = x[0] * (jnp.cosh(right) - jnp.cosh(left))
        return jnp.array([rise, x[0] * (jnp.sinh(right) - jnp.sinh(left))]) - data

    def draw(rng, i):
        rise = rng.uniform(-0.6, 0.6)
        return [1, 0.5], [rise, np.hypot(1, rise) * rng.uniform(1.01, 2)], _unknown_root(2)

    return dict(residual=residual, draw=draw, root=True)


def competitive_binding():
    """Free receptor, two ligands and their complexes in molar units, from nothing bound."""

    def residual(c, data):
        totals = jnp.array([c[0] + c[3] + c[4], c[1] + c[3], c[2] + c[4]])
        return jnp.concatenate([totals - data[:3], c[0] * c[1:3] - data[3:] * c[3:]])

    def draw(rng, i):
        data = 10 ** rng.uniform([-9, -9, -7, -11, -9], [-7, -6, -4, -7, -5])
        free = np.array([0, data[0]])
        for _ in range(200):  # Bisection on the free receptor.
            middle = free.mean()
            free[int(middle + (data[1:3] * middle / (data[3:] + middle)).sum() > data[0])] = middle
        ligands = data[1:3] * data[3:] / (data[3:] + free[1])
        return [*data[:3], 0, 0], data, [free[1], *ligands, *(free[1] * ligands / data[3:])]

    return dict(residual=residual, draw=draw, root=True, bounds=(0.0, inf))


def growth_model_steady_state():
    """Capital, labour and consumption in a real business cycle model, from ones."""

    def residual(x, data):
        (capital, labour, consumption), (share, interest, wear, leisure) = x, data
        output = capital**share * labour ** (1 - share)
        wage = (1 - share) * output / labour
        euler = share * output / capital - interest - wear
        return jnp.array(
            [
                euler,
                output - wear * capital - consumption,
                leisure * consumption - wage * (1 - labour),
            ]
        )

    def draw(rng, i):
        return (
            np.ones(3),
            rng.uniform([0.25, 0.005, 0.01, 1], [0.45, 0.04, 0.1, 3]),
            _unknown_root(3),
        )

    return dict(residual=residual, draw=draw, root=True)
